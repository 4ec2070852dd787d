"""Read EEGLAB sets, continuous or in epochs. MNE-Python interprets them."""

import math
import mmap
from dataclasses import replace
from pathlib import Path

import h5py
import mne
import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.core.events import FILLED, MISSING, Event, is_ours
from jaxfill.core.recording import Recording
from jaxfill.io import guards
from jaxfill.io.binary import BinarySource, Matrix
from jaxfill.io.eeglab import events
from jaxfill.io.eeglab.mat5 import Version5
from jaxfill.io.eeglab.mat73 import Version73
from jaxfill.io.eeglab.matlab import Structure
from jaxfill.io.marks import Lost, with_lost
from jaxfill.io.mne import files as mne_files

MICROVOLT = 1e-6


def read(path: Path) -> Recording:
    structure = open_structure(path)
    return with_lost(_read(path, structure), _lost(structure))


def lost_channels(samples: Path) -> list[Lost]:
    """Opening a set loads all of it, so its bytes are searched first."""
    path = samples.with_suffix(".set")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        has_field = content.find(events.TEXT_FIELD.encode()) >= 0
    return _lost(open_structure(path)) if has_field else []


def _lost(structure: Structure) -> list[Lost]:
    return [
        Lost(pick, str(row.get("labels")), word)
        for pick, row in enumerate(structure.rows("chanlocs"))
        if (word := str(row.get(events.TEXT_FIELD))) in (FILLED, MISSING)
    ]


def _read(path: Path, structure: Structure) -> Recording:
    count, points, trials, sfreq = (
        number(structure, key) for key in ("nbchan", "pnts", "trials", "srate")
    )
    guards.check_size(count, points * trials, sfreq)
    samples = sample_file(path, structure)
    if samples is None and (held := np.size(structure.get("data"))) != count * points * trials:
        raise InputError(f"it claims {count * points * trials:g} values, and holds {held}")
    if trials > 1:
        guards.check_fits_memory((count, points, trials))
        with guards.library("MNE-Python"):
            epochs = mne.read_epochs_eeglab(path, verbose="error")
        return replace(
            mne_files.opened(path, epochs), companions=(samples.path,) if samples else ()
        )
    length = samples.matrix.length if samples else points
    guards.check_size(count, length, sfreq)
    with guards.library("MNE-Python"):
        raw = mne.io.read_raw_eeglab(path, preload=samples is None, verbose="error")
    _restore_marks(raw, structure.rows("event"))
    notes = []
    if samples and length != points:
        raw.crop(tmax=(length - 1) / sfreq, verbose="error")
        notes.append(
            f"{path.name} promises {points / sfreq:g} s, but {samples.path.name} holds "
            f"{length / sfreq:g} s. Those were read."
        )
    losses = tuple(notes) if length < points else ()
    return _with_joins(replace(mne_files.opened(path, raw), notes=tuple(notes), losses=losses))


def open_structure(path: Path) -> Structure:
    return Version73(path) if h5py.is_hdf5(path) else Version5(path)


def number(structure: Structure, name: str, default: float | None = None) -> float:
    value = structure.get(name)
    if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "iuf":
        return float(value.item())
    if default is None:
        raise InputError(f"it has no number {name}, as every set does")
    return default


def sample_file(path: Path, structure: Structure) -> BinarySource | None:
    """None if the set holds the samples itself."""
    name, count = structure.get("data"), int(number(structure, "nbchan"))
    if not isinstance(name, str):
        if name is None or name.dtype.kind not in "iuf":
            raise InputError("its field data holds neither samples nor the name of their file")
        return None
    named = guards.beside(path, name)
    file = named if named.exists() else path.with_suffix(".fdt")
    if not file.exists():
        raise InputError(f"its samples, {name}, are not beside it")
    claimed = int(number(structure, "pnts") * number(structure, "trials"))
    matrix = Matrix(np.dtype("<f4"), count, min(claimed, file.stat().st_size // (4 * count)))
    return BinarySource(file, matrix, np.full(count, MICROVOLT), guards.Stamps.of(file))


def _restore_marks(raw: mne.io.BaseRaw, rows: list[dict]) -> None:
    """Gives marks their channels, and their words where a number stands for them."""
    found = (events.mark_of(row, raw.ch_names, raw.info["sfreq"]) for row in rows)
    if not (marks := [mark for mark in found if mark]):
        return
    codes = events.numeric_types(row for row in rows if events.text_field(row) != "type")
    notes = raw.annotations.copy()
    notes.delete(
        [
            index
            for index, text in enumerate(map(str, notes.description))
            if Event(0, 0, text).is_bad or is_ours(text) or _as_number(text) in codes
        ]
    )
    notes.append(
        *zip(*((m.onset, m.duration, m.description, m.ch_names) for m in marks), strict=True)
    )
    with guards.library("MNE-Python"):
        raw.set_annotations(notes, verbose="error")


def _with_joins(recording: Recording) -> Recording:
    """EEGLAB puts a boundary halfway between two samples. The later one begins the new stretch."""
    own, joins = list(recording.events), set()
    for index, event in enumerate(own):
        if event.is_boundary or _as_number(event.description) == events.NUMERIC_BOUNDARY:
            onset = math.floor(event.onset * recording.sfreq + 0.75) / recording.sfreq
            own[index] = replace(event, onset=onset)
            joins.add(onset)
    return replace(recording, events=tuple(own), breaks=tuple(sorted(joins - {0})))


def _as_number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
