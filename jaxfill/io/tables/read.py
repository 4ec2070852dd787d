"""Read a table: tell its channels from its clocks and its text, and its samples from its events."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from jaxfill.core.errors import InputError, listing
from jaxfill.core.events import Event
from jaxfill.core.recording import Channel, Recording
from jaxfill.io import guards, units
from jaxfill.io.spool import Runs, Signal
from jaxfill.io.tables import clocks, remarks
from jaxfill.io.tables.clocks import Clock
from jaxfill.io.tables.columns import Columns, interpret
from jaxfill.io.tables.header import name_and_unit
from jaxfill.io.tables.layout import sniff
from jaxfill.io.tables.source import TableSource
from jaxfill.io.tables.survey import Survey, survey
from jaxfill.io.timeline import Timeline

_UNIX_TIMES = (1e9, 5e9)  # a smaller stamp counts from another epoch, as Polar's does from 2000


def read(path: Path, sfreq: float | None) -> Recording:
    stamps, layout = guards.Stamps.of(path), sniff(path)
    guards.check_size(max(layout.width - 8, 1), 1, 1)  # before any work; some columns are clocks
    columns = interpret(layout)
    found = survey(path, layout, columns)
    running = clocks.running(_clocks(columns, found))
    picks, texts, notes = remarks.classify(columns, found, running)
    time, counter = clocks.best(running.values())
    said = remarks.by_row(columns, found, texts)
    codes = remarks.codes_by_row(columns, found) if running else {}
    event_rows = remarks.event_rows({*said, *codes}, found, time, counter)
    said |= {row: [*said.get(row, []), *codes[row]] for row in event_rows & set(codes)}
    stored = np.delete(np.arange(found.rows.length), sorted(event_rows))
    if len(stored) < 2:
        raise InputError("it has no rows of numbers")
    rows, line, unit = clocks.rebuild(time, counter, stored, found.contents, columns.sfreq or sfreq)
    guards.check_size(len(picks), len(rows), line.sfreq)
    if line.length > 5 * len(rows):
        raise InputError(
            "by its clock, over 80% of its rows are lost. Check the time and counter columns"
        )
    samples = line.samples_of(np.arange(len(rows)))
    channels, signals = _channels(columns, found, picks, line)
    clock_steps = {index: clock.step_in(rows) for index, clock in running.items()}
    runs = Runs.of(rows, samples)
    dated = [(time, unit), *((running.get(index), 1.0) for index in columns.text_times)]
    spare = [i for i, clock in running.items() if clock is not time and clock is not counter]
    return Recording(
        channels,
        TableSource(
            found.rows, signals, runs, path, layout, columns, clock_steps, event_rows, stamps
        ),
        events=_events(said, event_rows, rows, samples / line.sfreq),
        breaks=tuple((line.breaks / line.sfreq).tolist()),
        start_time=columns.start_time or _start(dated, rows, line.sfreq),
        path=path,
        notes=(*notes, *_notes(columns, found, line, rows, len(stored), [*texts, *spare])),
    )


def _clocks(columns: Columns, found: Survey) -> dict[int, Clock]:
    """Numbers come before their formatted copies."""
    by_column = {}
    for index in sorted([*columns.times, *columns.counters], key=lambda i: i in columns.text_times):
        values = found.rows.read([index], 0, found.rows.length)[0]
        name, unit = name_and_unit(columns.titles[index])
        if index in columns.text_times:
            values, unit = _past_midnight(values), "s"
        by_column[index] = Clock(values, unit or name, index in columns.counters)
    return by_column


def _past_midnight(times: np.ndarray) -> np.ndarray:
    """A time without a date starts again each day, and one without hours each hour."""
    known = np.flatnonzero(np.isfinite(times))
    cycle = 3600 if np.all(times[known] < 3600) else 86400
    times[known[1:]] += cycle * np.cumsum(np.abs(np.diff(times[known]) / cycle + 1) < 0.1)
    return times


def _channels(
    columns: Columns, found: Survey, picks: list[int], line: Timeline
) -> tuple[tuple[Channel, ...], list[Signal]]:
    channels, signals, length = [], [], line.length
    titled = max((i for i, title in enumerate(columns.titles) if title), default=np.inf)
    for place, index in enumerate(picks):
        (name, unit), kind = name_and_unit(columns.titles[index]), columns.kind(index)
        is_extra = index > titled or index == len(columns.titles) - 1
        is_voltage = kind in ("eeg", "ieeg", "ecg") or not (kind or name or is_extra)
        unit = unit or (columns.unit if is_voltage else "")
        volts, stated = units.volts_per(unit), columns.kinds.get(index, "")
        unit, hint = "V" if volts else unit, "misc" if is_extra else ""
        name = name or str(place)
        channels.append(Channel(name, stated, line.sfreq, length, unit, hint=hint))
        rests = found.column_counts[index].rests_at_zero
        signals.append(Signal(index, volts or 1.0, kind == "stim", rests))
    return tuple(channels), signals


def _events(
    said: dict[int, list[str]], event_rows: frozenset[int], rows: np.ndarray, onsets: np.ndarray
) -> tuple[Event, ...]:
    """An event in a row of its own belongs to the sample above it."""
    order, events = np.argsort(rows), []
    rows, onsets = rows[order], onsets[order]
    for row, texts in said.items():
        at = max(int(np.searchsorted(rows, row, side="right")) - 1, 0)
        if row in event_rows or rows[at] == row:
            events += [Event(float(onsets[at]), 0.0, text) for text in texts]
    return tuple(sorted(events, key=lambda event: event.onset))


def _start(
    dated: list[tuple[Clock | None, float]], rows: np.ndarray, sfreq: float
) -> datetime | None:
    """By the first of these clocks, each with its unit, that tells Unix time."""
    for values in (clock.of(rows) * unit for clock, unit in dated if clock):
        at = int(np.isfinite(values).argmax())
        if _UNIX_TIMES[0] < (first := values[at] - at / sfreq) < _UNIX_TIMES[1]:
            return datetime.fromtimestamp(first, UTC)
    return None


def _notes(
    columns: Columns, found: Survey, line: Timeline, rows: np.ndarray, count: int, aside: list[int]
) -> list[str]:
    notes = []
    if columns.sfreq and columns.sfreq != line.sfreq:
        notes.append(
            f"The header says {columns.sfreq:g} Hz, but the times say {line.sfreq:g} Hz. The times "
            "were believed; remove their column if they are wrong."
        )
    if found.empty[0]:
        notes.append(
            f"{found.empty[0]} rows from line {found.empty[1]} on have only empty cells. They "
            "count as lost samples; delete them if they are not."
        )
    if line.lost.any():
        notes.append(
            f"{line.lost.sum()} rows were lost in {np.count_nonzero(line.lost)} places, by the "
            "table's own clock. They were inserted."
        )
    if copies := count - len(rows):
        notes.append(f"{copies} rows repeat earlier ones, clock and all. They were left out.")
    if late := np.sum(rows < np.maximum.accumulate(rows)):
        notes.append(f"{late} rows came before their turn. They were put in order.")
    if names := listing(columns.name(i) or f"column {i + 1}" for i in sorted(aside)):
        notes.append(
            f"Columns of text and further clocks are no channels: {names}. Only a table of the "
            "same type keeps them."
        )
    return notes
