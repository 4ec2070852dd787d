"""Electrode positions: from standard names, a montage, a file or an array."""

import functools
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import mne
import numpy as np

from jaxfill.core import labels, paths
from jaxfill.core.errors import InputError, listing, require_choice
from jaxfill.core.recording import Position, Recording
from jaxfill.io import alignment, electrode_table, guards

_FARTHEST = 0.3  # metres from the origin

Places = Mapping[str, Sequence[float] | np.ndarray]
Finder = Callable[[str], Position | None]


def standard_places() -> Places:
    """The 10-05 electrodes, in metres in MNE-Python's head frame."""
    return _builtin("standard_1005")


def standard_places_for(recording: Recording) -> Places | None:
    """The 10-05 electrodes in the frame of the recording's own, or None if that cannot be told."""
    eeg = [channel for channel in recording.channels if channel.kind == "eeg"]
    # Where a derivation is said to lie is a matter of convention.
    own = {c.name: c.position for c in eeg if c.position and not labels.derivation(c.name)}
    for channel in eeg:
        own |= zip(labels.derivation(channel.name) or (), channel.poles or (), strict=False)
    if not own:
        return standard_places()
    return alignment.into_frame(standard_places(), own, _is_numbered_cap(recording))


def with_standard_positions(recording: Recording) -> Recording:
    """Places EEG channels by their 10-05 names, unless the recording has positions of its own."""
    channels = recording.channels
    eeg = [channel for channel in channels if channel.kind == "eeg"]
    if not eeg or any(channel.poles for channel in eeg) or _is_numbered_cap(recording):
        return recording
    shafts = _shafts([channel.name for channel in eeg])
    on_scalp = [c.kind == "eeg" and labels.stem(c.name) not in shafts for c in channels]
    if not any(channel.position for channel in eeg):
        table = np.where(np.c_[on_scalp], _lookup(recording, _standard_finder()), np.nan)
        recording = _placed(recording, table)
    if not any(labels.derivation(channel.name) for channel in eeg):
        return recording
    find = finder(standard_places_for(recording) or standard_places())
    placed = [
        replace(c, poles=poles_of(c.name, find)) if is_on_scalp else c
        for c, is_on_scalp in zip(recording.channels, on_scalp, strict=True)
    ]
    return replace(recording, channels=tuple(placed))


def without_standard_positions(recording: Recording, before: Recording) -> Recording:
    """A channel that was EEG `before`, and is none, loses the place that its name gave it."""
    find = _standard_finder()
    channels = (
        replace(c, position=None, poles=None)
        if old.kind == "eeg" != c.kind
        and (c.position, c.poles) in ((find(c.name), None), (None, poles_of(c.name, find)))
        else c
        for c, old in zip(recording.channels, before.channels, strict=True)
    )
    return replace(recording, channels=tuple(channels))


def with_positions(recording: Recording, positions: Any) -> Recording:
    """Replaces the positions by the user's."""
    if isinstance(positions, str | os.PathLike):
        if (path := paths.local(positions)).is_file():
            recording = replace(recording, companions=(*recording.companions, path.absolute()))
        positions = _named(os.fspath(positions))
    elif isinstance(positions, mne.channels.DigMontage):
        positions = _in_head_frame(positions)
    try:
        sites = as_sites(positions) if isinstance(positions, Mapping) else {}
        find = finder(positions if isinstance(positions, Mapping) else {})
        table = (
            _lookup(recording, find)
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
    find = finder(sites)
    channels = tuple(replace(c, poles=poles_of(c.name, find)) for c in recording.channels)
    if not np.isfinite(table).all(axis=1).any() and not any(c.poles for c in channels):
        raise InputError(
            f"The positions place none of the channels ({listing(recording.ch_names)}). Use a "
            "montage with these names, or give the channels its names."
        )
    recording = replace(recording, channels=channels, sites=sites, head_origin=None)
    return in_metres(_placed(recording, table))


def in_metres(recording: Recording) -> Recording:
    """The size of a head tells the unit, which files often state wrongly."""
    table = np.array([channel.position or (np.nan,) * 3 for channel in recording.channels])
    poles = [pole for channel in recording.channels for pole in channel.poles or ()]
    factor = to_metres(np.array([*table, *poles]))
    if factor == 1:
        return recording

    def scaled(place: Position) -> Position:
        return factor * place[0], factor * place[1], factor * place[2]

    channels = tuple(
        replace(c, poles=(scaled(c.poles[0]), scaled(c.poles[1]))) if c.poles else c
        for c in recording.channels
    )
    sites = {name: scaled(place) for name, place in recording.sites.items()}
    recording = replace(recording, channels=channels, sites=sites, head_origin=None)
    return _placed(recording, factor * table)


def to_metres(table: np.ndarray) -> float:
    """The factor that brings these coordinates to the size of a head."""
    largest = np.nan_to_num(np.abs(table)).max()
    return next((f for f in (1, 1e-2, 1e-3) if f * largest < _FARTHEST), 1e-6)


def finder(places: Places) -> Finder:
    """Looks a label up as it is spelt, and else by its electrode."""
    by_electrode = {labels.electrode(name): place for name, place in reversed(list(places.items()))}

    def find(label: str) -> Position | None:
        place = places.get(label, by_electrode.get(labels.electrode(label)))
        return None if place is None else as_position(np.asarray(place, float))

    return find


def poles_of(label: str, find: Finder) -> tuple[Position, Position] | None:
    """None unless the label is a derivation, and both of its electrodes have a place."""
    pair = labels.sides(label) if labels.derivation(label) else None
    anode, cathode = map(find, pair) if pair else (None, None)
    return (anode, cathode) if anode and cathode and anode != cathode else None


def as_sites(places: Places) -> dict[str, Position]:
    """Those that are known."""
    rows = {name: np.asarray(place, float) for name, place in places.items()}
    if odd := [name for name, row in rows.items() if row.shape != (3,)]:
        raise ValueError(f"that of {odd[0]} is {places[odd[0]]!r}")
    known = {name: place for name, row in rows.items() if (place := as_position(row))}
    zeros = [name for name, place in known.items() if not any(place)]
    return {name: p for name, p in known.items() if len(zeros) < 2 or name not in zeros}


def as_position(place: np.ndarray) -> Position | None:
    return (float(place[0]), float(place[1]), float(place[2])) if np.isfinite(place).all() else None


def _placed(recording: Recording, table: np.ndarray) -> Recording:
    at_origin = ~table.any(axis=1)
    if at_origin.sum() > 1:  # zeros are a common placeholder
        table[at_origin] = np.nan
    places = zip(recording.channels, map(as_position, table), strict=True)
    return replace(recording, channels=tuple(replace(c, position=place) for c, place in places))


def _lookup(recording: Recording, find: Finder) -> np.ndarray:
    return np.array([place or (np.nan,) * 3 for place in map(find, recording.ch_names)])


def _is_numbered_cap(recording: Recording) -> bool:
    """Caps numbered A1 to H32 have a few names in common with the standard, at other places."""
    names = [channel.name for channel in recording.channels if channel.kind == "eeg"]
    names = [side for name in names for side in labels.sides(name) or [name]]
    find = _standard_finder()
    return sum(map(labels.is_numbered, names)) > sum(bool(find(name)) for name in names) / 2


def _shafts(names: Sequence[str]) -> set[str | None]:
    """The letters of an implant's electrodes, whose contacts may be named `F1` to `F8` too.

    A cap has such runs as well. But they keep to the standard, and it has many other names.
    """
    families, find = defaultdict(set), _standard_finder()
    for name in (labels.bare(side) for each in names for side in labels.sides(each) or [each]):
        families[labels.stem(name)].add(name)
    runs = {stem for stem, own in families.items() if own >= {f"{stem}{n}" for n in range(1, 5)}}
    contacts = sum(len(families[stem]) for stem in runs if not all(map(find, families[stem])))
    scalp = sum(bool(find(name)) for stem in set(families) - runs for name in families[stem])
    return runs if contacts > scalp else set()


@functools.cache
def _standard_finder() -> Finder:
    return finder(standard_places())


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
