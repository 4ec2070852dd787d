"""Read a table: tell its channels from its clocks and its text, and its samples from its events."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from jaxfill.core.errors import InputError, listing
from jaxfill.core.events import Event
from jaxfill.core.recording import Channel, Recording
from jaxfill.io import guards, units
from jaxfill.io.tables import clocks, packets, remarks, timeline
from jaxfill.io.tables.clocks import Clock, Timeline
from jaxfill.io.tables.columns import Columns, interpret
from jaxfill.io.tables.header import name_and_unit
from jaxfill.io.tables.layout import sniff
from jaxfill.io.tables.source import ClockStep, Runs, Signal, TableSource
from jaxfill.io.tables.survey import Survey, survey, too_long

_UNIX_TIMES = (1e9, 5e9)  # a smaller stamp counts from another epoch, as Polar's does from 2000


def read(path: Path, sfreq: float | None) -> Recording:
    stamps, layout = guards.Stamps.of(path), sniff(path)
    guards.check_size(max(layout.width - 8, 1), 1, 1)  # before any work; some columns are clocks
    columns = interpret(layout)
    found = survey(path, layout, columns)
    if found.column_counts[-1].filled == found.column_counts[-1].numbers == 1:
        raise too_long(found.column_counts[-1].first_line, layout.width + 1, layout.width)
    running = _clocks(columns, found)
    picks, texts, notes = remarks.classify(columns, found, running)
    time, counter = (clocks.best(list(running.values()), kind) for kind in (False, True))
    said = remarks.by_row(columns, found, texts)
    codes = remarks.codes_by_row(columns, found) if running else {}
    event_rows = remarks.event_rows({*said, *codes}, found, time, counter)
    said |= {row: [*said.get(row, []), *codes[row]] for row in event_rows & set(codes)}
    rows = np.delete(np.arange(found.rows.matrix.length), sorted(event_rows))
    if len(rows) < 2:
        raise InputError("it has no rows of numbers")
    line = clocks.rebuild(time, counter, rows, found.contents, columns.sfreq or sfreq)
    guards.check_size(len(picks), len(rows), line.sfreq)
    if columns.sfreq and columns.sfreq != line.sfreq:
        notes.append(
            f"The header says {columns.sfreq:g} Hz, but the times say {line.sfreq:g} Hz. The times "
            "were believed; remove their column if they are wrong."
        )
    is_pause = line.lost > clocks.PAUSE_SECONDS * line.sfreq
    lost = np.where(is_pause, 0, line.lost)
    if lost.sum() > 4 * len(lost):
        raise InputError(
            "by its clock, over 80% of its rows are lost. Check the time and counter columns"
        )
    samples = np.arange(len(line.rows)) + np.r_[0, np.cumsum(lost)]
    channels, signals = _channels(columns, found, picks, line.sfreq, int(samples[-1]) + 1)
    clock_steps = {index: _clock_step(clock, line.rows) for index, clock in running.items()}
    runs = Runs.of(line.rows, lost)
    spare = [i for i, clock in running.items() if clock is not time and clock is not counter]
    return Recording(
        channels,
        TableSource(
            path, layout, columns, signals, clock_steps, found.rows, runs, event_rows, stamps
        ),
        events=_events(said, event_rows, line, samples),
        breaks=tuple((samples[1:][is_pause] / line.sfreq).tolist()),
        start_time=columns.start_time or _start(columns, running, time, line),
        path=path,
        notes=(
            *notes,
            *_row_notes(found, len(rows), line, lost),
            *_aside(columns, [*texts, *spare]),
        ),
    )


def _clocks(columns: Columns, found: Survey) -> dict[int, Clock]:
    """The columns that do time or count the rows. Numbers come before their formatted copies."""
    running = {}
    for index in sorted([*columns.times, *columns.counters], key=lambda i: i in columns.text_times):
        values = found.rows.read([index], 0, found.rows.matrix.length)[0]
        name, unit = name_and_unit(columns.titles[index])
        if index in columns.text_times:
            values, unit = _past_midnight(values), "s"
        clock = Clock(values, unit or name, index in columns.counters)
        if clock.runs:
            running[index] = clock
        elif not clock.is_counter and Clock(-values).runs and not running:
            raise InputError(f"its column {name!r} runs backwards. Sort the rows by time")
    return running


def _past_midnight(times: np.ndarray) -> np.ndarray:
    """A time without a date starts again each day, and one without hours each hour."""
    known = np.flatnonzero(np.isfinite(times))
    cycle = 3600 if np.all(times[known] < 3600) else 86400
    times[known[1:]] += cycle * np.cumsum(np.abs(np.diff(times[known]) / cycle + 1) < 0.1)
    return times


def _channels(
    columns: Columns, found: Survey, picks: list[int], sfreq: float, length: int
) -> tuple[tuple[Channel, ...], list[Signal]]:
    channels, signals = [], []
    titled = max((i for i, title in enumerate(columns.titles) if title), default=np.inf)
    for place, index in enumerate(picks):
        (name, unit), kind = name_and_unit(columns.titles[index]), columns.kind(index)
        is_extra = index > titled or index == len(columns.titles) - 1
        is_voltage = kind in ("eeg", "ieeg", "ecg") or not (kind or name or is_extra)
        unit = unit or (columns.unit if is_voltage else "")
        volts, stated = units.volts_per(unit), columns.kinds.get(index, "")
        unit, hint = "V" if volts else unit, "misc" if is_extra else ""
        channels.append(Channel(name or str(place), stated, sfreq, length, unit, hint=hint))
        rests = found.column_counts[index].rests_at_zero
        signals.append(Signal(index, volts or 1.0, kind == "stim", rests))
    return tuple(channels), signals


def _clock_step(clock: Clock, rows: np.ndarray) -> ClockStep:
    values = clock.of(rows)
    if np.isfinite(values).sum() < 2 or len((found := packets.group(values)).keys) < 2:
        return ClockStep(1, 0.0)
    size = found.size if found.is_even or np.isnan(values).mean() > 0.4 else 1
    if clock.is_counter:
        low, step, cycle = timeline.counter_cycle(found.keys)
        return ClockStep(size, step, low, cycle)
    return ClockStep(size, float(np.median(np.diff(found.keys))))


def _events(
    said: dict[int, list[str]], event_rows: frozenset[int], line: Timeline, samples: np.ndarray
) -> tuple[Event, ...]:
    """An event in a row of its own belongs to the sample above it."""
    order, events = np.argsort(line.rows), []
    rows = line.rows[order]
    for row, texts in said.items():
        at = max(int(np.searchsorted(rows, row, side="right")) - 1, 0)
        if row in event_rows or rows[at] == row:
            events += [Event(float(samples[order[at]] / line.sfreq), 0.0, text) for text in texts]
    return tuple(sorted(events, key=lambda event: event.onset))


def _start(
    columns: Columns, running: dict[int, Clock], time: Clock | None, line: Timeline
) -> datetime | None:
    options = [(time, line.unit)] if time else []
    options += [(running[index], 1.0) for index in columns.text_times if index in running]
    for clock, unit in options:
        values = clock.of(line.rows)
        at = int(np.isfinite(values).argmax())
        if _UNIX_TIMES[0] < (first := values[at] * unit - at / line.sfreq) < _UNIX_TIMES[1]:
            return datetime.fromtimestamp(first, UTC)
    return None


def _row_notes(found: Survey, count: int, line: Timeline, lost: np.ndarray) -> list[str]:
    notes = []
    if found.empty[0]:
        notes.append(
            f"{found.empty[0]} rows from line {found.empty[1]} on have only empty cells. They "
            "count as lost samples; delete them if they are not."
        )
    if lost.any():
        notes.append(
            f"{lost.sum()} rows were lost in {np.count_nonzero(lost)} places, by the table's own "
            "clock. They were inserted."
        )
    if copies := count - len(line.rows):
        notes.append(f"{copies} rows repeat earlier ones, clock and all. They were left out.")
    if late := np.sum(line.rows < np.maximum.accumulate(line.rows)):
        notes.append(f"{late} rows came before their turn. They were put in order.")
    return notes


def _aside(columns: Columns, indices: list[int]) -> list[str]:
    names = listing(columns.name(i) or f"column {i + 1}" for i in sorted(indices))
    note = (
        f"Columns of text and further clocks are no channels: {names}. Only a table of the same "
        "type keeps them."
    )
    return [note] if indices else []
