"""`.npy` and `.npz`. Nothing is unpickled."""

import io
import json
import math
import shutil
import zipfile
from collections.abc import Collection
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from jaxfill.core import labels
from jaxfill.core.errors import InputError, listing
from jaxfill.core.events import Event
from jaxfill.core.recording import Channel, Recording, Repaired, flatten_epochs, restore_shape
from jaxfill.io import guards, writing
from jaxfill.io.arrays import ArraySource, from_array
from jaxfill.io.binary import BinarySource, Matrix
from jaxfill.io.positions import with_positions

FORMAT_VERSION = 1

_DESCRIPTION = "jaxfill"
_KEYS = {
    "samples": ("data", "signal", "signals", "eeg", "ecg", "ppg", "y", "x"),
    "sfreq": ("sfreq", "fs", "samplerate", "sampling_rate", "srate", "rate"),
    "names": ("ch_names", "channels", "names", "labels"),
    "positions": ("positions", "r", "locs"),
}


@dataclass(frozen=True)
class _NpySource(BinarySource):
    shape: tuple[int, ...]
    fortran: bool


@dataclass(frozen=True)
class _ArchiveSource(ArraySource):
    key: str
    shape: tuple[int, ...]
    stamps: guards.Stamps


def read_npy(path: Path, sfreq: float | None) -> Recording:
    with path.open("rb") as file:
        shape, fortran, dtype = _header(file)
        offset = file.tell()
    if dtype.kind not in "fiu" or not 1 <= len(shape) <= 3:
        raise InputError(
            f"it holds {dtype} of shape {shape}, not real numbers on one to three axes"
        )
    if offset + dtype.itemsize * math.prod(shape) > path.stat().st_size:
        raise InputError(f"it is too short for its shape of {shape}")
    sfreq = _required(sfreq)
    if len(shape) == 3:
        guards.check_fits_memory(shape)
        return replace(from_array(np.load(path), sfreq, None), path=path)
    count, length = sorted((1, *shape)[-2:])
    guards.check_size(count, length, sfreq)
    matrix = Matrix(dtype, count, length, _is_transposed(shape) == fortran, offset)
    return Recording(
        tuple(Channel(str(index), "", sfreq, length, hint="eeg") for index in range(count)),
        _NpySource(path, matrix, np.ones(count), guards.Stamps.of(path), shape, fortran),
        path=path,
        layout=shape if len(shape) == 1 else None,
        dtype=_as_float(dtype),
    )


def write_npy(path: Path, repaired: Repaired) -> list[str]:
    recording, source = repaired.original, repaired.original.source
    count, length = len(recording.channels), recording.channels[0].n_samples
    is_copy = isinstance(source, _NpySource)
    if len(recording.shape) == 3:
        with path.open("wb") as file:
            np.save(file, _whole(repaired))
        return []
    shape, fortran = (
        (source.shape, source.fortran)
        if isinstance(source, _NpySource)
        else (recording.shape, False)
    )
    with path.open("wb") as file:
        npy.write_array_header_1_0(
            file,
            {
                "descr": npy.dtype_to_descr(recording.dtype),
                "fortran_order": fortran,
                "shape": shape,
            },
        )
        by_channel = not is_copy or _is_transposed(shape) == fortran
        matrix = Matrix(recording.dtype, count, length, by_channel, file.tell())
        for start, stop in writing.stretches(recording):
            matrix.write(file, start, repaired.blanked(range(count), start, stop))
    note = "An .npy file holds the samples exactly, but no rate, names or events. An .npz does."
    return [note] if recording.format not in ("", "npy") else []


def read_npz(path: Path, sfreq: float | None) -> Recording:
    with zipfile.ZipFile(path) as archive:
        shapes: dict[str, tuple[int, ...]] = {}
        for member in filter(lambda name: name.endswith(".npy"), archive.namelist()):
            with archive.open(member) as file:
                shape, _, dtype = _header(file)
            guards.check_fits_memory((*shape, max(dtype.itemsize // 8, 1)))
            shapes |= {} if dtype.hasobject else {member.removesuffix(".npy"): shape}
    keys = {role: _find(names, shapes) for role, names in _KEYS.items()}
    large = [
        key for key, shape in shapes.items() if math.prod(shape) > 64 and key not in keys.values()
    ]
    key = keys["samples"] or (large[0] if len(large) == 1 else None)
    if key is None:
        raise InputError(
            f"it does not say which of its plain arrays ({listing(shapes)}) is the signal. Call "
            "that 'data'"
        )
    with np.load(path) as arrays:
        samples = arrays[key]
        rate = float(arrays[keys["sfreq"]].flat[0]) if keys["sfreq"] else _required(sfreq)
        names = arrays[keys["names"]] if keys["names"] else np.zeros(0)
        places = arrays[keys["positions"]] if keys["positions"] else np.zeros(0)
        described = json.loads(str(arrays[_DESCRIPTION])) if _DESCRIPTION in shapes else None
    oriented = samples.T if _is_transposed(samples.shape) and not described else samples
    count = len(flatten_epochs(oriented))
    guards.check_size(count, oriented.size // max(count, 1), rate)
    fits = names.dtype.kind in "US" and names.size == count
    recording = from_array(
        oriented,
        rate,
        names.astype(str).ravel().tolist() if fits else [str(i) for i in range(count)],
    )
    if count == 1 and (kind := labels.kind_of(key)):
        recording = replace(recording, channels=(replace(recording.channels[0], kind=kind),))
    if places.shape == (count, 3) and np.isfinite(places).any():
        recording = with_positions(recording, places)
    flat = flatten_epochs(oriented.astype(recording.dtype, copy=False))
    source = _ArchiveSource(flat, key, samples.shape, guards.Stamps.of(path))
    recording = replace(recording, source=source, path=path)
    return _as_described(recording, described) if described else recording


def check_npz(recording: Recording) -> None:
    writing.require_one_rate(recording)
    guards.check_fits_memory(recording.shape)


def write_npz(path: Path, repaired: Repaired) -> list[str]:
    recording, source = repaired.original, repaired.original.source
    samples = _whole(repaired)
    with zipfile.ZipFile(path, "w") as archive:
        if isinstance(source, _ArchiveSource) and recording.path:
            source.stamps.check()
            arrays = {source.key: samples if samples.shape == source.shape else samples.T}
            with zipfile.ZipFile(recording.path) as original:
                for member in original.namelist():
                    if member != f"{source.key}.npy":
                        with (
                            original.open(member) as old,
                            archive.open(member, "w", force_zip64=True) as new,
                        ):
                            shutil.copyfileobj(old, new)
        else:
            arrays = {"data": samples, **_description(repaired)}
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as file:
                npy.write_array(file, array, allow_pickle=False)
    return []


def _description(repaired: Repaired) -> dict[str, np.ndarray]:
    recording = repaired.original
    rest = {
        "format_version": FORMAT_VERSION,
        "kinds": [channel.kind for channel in recording.channels],
        "units": [channel.unit for channel in recording.channels],
        "events": [asdict(event) for event in (*repaired.events(), *repaired.marks())],
        "breaks": recording.breaks,
        "start_time": recording.start_time and recording.start_time.isoformat(),
    }
    return {
        "sfreq": np.array(recording.sfreq),
        "ch_names": np.array(recording.ch_names),
        "positions": np.array(
            [channel.position or (np.nan,) * 3 for channel in recording.channels]
        ),
        _DESCRIPTION: np.array(json.dumps(rest)),
    }


def _as_described(recording: Recording, described: dict[str, Any]) -> Recording:
    if described["format_version"] > FORMAT_VERSION:
        raise InputError("a later jaxfill wrote it. Upgrade jaxfill")
    rows = zip(recording.channels, described["kinds"], described["units"], strict=True)
    return replace(
        recording,
        channels=tuple(replace(channel, kind=kind, unit=unit) for channel, kind, unit in rows),
        events=tuple(
            Event(**(e | {"ch_names": tuple(e["ch_names"])})) for e in described["events"]
        ),
        breaks=tuple(described["breaks"]),
        start_time=described["start_time"] and datetime.fromisoformat(described["start_time"]),
    )


def _whole(repaired: Repaired) -> np.ndarray:
    recording = repaired.original
    samples = repaired.blanked(range(len(recording.channels)), 0, recording.channels[0].n_samples)
    return restore_shape(samples.astype(recording.dtype, copy=False), recording.shape)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    if npy.read_magic(file) == (1, 0):
        return npy.read_array_header_1_0(file)
    # NumPy would reserve the room before it checks the length.
    if (size := int.from_bytes(length := file.read(4), "little")) > 1 << 16:
        raise InputError(f"it claims a header of {size} bytes")
    return npy.read_array_header_2_0(io.BytesIO(length + file.read(size)))


def _find(names: tuple[str, ...], keys: Collection[str]) -> str | None:
    return next((key for name in names for key in keys if key.lower() == name), None)


def _is_transposed(shape: tuple[int, ...]) -> bool:
    """The longer axis of a file is taken for time."""
    return len(shape) == 2 and shape[0] > shape[1]


def _as_float(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return dtype if dtype.kind == "f" else np.dtype(np.float64)


def _required(sfreq: float | None) -> float:
    if sfreq is None:
        raise InputError("it has no sampling rate. Give that in Hz, as in --sfreq 250")
    return sfreq
