"""FIF in and out, and whatever else MNE-Python reads."""

import gzip
import struct
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from jaxfill import progress
from jaxfill.errors import InputError
from jaxfill.io import guards, mne_objects
from jaxfill.io.mne_objects import MneSource
from jaxfill.recording import Recording, Repaired


def read_raw(path: Path) -> Recording:
    return opened(path, mne.io.read_raw(path, verbose="error"))


def read_fif(path: Path) -> Recording:
    _refuse_a_circle_of_tags(path)
    try:
        instance = mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error")
    except ValueError as error:
        if "No raw data" not in str(error):
            raise
        instance = mne.read_epochs(path, proj=False, preload=False, verbose="error")
        guards.check_fits_memory((len(instance), len(instance.ch_names), len(instance.times)))
    return opened(path, instance)


def _refuse_a_circle_of_tags(path: Path) -> None:
    """Each tag says where the next is. MNE-Python would follow a circle until memory runs out."""
    place, visited = 0, set()
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        while place >= 0:
            if place in visited:
                raise InputError(f"it is damaged: its tags lead back to byte {place}")
            visited.add(place)
            file.seek(place)
            if len(header := file.read(16)) < 16:
                return
            size, onward = struct.unpack(">8xii", header)
            place = onward or place + 16 + size


def opened(path: Path, instance: mne_objects.Instance) -> Recording:
    files = [Path(file) for file in getattr(instance, "filenames", ()) if file]
    for file in files:
        if not file.parent.resolve().is_relative_to(path.parent):
            raise InputError(f"it names {file}, which is not in its own folder")
    guards.check_size(
        len(instance.ch_names), getattr(instance, "n_times", 1), instance.info["sfreq"]
    )
    recording = mne_objects.from_mne(instance, guards.Stamps.of(path, *files))
    # Fails now, not in the middle of a repair, if the file is cut short.
    length = recording.channels[0].n_samples
    recording.source.read([0], length - 1, length)
    return replace(recording, path=path, companions=tuple(files))


def write_fif(path: Path, repaired: Repaired) -> list[str]:
    recording = repaired.original
    with mne.use_log_level("error"):
        if len(recording.shape) == 3:
            instance = mne_objects.to_mne(repaired)
        else:
            instance = _Streamed.of(repaired)
            mne_objects.add_marks(instance, repaired)
        original = recording.source.instance if isinstance(recording.source, MneSource) else None
        is_single = (
            isinstance(original, mne.io.Raw)
            and not original.preload
            and original.orig_format == "single"
            and all(entry["range"] == 1 for entry in original.info["chs"])
        )
        for entry in () if is_single else instance.info["chs"]:
            entry["cal"] = entry["range"] = 1.0  # a factor is stored in single precision
        instance.save(path, fmt="single" if is_single else "double")
    return []


class _Streamed(mne.io.BaseRaw):
    """Lets MNE-Python save a repair buffer by buffer."""

    @classmethod
    def of(cls, repaired: Repaired) -> "_Streamed":
        recording = repaired.original
        source, length = recording.source, recording.channels[0].n_samples
        original = source.instance if isinstance(source, MneSource) else None
        first = original.first_samp if original else 0

        def read(start: int, stop: int) -> np.ndarray:
            progress.report("Writing", (start - first) / length)
            return repaired.source.read(range(len(recording.channels)), start - first, stop - first)

        raw = cls(
            original.info.copy() if original else mne_objects.new_info(recording),
            first_samps=[first],
            last_samps=[first + length - 1],
            filenames=[None],
            raw_extras=[{"read": read}],
            buffer_size_sec=10.0,
        )
        if original:
            notes = original.annotations
            raw.annotations.append(notes.onset, notes.duration, notes.description, notes.ch_names)
        return raw

    def _read_segment_file(
        self, data: np.ndarray, idx: Any, fi: int, start: int, stop: int, *_: Any
    ) -> None:
        read: Callable[[int, int], np.ndarray] = self._raw_extras[fi]["read"]
        data[:] = read(start, stop)[idx]
