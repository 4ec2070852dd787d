"""Write a repair as a table. From a table, every line without a gap keeps its text."""

import csv
import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxfill.core import spans
from jaxfill.core.errors import listing
from jaxfill.core.recording import Repaired
from jaxfill.io import units, writing
from jaxfill.io.tables import cells, header, inserted
from jaxfill.io.tables.added import NewColumns
from jaxfill.io.tables.layout import split
from jaxfill.io.tables.source import TableSource
from jaxfill.io.tables.survey import entries
from jaxfill.io.text import open_text

_ROWS_AT_ONCE = 1 << 13


def write(path: Path, repaired: Repaired) -> list[str]:
    source = repaired.original.stored
    if isinstance(source, TableSource) and path.suffix.lower() == source.path.suffix.lower():
        _copy(path, repaired, source)
        names = listing(channel.name for channel, _ in repaired.original.added)
        note = f"The table has no titles. Its new columns are {names}, in that order."
        return [note] if names and not source.layout.titles else []
    return _convert(path, repaired)


def _copy(path: Path, repaired: Repaired, source: TableSource) -> None:
    source.stamps.check()
    extra = NewColumns.of(source, repaired.original)
    delimiter, changes = source.layout.delimiter, _changes(repaired, source, extra)
    pairs = zip(source.signals, repaired.original.channels, strict=False)
    markers = {signal.column for signal, channel in pairs if channel.kind == "stim"}
    previous: list[str] = []
    stamps: dict[int, str] = {}
    ending, done, is_open = "\n", 0, False
    with open_text(path, source.layout.encoding, "w") as file:
        for sample, line, row in _in_order(source):
            file.write(ending * is_open)  # the file's last line came out of order
            body = line.rstrip("\r\n")
            ending, is_open = line[len(body) :] or ending, body == line
            if row is not None:
                if count := sample - done:
                    loss = inserted.Loss(source, markers, (previous, row), stamps, count)
                    for index in range(count):
                        lost = extra.with_room(loss.row(index))
                        file.write(_joined(lost, next(changes), delimiter) + ending)
                if new := next(changes):
                    order_mark = "\ufeff" * line.startswith("\ufeff")
                    line = (
                        order_mark
                        + _joined(extra.with_room(row), new, delimiter)
                        + line[len(body) :]
                    )
                previous, done = row, sample + 1
                stamps |= {i: row[i] for i in source.clock_steps if i < len(row) and row[i].strip()}
            elif extra.signals:
                line = _widened(line, extra, source)
            file.write(line)


def _widened(line: str, extra: NewColumns, source: TableSource) -> str:
    """A line without a sample: a heading, or an event whose cells must stay in their columns."""
    body, layout = line.strip("\ufeff\r\n"), source.layout
    if body in extra.headings:
        return line.replace(body, extra.headings[body], 1)
    row = split(line, layout.delimiter)
    if line in layout.preamble or len(row) < layout.width:
        return line
    return line.replace(body, cells.joined(extra.with_room(row), layout.delimiter), 1)


def _in_order(source: TableSource) -> Iterator[tuple[int, str, list[str] | None]]:
    """Each line but the copies, with its sample and its cells if it has one."""
    runs = source.runs
    wanted = (
        (int(sample) + step, int(row) + step)
        for sample, row, length in zip(runs.samples, runs.rows, runs.lengths, strict=True)
        for step in range(length)
    )
    order = np.argsort(runs.rows)
    firsts, ends = runs.rows[order], (runs.rows + runs.lengths)[order]
    early: dict[int, tuple[str, list[str]]] = {}
    (sample, due), index = next(wanted), -1
    for _, line, row in entries(source.path, source.layout, source.columns):
        index += row is not None
        if row is None or index in source.event_rows:
            yield -1, line, None
        elif index == due or index < ends[np.searchsorted(firsts, index, side="right") - 1]:
            early[index] = line, row
            while due in early:
                yield sample, *early.pop(due)
                sample, due = next(wanted, (-1, -1))


def _changes(
    repaired: Repaired, source: TableSource, extra: NewColumns
) -> Iterator[dict[int, str]]:
    """For each sample, the new text of its cells by column."""
    signals, layout = [*source.signals, *extra.signals], source.layout
    models = [*source.signals, *(source.signals[like] for _, like in repaired.original.added)]
    digits = functools.cache(lambda pick: _digits(source, models[pick].column))
    for start, stop in writing.stretches(repaired.original):
        for low in range(start, stop, _ROWS_AT_ONCE):
            high = min(low + _ROWS_AT_ONCE, stop)
            values = repaired.blanked(range(len(signals)), low, high)
            texts: list[dict[int, str]] = [{} for _ in range(low, high)]
            for pick, signal in enumerate(signals):
                is_filled = spans.to_mask(repaired.filled[pick], low, high)
                rows = np.flatnonzero(is_filled | repaired.lost(pick, low, high))
                for at, value in zip(
                    rows.tolist(), (values[pick, rows] / signal.gain).tolist(), strict=True
                ):
                    texts[at][signal.column] = inserted.text(value, digits(pick), layout.mark)
            yield from texts


def _digits(source: TableSource, column: int) -> int | None:
    """As many decimals as the column has, unless so few would coarsen a fill."""
    rows = source.layout.sample[source.columns.skipped :]
    sample = [row[column] for row in rows if column < len(row)]
    return cells.decimals(sample, source.layout.mark) if len(set(sample)) > 8 else None


def _joined(row: list[str], changes: dict[int, str], delimiter: str) -> str:
    texts = [*row, *[""] * (max(changes, default=0) + 1 - len(row))]
    for index, text in changes.items():
        texts[index] = text
    return cells.joined(texts, delimiter)


def _convert(path: Path, repaired: Repaired) -> list[str]:
    recording, everything = repaired.original, range(len(repaired.original.channels))
    names, gains = zip(*map(units.stored_as, recording.channels), strict=True)
    # Empty brackets keep the end of a name such as `delay_ms` from being read as its unit.
    titles = [
        f"{c.name} [{unit}]" if unit or header.name_and_unit(c.name)[0] != c.name else c.name
        for c, unit in zip(recording.channels, names, strict=True)
    ]
    # Trigger codes and whatever else passes through are not rounded to 32 bits.
    is_signal = np.array([channel.may_change for channel in recording.channels])
    formats = ["%.9f", *("%.9g" if each else "%.16g" for each in is_signal)]
    delimiter = "," if path.suffix.lower() == ".csv" else "\t"
    rounding = writing.Rounding(len(titles))
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerow(["time [s]", *map(header.as_text, titles)])
        for start, stop in writing.stretches(recording):
            exact = repaired.blanked(everything, start, stop) / np.array(gains)[:, None]
            stored = np.where(is_signal[:, None], exact.astype(np.float32), exact)
            rounding.add(everything, exact, stored)
            time = np.arange(start, stop) / recording.sfreq
            np.savetxt(file, np.c_[time, stored.T], formats, delimiter)
    notes = [rounding.note("The table has the digits of 32-bit floats")]
    if recording.events:
        notes.append(
            f"A table holds no events, so {len(recording.events)} were left out. To keep them, "
            "save as .fif, .edf or .vhdr."
        )
    return notes
