"""EEGLAB sets, continuous or in epochs. MNE-Python interprets them; a copy keeps every field."""

from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from jaxfill.core import spans
from jaxfill.core.errors import InputError
from jaxfill.core.recording import Recording, Repaired
from jaxfill.io import guards, writing
from jaxfill.io.binary import BinarySource, Matrix
from jaxfill.io.eeglab.matlab import Structure, Value, open_structure
from jaxfill.io.mne import files as mne_files
from jaxfill.io.mne import objects

_MICROVOLT = 1e-6


def read(path: Path) -> Recording:
    structure = open_structure(path)
    count, points, trials, sfreq = (
        structure.get(key).item() for key in ("nbchan", "pnts", "trials", "srate")
    )
    guards.check_size(count, points * trials, sfreq)
    samples = _samples(path, structure)
    if trials > 1:
        guards.check_fits_memory((count, points, trials))
        recording = mne_files.opened(path, mne.read_epochs_eeglab(path, verbose="error"))
        return replace(recording, companions=(samples.path,) if samples else ())
    if samples is None:
        return mne_files.opened(path, mne.io.read_raw_eeglab(path, preload=True, verbose="error"))
    raw, length = mne.io.read_raw_eeglab(path, verbose="error"), samples.matrix.length
    guards.check_size(count, length, sfreq)
    if length == points:
        return mne_files.opened(path, raw)
    note = (
        f"{path.name} promises {points / sfreq:g} s, but {samples.path.name} holds "
        f"{length / sfreq:g} s. Those were read."
    )
    return replace(
        mne_files.opened(path, raw.crop(tmax=(length - 1) / sfreq, verbose="error")), notes=(note,)
    )


def _samples(path: Path, structure: Structure) -> BinarySource | None:
    """None if the set holds them itself."""
    name, count = structure.get("data"), int(structure.get("nbchan").item())
    if not isinstance(name, str):
        return None
    named = guards.beside(path, name)
    file = named if named.exists() else path.with_suffix(".fdt")
    if not file.exists():
        raise InputError(f"its samples, {name}, are not beside it")
    claimed = int(structure.get("pnts").item() * structure.get("trials").item())
    matrix = Matrix(np.dtype("<f4"), count, min(claimed, file.stat().st_size // (4 * count)))
    return BinarySource(file, matrix, np.full(count, _MICROVOLT), guards.Stamps.of(file))


def check(recording: Recording) -> None:
    writing.require_one_rate(recording)
    if recording.format != "eeglab":
        guards.check_fits_memory(recording.shape)


def write(path: Path, repaired: Repaired) -> list[str]:
    recording = repaired.original
    if recording.format != "eeglab" or not recording.path:
        return _convert(path, repaired)
    recording.source.read([0], 0, 1)  # refuses files that have changed
    structure, count = open_structure(recording.path), len(recording.channels)
    patcher = writing.Patcher(repaired, np.full(count, _MICROVOLT))
    changes: dict[str, Value] = {"filename": path.name}
    if samples := _samples(recording.path, structure):
        patcher.copy(samples, path.with_suffix(".fdt"), samples.matrix)
        changes |= dict.fromkeys(("data", "datfile"), path.with_suffix(".fdt").name)
    else:
        stored = structure.get("data")
        flat = patcher.patch(stored.reshape(count, -1, order="F").copy(), 0)
        changes["data"] = flat.reshape(stored.shape, order="F")
    is_epochs, length = len(recording.shape) == 3, recording.channels[0].n_samples
    if not is_epochs and length != structure.get("pnts").item():
        times = structure.get("xmin").item() + np.arange(length) / recording.sfreq
        changes |= {"pnts": float(length), "xmax": times[-1], "times": 1000 * times[None]}
    if any(map(spans.total, repaired.filled)):
        changes["icaact"] = np.zeros((0, 0))  # stale; EEGLAB computes it again
    structure.save(path, changes, [] if is_epochs else _events(repaired))
    return writing.clipping_notes(recording, patcher.clipped)


def _events(repaired: Repaired) -> list[dict[str, Value]]:
    recording = repaired.original
    return [
        {
            "type": mark.description,
            "latency": round(mark.onset * recording.sfreq) + 1.0,
            "duration": float(round(mark.duration * recording.sfreq)),
            "channel": recording.ch_names.index(mark.ch_names[0]) + 1.0,
        }
        for mark in repaired.marks()
    ]


def _convert(path: Path, repaired: Repaired) -> list[str]:
    count = len(repaired.original.channels)
    rounding = writing.Rounding(count)
    for _ in writing.as_float32(repaired, np.full(count, _MICROVOLT), rounding):
        pass
    objects.to_mne(repaired, blank=True).export(path, fmt="eeglab", verbose="error")
    return [rounding.note("EEGLAB stores 32-bit floats")]
