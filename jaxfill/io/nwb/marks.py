"""Events as NWB's tables of intervals, written directly so that any schema can take them."""

import json
import uuid
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import h5py
import numpy as np

from jaxfill.core.events import Event
from jaxfill.io import guards, hdf5
from jaxfill.io.marks import Marks, without_lines
from jaxfill.io.nwb.series import Clock, column, numbers

MARKS = "jaxfill"  # a table under /intervals

# The rows of another's table go by its title. This column overrules that after a repair.
_NEW_LABEL = "jaxfill_label"
_NO_COMMENTS = "no comments"  # the schema's default


def read(file: h5py.File, clock: Clock, ch_names: Collection[str]) -> tuple[Event, ...]:
    tables = _tables(file, clock, ch_names)
    return tuple(e for _, _, events in tables for e in events if np.isfinite(e.duration))


def comments(file: h5py.File, series: str) -> str:
    with guards.library("HDF5"):
        return hdf5.text(file[series].attrs.get("comments", ""))


def name_lost(file: h5py.File, series: str, ours: Marks) -> None:
    """In the comments of the first channel's series."""
    theirs = without_lines(old := comments(file, series))
    if ours.lost or theirs != old:
        lines = [theirs.rstrip("\n").removeprefix(_NO_COMMENTS), *ours.lines()]
        file[series].attrs["comments"] = "\n".join(filter(None, lines)) or _NO_COMMENTS


def rename_repaired(file: h5py.File, clock: Clock, ours: Marks) -> None:
    for table, name, events in list(_tables(file, clock, ours.repaired.original.ch_names)):
        texts = [
            ours.description(event) if np.isfinite(event.duration) else event.description
            for event in events
        ]
        if texts != [event.description for event in events]:
            if table.pop(name, None) is None:
                table.attrs["colnames"] = [*map(hdf5.text, table.attrs["colnames"]), name]
            _add_column(table, name, texts, "What happened")


def add(file: h5py.File, clock: Clock, events: Sequence[Event]) -> None:
    if not events:
        return
    events = sorted(events, key=lambda event: event.onset)
    onsets = np.array([clock.to_session(event.onset) for event in events])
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
    intervals = file.require_group("intervals")
    titles = (MARKS, *(f"{MARKS}_{number + 2}" for number in range(len(intervals))))
    table = intervals.create_group(next(title for title in titles if title not in intervals))
    _typed(table, "TimeIntervals", "core", colnames=list(columns), description="Marks of a repair")
    ids = table.create_dataset("id", data=np.arange(len(events)))
    _typed(ids, "ElementIdentifiers", "hdmf-common")
    for name, (values, meaning) in columns.items():
        _add_column(table, name, values, meaning)


def _tables(
    file: h5py.File, clock: Clock, ch_names: Collection[str]
) -> Iterator[tuple[h5py.Group, str, list[Event]]]:
    """Each table, its column of texts, and an event for each row."""
    with guards.library("HDF5"):
        tables = [(hdf5.text(title), table) for title, table in file.get("intervals", {}).items()]
    for title, table in tables:
        if not isinstance(table, h5py.Group):
            continue
        is_ours = title.startswith(MARKS)
        label = "label" if is_ours else _NEW_LABEL
        starts, stops, texts = (column(table, n) for n in ("start_time", "stop_time", label))
        names = column(table, "channel") if is_ours else None
        if starts is None or stops is None:
            continue
        rows = zip(
            numbers(starts, f"{title}/start_time").tolist(),
            numbers(stops, f"{title}/stop_time").tolist(),
            [title] * len(starts) if texts is None else map(hdf5.text, texts),
            [""] * len(starts) if names is None else map(hdf5.text, names),
            strict=False,
        )
        events = [
            Event(
                clock.from_session(start), _duration(start, stop), text, _channels(name, ch_names)
            )
            for start, stop, text, name in rows
        ]
        yield table, label, events


def _duration(start: float, stop: float) -> float:
    return 0.0 if stop == np.nextafter(start, np.inf) else stop - start


def _channels(cell: str, known: Collection[str]) -> tuple[str, ...]:
    try:
        names = json.loads(cell) if cell.startswith("[") and cell not in known else [cell]
    except ValueError:
        return ()
    return tuple(name for name in map(str, names) if name and name in known)


def _add_column(table: h5py.Group, name: str, values: Any, meaning: str) -> None:
    if not isinstance(values, np.ndarray):
        # HDF5 ends a text at its first zero byte.
        values = np.array([text.replace("\0", " ") for text in values], h5py.string_dtype())
    dataset = table.create_dataset(name, data=values)
    _typed(dataset, "VectorData", "hdmf-common", description=meaning)


def _typed(item: h5py.HLObject, kind: str, namespace: str, **attributes: object) -> None:
    item.attrs.update(
        attributes, neurodata_type=kind, namespace=namespace, object_id=str(uuid.uuid4())
    )
