"""Read a table. Its numbers wait in a temporary file, with room for the rows that were lost."""

import itertools
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from jaxfill.core import labels
from jaxfill.core.errors import InputError
from jaxfill.core.recording import Channel, Recording
from jaxfill.io import guards
from jaxfill.io.binary import BinarySource, Matrix
from jaxfill.io.tables import cells, timeline
from jaxfill.io.tables.columns import Columns, interpret
from jaxfill.io.tables.layout import Layout, lines_of, open_text, sniff, split

_CELLS_AT_ONCE = 1 << 18
_PAUSE_SECONDS = 10.0


@dataclass(frozen=True)
class TableSource:
    path: Path
    layout: Layout
    columns: Columns
    rows: BinarySource
    # Each run of rows without a loss: its first row, and that row's sample.
    first_rows: np.ndarray
    first_samples: np.ndarray
    stamps: guards.Stamps

    def rows_at(self, start: int, stop: int) -> np.ndarray:
        """For each sample its row, or -1 if that was lost."""
        samples = np.arange(start, stop)
        run = np.searchsorted(self.first_samples, samples, side="right") - 1
        rows = self.first_rows[run] + samples - self.first_samples[run]
        return np.where(rows < np.r_[self.first_rows[1:], self.rows.matrix.length][run], rows, -1)

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        rows, values = self.rows_at(start, stop), np.full((len(picks), stop - start), np.nan)
        kept = rows[rows >= 0]
        if len(kept):
            values[:, rows >= 0] = self.rows.read(picks, int(kept[0]), int(kept[-1]) + 1)
        # A lost row's marker is not known, but most rows have none.
        is_marker = np.array(
            [
                (s.kind or labels.kind_of(s.name)) == "stim"
                for s in (self.columns.signals[pick] for pick in picks)
            ]
        )
        values[np.ix_(is_marker, rows < 0)] = 0
        return values


def entries(
    path: Path, layout: Layout, columns: Columns
) -> Iterator[tuple[int, str, list[str] | None]]:
    """Each line's number and text, and its cells if it is a row of samples."""
    has_clock, skipped = columns.time is not None or columns.counter is not None, columns.skipped
    blanks: list[tuple[int, str, list[str]]] = []
    with open_text(path, layout.encoding) as file:
        for number, line in enumerate(lines_of(file), 1):
            row = split(line, layout.delimiter) if number > len(layout.preamble) else []
            if not "".join(row).strip():
                blanks.append((number, line, row))
                continue
            # Without a clock, empty cells between rows are how a loss of every channel is written.
            for at, text, empty in blanks:
                yield at, text, [""] * layout.width if empty and not has_clock else None
            blanks = []
            if "".join(row[layout.width :]).strip():
                raise InputError(
                    f"line {number} has {len(row)} cells, and the others {layout.width}"
                )
            skipped -= 1
            yield number, line, None if skipped >= 0 else row + [""] * (layout.width - len(row))
    yield from ((number, line, None) for number, line, _ in blanks)


def read(path: Path, sfreq: float | None) -> Recording:
    stamps, layout = guards.Stamps.of(path), sniff(path)
    columns = interpret(layout)
    if not columns.signals:
        raise InputError("it has no column beside the time")
    guards.check_size(len(columns.signals), 1, 1)
    rows, times, counts, notes = _parse(path, layout, columns)
    rate, lost, start = _timeline(columns, times, counts, sfreq, rows.matrix.length)
    paused = np.flatnonzero(lost > _PAUSE_SECONDS * rate)
    lost[paused] = 0
    if lost.sum() > 4 * len(lost):
        raise InputError(
            "by its clock, over 80% of its rows are lost. Check the time and counter columns"
        )
    firsts = np.r_[0, np.flatnonzero(lost) + 1]
    added = np.r_[0, np.cumsum(lost[firsts[1:] - 1])]
    length = rows.matrix.length + int(added[-1])
    guards.check_size(1, length, rate)
    if added[-1]:
        notes.append(
            f"{added[-1]} rows were lost in {len(firsts) - 1} places, by the table's own clock. "
            "They were inserted."
        )
    resumes = paused + 1 + added[np.searchsorted(firsts, paused + 1, side="right") - 1]
    return Recording(
        tuple(Channel(s.name, s.kind, rate, length, s.unit) for s in columns.signals),
        TableSource(path, layout, columns, rows, firsts, firsts + added, stamps),
        breaks=tuple((resumes / rate).tolist()),
        start_time=columns.start_time or start,
        path=path,
        notes=tuple(notes),
    )


def _parse(
    path: Path, layout: Layout, columns: Columns
) -> tuple[BinarySource, np.ndarray | None, np.ndarray | None, list[str]]:
    found = ((number, row) for number, _, row in entries(path, layout, columns) if row)
    clocks: dict[int, list[np.ndarray]] = {
        i: [] for i in (columns.time, columns.counter) if i is not None
    }
    folder, length, empty = tempfile.TemporaryDirectory(prefix="jaxfill-"), 0, []
    spool = Path(folder.name, "rows")
    with spool.open("wb") as file:
        while batch := list(itertools.islice(found, _CELLS_AT_ONCE // layout.width + 1)):
            lines, rows = zip(*batch, strict=True)
            by_column = list(zip(*rows, strict=False))
            values = [
                cells.numbers(by_column[s.column], layout.mark, lines) for s in columns.signals
            ]
            file.write(np.array(values).T.tobytes())
            empty += [line for line, row in batch if not any(row)]
            for index, parts in clocks.items():
                is_number = index in layout.numeric
                parts.append(
                    cells.numbers(by_column[index], layout.mark, lines)
                    if is_number
                    else clock_seconds(by_column[index])
                )
            length += len(batch)
    if length < 2:
        raise InputError("it has no rows of numbers")
    matrix = Matrix(np.dtype(float), len(columns.signals), length)
    source = BinarySource(
        spool, matrix, np.array([s.gain for s in columns.signals]), guards.Stamps({})
    )
    weakref.finalize(source, folder.cleanup)
    times, counts = (
        None if i is None else _completed(np.concatenate(clocks[i]))
        for i in (columns.time, columns.counter)
    )
    note = (
        f"{len(empty)} rows from line {empty[0]} on have only empty cells. They count as lost "
        "samples; delete them if they are not."
        if empty
        else ""
    )
    if columns.time is not None and columns.time not in layout.numeric:
        columns.time_unit = "s"
    return source, times, counts, [note] if note else []


def clock_seconds(texts: Sequence[str]) -> np.ndarray:
    """Of dates with times, or of times alone."""
    import pandas as pd

    bare = pd.Series(texts).str.strip(" '\"[]")
    if bare.str.fullmatch(r"(\d+:)?\d+:\d+([.,]\d+)?|").all():
        whole = bare.where(bare.str.count(":") != 1, "0:" + bare).str.replace(",", ".")
        return np.asarray(pd.to_timedelta(whole).dt.total_seconds())
    moments = pd.to_datetime(bare, utc=True, format="ISO8601" if bare[0][4:5] == "-" else "mixed")
    return np.asarray((moments - pd.Timestamp(0, tz=UTC)).dt.total_seconds())


def _completed(clock: np.ndarray) -> np.ndarray | None:
    known = np.isfinite(clock)
    if known.all() or known.sum() < 2:
        return clock if known.all() else None
    rows, at = np.arange(len(clock)), np.flatnonzero(known)
    step = np.median(np.diff(clock[at]) / np.diff(at))
    return np.interp(rows, at, clock[at]) + step * (rows - rows.clip(at[0], at[-1]))


def _timeline(
    columns: Columns,
    times: np.ndarray | None,
    counts: np.ndarray | None,
    asked: float | None,
    length: int,
) -> tuple[float, np.ndarray, datetime | None]:
    """The rate, the rows lost after each row, and the start."""
    stated, lost, start = columns.sfreq or asked, None, None
    if times is None and stated is None:
        raise InputError(
            "it has neither a time column nor a rate. Give that in Hz, as in --sfreq 250"
        )
    if times is not None:
        step = timeline.period(times)
        unit = timeline.seconds_per_unit(step, columns.time_unit, stated)
        lost = timeline.lost_by_time(times, step)
        start = (
            datetime.fromtimestamp(times[0] * unit, UTC) if 6e8 < times[0] * unit < 5e9 else None
        )
    if counts is not None and np.mean(np.diff(counts) > 0) > 0.7:
        lost = timeline.lost_by_counter(counts, lost)
    lost = np.zeros(length - 1, int) if lost is None else lost
    if times is None or columns.sfreq:
        return float(stated or 0), lost, start
    steps = np.diff(times)
    steady = (lost == 0) & (np.abs(steps) * unit < _PAUSE_SECONDS)
    measured = float(steady.sum() / (steps[steady].sum() * unit))
    # A clock that stepped back has lost time which the rows have not.
    measured = measured if abs(measured * step * unit - 1) < 0.02 else 1 / (step * unit)
    if asked and abs(asked / measured - 1) < 0.05:
        return asked, lost, start
    return (
        (round(measured) if abs(round(measured) / measured - 1) < 5e-4 else measured) * 1.0,
        lost,
        start,
    )
