"""One array in an `.npy` file. Nothing is unpickled."""

import io
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from jaxfill.core.errors import InputError
from jaxfill.core.recording import Channel, Recording, Repaired, restore_shape
from jaxfill.io import guards, writing
from jaxfill.io.arrays import from_array
from jaxfill.io.binary import BinarySource, Matrix


@dataclass(frozen=True)
class _NpySource(BinarySource):
    shape: tuple[int, ...]
    fortran: bool


def read(path: Path, sfreq: float | None) -> Recording:
    with path.open("rb") as file:
        shape, fortran, dtype = header(file)
        offset = file.tell()
    check_samples(shape, dtype)
    if offset + dtype.itemsize * math.prod(shape) > path.stat().st_size:
        raise InputError(f"it is too short for its shape of {shape}")
    sfreq = required(sfreq)
    if len(shape) == 3:
        guards.check_fits_memory(shape)
        with guards.library("NumPy"):
            samples = np.load(path)
        return replace(from_array(samples, sfreq, None), path=path)
    count, length = sorted((1, *shape)[-2:])
    guards.check_size(count, length, sfreq)
    matrix = Matrix(dtype, count, length, is_transposed(shape) == fortran, offset)
    return Recording(
        tuple(Channel(str(index), "", sfreq, length, hint="eeg") for index in range(count)),
        _NpySource(path, matrix, np.ones(count), guards.Stamps.of(path), shape, fortran),
        path=path,
        layout=shape if len(shape) == 1 else None,
        dtype=dtype if dtype.kind == "f" else np.dtype(np.float64),
    )


def write(path: Path, repaired: Repaired) -> list[str]:
    recording = repaired.original
    with path.open("wb") as file:
        if len(recording.shape) == 3:
            np.save(file, whole(repaired))
        else:
            _write_matrix(file, repaired)
    is_named = not all(name.isdecimal() for name in recording.ch_names)
    is_richer = is_named or recording.events or recording.format not in ("", "npy")
    note = (
        "An .npy file holds the samples exactly, but no rate, names, kinds or events. An .npz does."
    )
    return [note] if is_richer else []


def _write_matrix(file: io.BufferedWriter, repaired: Repaired) -> None:
    recording, source = repaired.original, repaired.original.stored
    count, length = len(recording.channels), recording.channels[0].n_samples
    shape, fortran, by_channel = recording.shape, False, True
    if isinstance(source, _NpySource):
        shape, fortran, by_channel = source.shape, source.fortran, source.matrix.by_channel
        if recording.added:
            shape = (length, count) if is_transposed(shape) else (count, length)
            by_channel = is_transposed(shape) == fortran
    descr = npy.dtype_to_descr(recording.dtype)
    npy.write_array_header_1_0(file, {"descr": descr, "fortran_order": fortran, "shape": shape})
    matrix = Matrix(recording.dtype, count, length, by_channel, file.tell())
    for start, stop in writing.stretches(recording):
        matrix.write(file, start, repaired.blanked(range(count), start, stop))


def whole(repaired: Repaired) -> np.ndarray:
    recording = repaired.original
    samples = repaired.blanked(range(len(recording.channels)), 0, recording.channels[0].n_samples)
    return restore_shape(samples.astype(recording.dtype, copy=False), recording.shape)


def header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether the order is Fortran's, and the type."""
    with guards.library("NumPy"):
        if npy.read_magic(file) == (1, 0):
            return npy.read_array_header_1_0(file)
        # NumPy would reserve the room before it checks the length.
        if (size := int.from_bytes(length := file.read(4), "little")) > 1 << 16:
            raise InputError(f"it claims a header of {size} bytes")
        return npy.read_array_header_2_0(io.BytesIO(length + file.read(size)))


def check_samples(shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "fiu" or not 1 <= len(shape) <= 3 or min(shape) < 1:
        raise InputError(
            f"it holds {dtype} of shape {shape}, not real numbers on one to three axes"
        )


def is_transposed(shape: tuple[int, ...]) -> bool:
    """The longer axis of a file is taken for time."""
    return len(shape) == 2 and shape[0] > shape[1]


def required(sfreq: float | None) -> float:
    if sfreq is None:
        raise InputError("it has no sampling rate. Give that in Hz, as in --sfreq 250")
    return sfreq
