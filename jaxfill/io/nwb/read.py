"""Read the main series of an NWB file. h5py also opens old schemas that pynwb refuses."""

from collections import Counter
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import h5py
import numpy as np

from jaxfill.core import labels, spans
from jaxfill.core.errors import InputError, listing
from jaxfill.core.recording import Channel, Recording
from jaxfill.io import guards, hdf5
from jaxfill.io.marks import lost_in, with_lost
from jaxfill.io.nwb import marks, series
from jaxfill.io.nwb.series import NwbSource, Series, column, numbers
from jaxfill.io.positions import as_position

# A conversion spreads its channels over several series. This table lists them in their order.
CHANNELS = "analysis/jaxfill_channels"
MICRON = 1e-6  # NWB's unit for positions

NAME_COLUMNS = ("label", "channel_name", "name", "id")


def read(path: Path) -> Recording:
    with series.opened(path) as file:
        with guards.library("HDF5"):
            hdf5.refuse_outside_links(file)
        found, listed = series.candidates(file), _listed(file)
        names = list(dict.fromkeys(name for name, _, _ in listed)) or found[:1]
        parts = [series.describe(file, name) for name in names]
        sfreq, clock = series.clock_of(file, parts[0])
        columns = _columns(parts, [name for name, _, _ in listed])
        guards.check_size(len(columns), parts[0].length, sfreq)
        # Others state positions in any unit, as our first release did. `io.read` goes by size.
        own = [_channels(file, part, sfreq, MICRON if listed else 1.0) for part in parts]
        channels, bad = zip(*(own[part][index] for part, index in columns), strict=True)
        if listed:
            channels = tuple(
                replace(channel, name=label, kind=kind if kind in labels.KINDS else "")
                for channel, (_, label, kind) in zip(channels, listed, strict=True)
            )
        events = marks.read(file, clock, {channel.name for channel in channels})
        lost = lost_in(marks.comments(file, names[0]))
        began = _start_time(file, float(clock.onsets[0]))
    others = [name for name in found if name not in names]
    note = f"{listing(names)} was read. {listing(others)} stay as they are."
    whole = {int(row): spans.as_spans([0, parts[0].length]) for row in np.flatnonzero(bad)}
    recording = Recording(
        channels,
        NwbSource(path, tuple(parts), columns, clock, guards.Stamps.of(path)),
        events,
        tuple(clock.starts[1:].tolist()),
        whole,
        began,
        path=path,
        notes=(note,) if others else (),
    )
    return with_lost(recording, lost)


def _listed(file: h5py.File) -> list[tuple[str, str, str]]:
    """The series, name and kind of each channel of a conversion, unless its series was removed."""
    with guards.library("HDF5"):
        cells = [column(file, f"{CHANNELS}/{name}") for name in ("series", "label", "kind")]
        texts = [[] if each is None else list(map(hdf5.text, each)) for each in cells]
        return [row for row in zip(*texts, strict=False) if row[0] in file]


def _columns(parts: list[Series], owners: list[str]) -> tuple[tuple[int, int], ...]:
    owners = owners or [parts[0].name] * len(parts[0].gains)
    is_even = len({part.length for part in parts}) == 1
    if not is_even or Counter(owners) != {part.name: len(part.gains) for part in parts}:
        raise InputError(f"its table {CHANNELS} no longer fits its series. Remove that table")
    numbering = {part.name: (at, iter(range(len(part.gains)))) for at, part in enumerate(parts)}
    return tuple((numbering[name][0], next(numbering[name][1])) for name in owners)


def _channels(
    file: h5py.File, part: Series, sfreq: float, metres: float
) -> list[tuple[Channel, bool]]:
    """Each channel of a series, and whether its electrode is called bad."""
    count, title = len(part.gains), part.name.rpartition("/")[2]
    table = _electrodes(file, part)
    unnamed = [title] if count == 1 and not part.is_electrical else range(count)
    names = list(map(hdf5.text, next((table[n] for n in NAME_COLUMNS if n in table), unnamed)))
    x, y, z, good, bad = (
        numbers(table.get(name, np.full(count, default)), f"electrodes' {name}")
        for name, default in (*((axis, np.nan) for axis in "xyz"), ("good", 1), ("bad", 0))
    )
    kinds = labels.kinds_of(names)
    # A few contacts may be named like scalp electrodes by chance.
    neural = "eeg" if kinds.count("eeg") > kinds.count(None) else "ieeg"
    hint = neural if part.is_electrical else labels.kind_of(title) or "misc"
    if count == 1 and not part.is_electrical and hint == "misc":
        hint = ""
    return [
        (Channel(name, "", sfreq, part.length, part.unit, as_position(place), hint), bool(is_bad))
        for name, place, is_bad in zip(
            names, metres * np.c_[x, y, z], (bad != 0) | (good == 0), strict=True
        )
    ]


def _electrodes(file: h5py.File, part: Series) -> dict[str, np.ndarray]:
    """The columns that we use, in the order of the channels. Empty if they do not match up."""
    rows = column(file, f"{part.name}/electrodes")
    if rows is None or len(rows) != len(part.gains) or rows.dtype.kind not in "iu":
        return {}
    with guards.library("HDF5"):
        table = file[file[part.name]["electrodes"].attrs["table"]]
    found = {name: column(table, name) for name in (*NAME_COLUMNS, *"xyz", "good", "bad")}
    return {
        name: values[rows]
        for name, values in found.items()
        if values is not None and 0 <= rows.min() <= rows.max() < len(values)
    }


def _start_time(file: h5py.File, seconds: float) -> datetime | None:
    with guards.library("HDF5"):
        zero = file.get("timestamps_reference_time", file.get("session_start_time"))
        stated = "" if zero is None else hdf5.text(np.ravel(zero[()])[0])
    try:
        return datetime.fromisoformat(stated) + timedelta(seconds=seconds)
    except (ValueError, OverflowError):  # the samples are of use without it
        return None
