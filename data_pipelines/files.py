"""The files of a PhysioNet database, from a folder or over HTTP, and WFDB records among them."""

import math
import posixpath
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import requests
import soundfile
import wfdb

from jaxfill.core.errors import InputError
from jaxfill.data_pipelines import remote
from jaxfill.data_pipelines.builder import require_source, source_folder
from jaxfill.numerics.signals import Signal

# WFDB formats in which a sample's place follows from its number.
_BYTES_PER_SAMPLE = {"16": 2, "24": 3, "32": 4, "61": 2, "80": 1, "160": 2, "212": 1.5}
_FLAC_BITS = {"508": 8, "516": 16, "524": 24}


@dataclass(frozen=True)
class Files:
    root: str  # names within it use forward slashes

    @classmethod
    def at(cls, source: str, physionet: str) -> "Files":
        source = physionet if source == "physionet" else source
        return cls(source.rstrip("/") if remote.is_address(source) else str(source_folder(source)))

    @property
    def is_remote(self) -> bool:
        return remote.is_address(self.root)

    def read(self, name: str) -> bytes:
        try:
            if self.is_remote:
                return self._get(name).content
            return Path(self.root, name).read_bytes()
        except (remote.Refused, FileNotFoundError):
            self._require_root()
            raise InputError(f"{self.root} has no {name}") from None

    def header(self, record: str) -> Any:
        if not self.is_remote:
            self.read(f"{record}.hea")  # for the same error as over HTTP
            return wfdb.rdheader(str(Path(self.root, record)))
        with tempfile.TemporaryDirectory() as scratch:
            return wfdb.rdheader(self._copy_header(record, Path(scratch)))

    def samples(
        self, record: str, names: list[str], start: int = 0, stop: int | None = None
    ) -> tuple[Signal, float]:
        """Physical values of a single-segment record, and their rate. Only those are fetched.

        `start` and `stop` count frames, in each of which a signal may have several samples.
        """
        self._require_root()
        with tempfile.TemporaryDirectory() as scratch:
            local = str(Path(self.root, record))
            if self.is_remote:
                local = self._copy_header(record, Path(scratch))
            header = wfdb.rdheader(local)
            stored = [name.upper() for name in header.sig_name]
            if absent := [name for name in names if name.upper() not in stored]:
                raise InputError(f"it has no signal {absent[0]}")
            rows = [stored.index(name.upper()) for name in names]
            per_frame, *others = {header.samps_per_frame[row] for row in rows}
            if others:
                raise InputError("its signals differ in rate")
            sfreq = float(header.fs * per_frame)
            if self.is_remote:
                if stop is not None and all(_is_seekable_flac(header, row) for row in rows):
                    found = [self._flac(record, header, row, start, stop) for row in rows]
                    return np.stack(found), sfreq
                for name in {header.file_name[row] for row in rows}:
                    self._copy_samples(record, header, name, Path(scratch), start, stop)
            # By default, wfdb would average each frame's samples.
            read = wfdb.rdrecord(local, start, stop, rows, smooth_frames=False)
        return np.stack(read.e_p_signal), sfreq

    def _get(self, name: str, span: tuple[int, int] | None = None) -> requests.Response:
        return remote.get(f"{self.root}/{name}", span, remote.THROTTLED)

    def _require_root(self) -> None:
        if not self.is_remote:
            require_source(self.root)

    def _copy_header(self, record: str, scratch: Path) -> str:
        local = scratch / posixpath.basename(record)
        local.with_name(f"{local.name}.hea").write_bytes(self.read(f"{record}.hea"))
        return str(local)

    def _copy_samples(
        self, record: str, header: Any, name: str, scratch: Path, start: int, stop: int | None
    ) -> None:
        """Writes the wanted bytes at their place in a sparse file, for wfdb to read."""
        rows = [row for row, each in enumerate(header.file_name) if each == name]
        size = _BYTES_PER_SAMPLE.get(header.fmt[rows[0]])
        with (scratch / posixpath.basename(name)).open("wb") as file:
            if stop is None or size is None or any(header.skew[row] for row in rows):
                file.write(self.read(beside(record, name)))
                return
            frame = size * sum(header.samps_per_frame[row] for row in rows)
            offset = header.byte_offset[rows[0]] or 0
            # A frame to spare on each side, since format 212 packs samples in pairs.
            low, high = max(start - 1, 0), min(stop + 1, header.sig_len)
            span = offset + math.floor(low * frame), offset + math.ceil(high * frame)
            file.seek(span[0])
            file.write(self._get(beside(record, name), span).content)

    def _flac(self, record: str, header: Any, row: int, start: int, stop: int) -> np.ndarray:
        """Only the decoder can find a sample's bytes, and a file may hold days."""
        name, per_frame = beside(record, header.file_name[row]), header.samps_per_frame[row]
        size = self._get(name, (0, 4)).headers.get("Content-Range", "").rpartition("/")[2]
        if not size.isdigit():
            raise remote.Unreachable(
                f"{self.root} does not tell a file's length. Download the files and name their "
                "folder."
            )
        stream = _FlacFile(f"{self.root}/{name}", int(size), remote.THROTTLED)
        try:
            with soundfile.SoundFile(stream) as sound:
                sound.seek(start * per_frame + (header.byte_offset[row] or 0))
                block = sound.read((stop - start) * per_frame, "int32", always_2d=True)
                unused_bits = 32 - {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24}[sound.subtype]
        finally:
            if stream.failure:
                raise stream.failure
        if len(block) < (stop - start) * per_frame:
            raise InputError(f"{name} is shorter than its header says")
        digital = block[:, row - header.file_name.index(header.file_name[row])] >> unused_bits
        is_invalid = digital == -(1 << _FLAC_BITS[header.fmt[row]] - 1)
        return np.where(is_invalid, np.nan, (digital - header.baseline[row]) / header.adc_gain[row])


class _FlacFile(remote.RemoteFile):
    def readinto(self, buffer: Any) -> int:
        try:
            return super().readinto(buffer)
        except remote.Unreachable:
            return 0  # No exception passes through the decoder. It waits in `failure`.


def beside(record: str, name: str) -> str:
    return posixpath.join(posixpath.dirname(record), name)


def _is_seekable_flac(header: Any, row: int) -> bool:
    return header.fmt[row] in _FLAC_BITS and not header.skew[row]
