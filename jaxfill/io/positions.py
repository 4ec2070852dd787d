"""Electrode positions: from standard names, a montage, a file or an array."""

import functools
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from jaxfill.core import labels, paths
from jaxfill.core.errors import InputError, listing, require_choice
from jaxfill.core.recording import Recording
from jaxfill.io import electrode_table, guards

_FARTHEST = 0.3  # metres from the origin

Places = Mapping[str, Sequence[float] | np.ndarray]


def standard_places() -> Places:
    """The 10-05 electrodes, in metres in MNE-Python's head frame."""
    return _builtin("standard_1005")


def with_standard_positions(recording: Recording) -> Recording:
    """Places EEG channels by their 10-05 names, unless the recording has positions of its own."""
    eeg = [channel for channel in recording.channels if channel.kind == "eeg"]
    if not eeg or any(channel.position for channel in eeg):
        return recording
    table = _lookup(recording, standard_places())
    table[[channel.kind != "eeg" for channel in recording.channels]] = np.nan
    # Caps numbered A1 to H32 have a few names in common with the standard, at other places.
    numbered = sum(labels.is_numbered(channel.name) for channel in eeg)
    return recording if numbered > np.isfinite(table[:, 0]).sum() / 2 else _placed(recording, table)


def with_positions(recording: Recording, positions: Any) -> Recording:
    """Replaces the positions by the user's."""
    if isinstance(positions, str | os.PathLike):
        if (path := paths.local(positions)).is_file():
            recording = replace(recording, companions=(*recording.companions, path.absolute()))
        positions = _named(os.fspath(positions))
    elif isinstance(positions, mne.channels.DigMontage):
        positions = _in_head_frame(positions)
    try:
        table = (
            _lookup(recording, positions)
            if isinstance(positions, Mapping)
            else np.array(positions, float)
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"Positions must be three numbers for each channel: {error}.") from error
    if table.shape != (len(recording.channels), 3):
        raise InputError(
            f"The positions have shape {table.shape}, but {len(recording.channels)} channels need "
            f"({len(recording.channels)}, 3). Use NaN for a channel without a position."
        )
    if not np.isfinite(table).all(axis=1).any():
        raise InputError(
            f"The positions place none of the channels ({listing(recording.ch_names)}). Use a "
            "montage with these names, or give the channels its names."
        )
    return in_metres(replace(_placed(recording, table), head_origin=None))


def in_metres(recording: Recording) -> Recording:
    """The size of a head tells the unit, which files often state wrongly."""
    table = np.array([channel.position or (np.nan,) * 3 for channel in recording.channels])
    largest = np.nan_to_num(np.abs(table)).max()
    factor = next((f for f in (1, 1e-2, 1e-3) if f * largest < _FARTHEST), 1e-6)
    if factor == 1:
        return recording
    return replace(_placed(recording, factor * table), head_origin=None)


def as_position(place: np.ndarray) -> tuple[float, float, float] | None:
    return (float(place[0]), float(place[1]), float(place[2])) if np.isfinite(place).all() else None


def _placed(recording: Recording, table: np.ndarray) -> Recording:
    at_origin = ~table.any(axis=1)
    if at_origin.sum() > 1:  # zeros are a common placeholder
        table[at_origin] = np.nan
    places = zip(recording.channels, map(as_position, table), strict=True)
    return replace(recording, channels=tuple(replace(c, position=place) for c, place in places))


def _lookup(recording: Recording, places: Places) -> np.ndarray:
    by_electrode = {labels.electrode(name): place for name, place in reversed(list(places.items()))}
    unknown = (np.nan,) * 3
    rows = [
        places.get(n, by_electrode.get(labels.electrode(n), unknown)) for n in recording.ch_names
    ]
    return np.array(rows, float)


def _named(name: str) -> Places:
    path = paths.local(name)
    if not path.is_file():
        if path.suffix or len(path.parts) > 1:
            raise InputError(f"There is no file of positions {path}. Check the path.")
        known = mne.channels.get_builtin_montages()
        require_choice("montage", name, sorted({*known, "standard_1005", "standard_1020"}))
        return _builtin(name)
    try:
        if path.suffix.lower() in electrode_table.SUFFIXES:
            return electrode_table.read(path)
        with guards.library("MNE-Python"):
            return _in_head_frame(mne.channels.read_custom_montage(path))
    except (InputError, OSError) as error:
        raise InputError(
            f"Cannot read positions from {path.name}: {error}. Use a .tsv or .csv with the "
            "columns name, x, y and z, or a file that mne.channels.read_custom_montage opens."
        ) from error


@functools.cache
def _builtin(name: str) -> Places:
    renamed = name.replace("standard_", "colin27_")  # since MNE-Python 1.13
    known = mne.channels.get_builtin_montages()
    return _in_head_frame(mne.channels.make_standard_montage(renamed if renamed in known else name))


def _in_head_frame(montage: mne.channels.DigMontage) -> Places:
    with warnings.catch_warnings(), mne.use_log_level("error"):
        warnings.simplefilter("ignore")  # without fiducials the positions stay as they are
        transform = mne.channels.compute_native_head_t(montage, on_missing="ignore")
    places = montage.get_positions()["ch_pos"]
    return {name: mne.transforms.apply_trans(transform, place) for name, place in places.items()}
