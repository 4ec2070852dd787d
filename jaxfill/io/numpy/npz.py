"""Arrays in an `.npz` archive. Nothing is unpickled."""

import math
import shutil
import zipfile
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxfill.core import labels
from jaxfill.core.errors import InputError, listing
from jaxfill.core.recording import Recording, Repaired, flatten_epochs
from jaxfill.io import alignment, guards, writing
from jaxfill.io.arrays import ArraySource, from_array
from jaxfill.io.numpy import description, npy
from jaxfill.io.positions import with_positions

_KEYS = {
    "samples": ("data", "signal", "signals", "eeg", "ecg", "ppg", "y", "x"),
    "sfreq": ("sfreq", "fs", "samplerate", "sampling_rate", "srate", "rate"),
    "names": ("ch_names", "channels", "names", "labels"),
    "positions": ("positions", "r", "locs"),
    "description": (description.KEY,),
}


@dataclass(frozen=True)
class _ArchiveSource(ArraySource):
    key: str
    is_transposed: bool
    is_described: bool
    stamps: guards.Stamps


def read(path: Path, sfreq: float | None) -> Recording:
    keys, arrays = _arrays(path)
    key = keys["samples"]
    samples, is_described = arrays["samples"], "description" in arrays
    npy.check_samples(samples.shape, samples.dtype)
    is_transposed = npy.is_transposed(samples.shape) and not is_described
    oriented = samples.T if is_transposed else samples
    count, rate = len(flatten_epochs(oriented)), _rate(arrays.get("sfreq"), sfreq)
    guards.check_size(count, oriented.size // count, rate)
    recording = from_array(oriented, rate, _names(arrays.get("names"), count))
    if count == 1 and (kind := labels.kind_of(key)):
        recording = replace(recording, channels=(replace(recording.channels[0], kind=kind),))
    places = arrays.get("positions", np.zeros(0))
    is_table = places.shape == (count, 3) and places.dtype.kind in "fiu"
    if is_table and np.isfinite(places).all(axis=1).any():
        recording = with_positions(recording, places)
    flat = flatten_epochs(oriented.astype(recording.dtype, copy=False))
    source = _ArchiveSource(flat, key, is_transposed, is_described, guards.Stamps.of(path))
    recording = replace(recording, source=source, path=path)
    return description.applied(recording, str(arrays["description"])) if is_described else recording


def is_foreign(recording: Recording) -> bool:
    """Whether it is from an archive that we did not write. Its copy gets no new array."""
    return isinstance(recording.stored, _ArchiveSource) and not recording.stored.is_described


def check(recording: Recording) -> None:
    writing.require_one_rate(recording)
    guards.check_fits_memory(recording.shape)


def write(path: Path, repaired: Repaired) -> list[str]:
    recording, source = repaired.original, repaired.original.stored
    samples, notes = npy.whole(repaired), []
    with zipfile.ZipFile(path, "w") as archive:
        if isinstance(source, _ArchiveSource) and recording.path:
            source.stamps.check()
            arrays = {source.key: samples.T if source.is_transposed else samples}
            if source.is_described:
                arrays[description.KEY] = description.of(repaired)
            if recording.added:
                arrays |= _per_channel(recording.path, recording)
                notes.append(
                    "The arrays of samples, names and positions have the added channels. Any other "
                    "array is copied as it was."
                )
            _copy(recording.path, archive, {f"{key}.npy" for key in arrays})
        else:
            arrays = {
                "data": samples,
                "sfreq": np.array(recording.sfreq),
                "ch_names": np.array(recording.ch_names),
                "positions": np.array([c.position or (np.nan,) * 3 for c in recording.channels]),
                description.KEY: description.of(repaired),
            }
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
    return notes


def _per_channel(path: Path, recording: Recording) -> dict[str, np.ndarray]:
    """The archive's names and positions, with those of the channels that were added."""
    keys, old = _arrays(path)
    arrays, count = {}, recording.n_stored
    names, places = old.get("names"), old.get("positions")
    if names is None or (names.dtype.kind in "US" and names.size == count):
        arrays[keys.get("names", "ch_names")] = np.array(recording.ch_names)
    if places is not None and places.shape == (count, 3) and places.dtype.kind in "fiu":
        arrays[keys["positions"]] = np.r_[places, alignment.as_stored(recording, 1.0 * places)]
    return arrays


def _copy(path: Path, archive: zipfile.ZipFile, skipped: Collection[str]) -> None:
    with zipfile.ZipFile(path) as original:
        for member in (name for name in original.namelist() if name not in skipped):
            with archive.open(member, "w", force_zip64=True) as new:
                shutil.copyfileobj(original.open(member), new)


def _arrays(path: Path) -> tuple[dict[str, str], dict[str, np.ndarray]]:
    """The keys of the arrays that we use, and those arrays, by their roles."""
    shapes: dict[str, tuple[int, ...]] = {}
    with guards.library("zipfile"), zipfile.ZipFile(path) as archive:
        for member in filter(lambda name: name.endswith(".npy"), archive.namelist()):
            with archive.open(member) as file:
                shape, _, dtype = npy.header(file)
            guards.check_fits_memory((*shape, max(dtype.itemsize // 8, 1)))
            shapes |= {} if dtype.hasobject else {member.removesuffix(".npy"): shape}
        # A copy takes every member along, also those that we do not use.
        if damaged := archive.testzip():
            raise InputError(f"its member {damaged} is damaged")
    keys = {role: key for role, names in _KEYS.items() if (key := _find(names, shapes))}
    large = [k for k, shape in shapes.items() if math.prod(shape) > 64 and k not in keys.values()]
    if "samples" not in keys and len(large) != 1:
        raise InputError(
            f"it does not say which of its plain arrays ({listing(shapes)}) is the signal. Call "
            "that 'data'"
        )
    keys["samples"] = keys.get("samples") or large[0]
    with guards.library("NumPy"), np.load(path) as arrays:
        return keys, {role: arrays[key] for role, key in keys.items()}


def _find(names: tuple[str, ...], keys: Collection[str]) -> str | None:
    return next((key for name in names for key in keys if key.lower() == name), None)


def _rate(stated: np.ndarray | None, sfreq: float | None) -> float:
    is_number = stated is not None and stated.size and stated.dtype.kind in "fiu"
    return float(stated.flat[0]) if stated is not None and is_number else npy.required(sfreq)


def _names(stated: np.ndarray | None, count: int) -> list[str]:
    if stated is None or stated.dtype.kind not in "US" or stated.size != count:
        return [str(index) for index in range(count)]
    names = stated.ravel().tolist()
    return [name.decode(errors="replace") if isinstance(name, bytes) else name for name in names]
