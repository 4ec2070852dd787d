"""Events as NWB's tables of intervals. BAD spans are also rows of `invalid_times`."""

import json
from collections.abc import Collection, Iterator, Sequence

import h5py
import numpy as np

from jaxfill.core.events import Event
from jaxfill.io import guards, hdf5, versioned
from jaxfill.io.marks import Marks, without_lines
from jaxfill.io.nwb import tables
from jaxfill.io.nwb.series import column, numbers
from jaxfill.io.pauses import Clock

MARKS, INVALID = "jaxfill", "invalid_times"  # tables under /intervals

# The rows of another's table go by its title. This column overrules that after a repair.
_NEW_LABEL = "jaxfill_label"
_COPY = "See the table jaxfill"  # there, for a row of `invalid_times` that repeats one of ours
_NO_COMMENTS = "no comments"  # the schema's default


def read(file: h5py.File, clock: Clock, ch_names: Collection[str]) -> tuple[Event, ...]:
    events = (event for _, _, rows in _tables(file, ch_names) for event in rows)
    return tuple(
        clock.from_file(event)
        for event in events
        if np.isfinite(event.duration) and event.description != _COPY
    )


def comments(file: h5py.File, series: str) -> str:
    with guards.library("HDF5"):
        return hdf5.text(file[series].attrs.get("comments", ""))


def write(file: h5py.File, clock: Clock, series: str, ours: Marks, events: Sequence[Event]) -> None:
    """Adds `events`, and brings the rest up to date. Lost channels are named in `series`."""
    for table, label, rows in list(_tables(file, ours.repaired.original.ch_names)):
        texts = [
            ours.description(clock.from_file(row)) if np.isfinite(row.duration) else row.description
            for row in rows
        ]
        if texts != [row.description for row in rows]:
            tables.set_column(table, label, texts, "What happened")
    if events:
        _add(file, sorted(map(clock.to_file, events), key=lambda event: event.onset))
    _copy_bad_spans(file)
    theirs = without_lines(old := comments(file, series))
    if ours.lost or theirs != old:
        lines = [theirs.rstrip("\n").removeprefix(_NO_COMMENTS), *ours.lines()]
        file[series].attrs["comments"] = "\n".join(filter(None, lines)) or _NO_COMMENTS


def _add(file: h5py.File, events: Sequence[Event]) -> None:
    onsets = np.array([event.onset for event in events])
    # An interval must end after it begins, so an instant ends at the next float.
    ends = np.maximum(onsets + np.array([e.duration for e in events]), np.nextafter(onsets, np.inf))
    columns = {
        "start_time": (onsets, "Seconds"),
        "stop_time": (ends, "Seconds"),
        "label": ([event.description for event in events], "What happened"),
        "channel": (
            [json.dumps(e.ch_names) if e.ch_names[1:] else "".join(e.ch_names) for e in events],
            "The channel's name, a JSON list of several, or nothing for all",
        ),
    }
    taken = set(file.get("intervals", ()))
    titles = (MARKS, *(f"{MARKS}_{number + 2}" for number in range(len(taken))))
    title = next(title for title in titles if title not in taken)
    table = tables.new_intervals(file, title, "Marks of a repair", len(events))
    for name, (values, meaning) in columns.items():
        tables.set_column(table, name, values, meaning)


def _copy_bad_spans(file: h5py.File) -> None:
    """From our tables to `invalid_times`, in the place of earlier copies."""
    found = {table.name.rpartition("/")[2]: rows for table, _, rows in _tables(file, ())}
    labels = [row.description for row in found.get(INVALID, ())]
    bad = {
        (row.onset, row.onset + row.duration)
        for title, rows in found.items()
        for row in rows
        if title.startswith(MARKS) and row.is_bad and row.duration > 0
    }
    if not bad and _COPY not in labels:
        return
    starts, stops = np.array(sorted(bad)).reshape(-1, 2).T
    kept = np.array([label != _COPY for label in labels], bool)
    if not kept.any():
        file["intervals"].pop(INVALID, None)
        if bad:
            table = tables.new_intervals(file, INVALID, "Times to leave out", len(bad))
            tables.set_column(table, "start_time", starts, "Seconds")
            tables.set_column(table, "stop_time", stops, "Seconds")
            tables.set_column(table, _NEW_LABEL, [_COPY] * len(bad), "What happened")
        return
    table = file["intervals"][INVALID]
    tables.set_column(table, _NEW_LABEL, labels, "What happened")
    places = np.searchsorted(np.maximum.accumulate(table["start_time"][()][kept]), starts)
    new = {"start_time": list(starts), "stop_time": list(stops), _NEW_LABEL: [_COPY] * len(bad)}
    tables.change_rows(table, kept, np.asarray(places), new)


def _tables(
    file: h5py.File, ch_names: Collection[str]
) -> Iterator[tuple[h5py.Group, str, list[Event]]]:
    """Each table, its column of texts, and an event for each row, on the file's clock."""
    with guards.library("HDF5"):
        listed = [(hdf5.text(title), table) for title, table in file.get("intervals", {}).items()]
    for title, table in listed:
        if not isinstance(table, h5py.Group):
            continue
        is_ours = title.startswith(MARKS)
        label = "label" if is_ours else _NEW_LABEL
        starts, stops, texts = (column(table, n) for n in ("start_time", "stop_time", label))
        names = column(table, "channel") if is_ours else None
        if starts is None or stops is None:
            continue
        usual = f"BAD_{title}" if title == INVALID else title
        rows = zip(
            numbers(starts, f"{title}/start_time").tolist(),
            numbers(stops, f"{title}/stop_time").tolist(),
            [usual] * len(starts) if texts is None else map(hdf5.text, texts),
            [""] * len(starts) if names is None else map(hdf5.text, names),
            strict=False,
        )
        events = [
            Event(start, _duration(start, stop), text, _channels(name, ch_names))
            for start, stop, text, name in rows
        ]
        yield table, label, events


def _duration(start: float, stop: float) -> float:
    return 0.0 if stop == np.nextafter(start, np.inf) else stop - start


def _channels(cell: str, known: Collection[str]) -> tuple[str, ...]:
    try:
        names = versioned.parsed(cell) if cell.startswith("[") and cell not in known else [cell]
    except ValueError:
        return ()
    return tuple(name for name in map(str, names) if name and name in known)
