"""Write a repair as a table. From a table, every line without a gap keeps its text."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxfill.core import spans
from jaxfill.core.recording import Repaired
from jaxfill.io import units, writing
from jaxfill.io.tables import cells, timeline
from jaxfill.io.tables.layout import open_text
from jaxfill.io.tables.read import TableSource, clock_seconds, entries

_ROWS_AT_ONCE = 1 << 13


def write(path: Path, repaired: Repaired) -> list[str]:
    source = repaired.original.source
    if isinstance(source, TableSource) and path.suffix.lower() == source.path.suffix.lower():
        _copy(path, repaired, source)
        return []
    return _convert(path, repaired)


def _copy(path: Path, repaired: Repaired, source: TableSource) -> None:
    source.stamps.check()
    layout, changes = source.layout, _changes(repaired, source)
    previous: list[str] = []
    ending, cycle = "\n", _cycle(source)
    with open_text(path, layout.encoding, "w") as file:
        for _, line, row in entries(source.path, layout, source.columns):
            if row is None:
                file.write(line)
                continue
            inserted = []
            while (change := next(changes))[0]:
                inserted.append(change[1])
            for index, new in enumerate(inserted, 1):
                between = _lost_row(source, previous, row, index, len(inserted), cycle)
                file.write(_joined(between, new, layout.delimiter) + ending)
            body = line.rstrip("\r\n")
            ending = line[len(body) :] or ending
            order_mark = "\ufeff" * line.startswith("\ufeff")
            file.write(
                order_mark + _joined(row, change[1], layout.delimiter) + line[len(body) :]
                if change[1]
                else line
            )
            previous = row


def _changes(repaired: Repaired, source: TableSource) -> Iterator[tuple[bool, dict[int, str]]]:
    """For each sample: whether its row was lost, and the new text of its cells by column."""
    signals, layout = source.columns.signals, source.layout
    digits = [_digits(source, signal.column) for signal in signals]
    for start, stop in writing.stretches(repaired.original):
        for low in range(start, stop, _ROWS_AT_ONCE):
            high = min(low + _ROWS_AT_ONCE, stop)
            values = repaired.blanked(range(len(signals)), low, high)
            is_lost = source.rows_at(low, high) < 0
            texts: list[dict[int, str]] = [{} for _ in range(low, high)]
            for pick, signal in enumerate(signals):
                changed = spans.to_mask(repaired.filled[pick], low, high) | repaired.lost(
                    pick, low, high
                )
                for at in np.flatnonzero(changed | is_lost).tolist():
                    texts[at][signal.column] = _text(
                        values[pick, at] / signal.gain, digits[pick], layout.mark
                    )
            yield from zip(is_lost.tolist(), texts, strict=True)


def _digits(source: TableSource, column: int) -> int | None:
    """As many decimals as the column has, unless so few would coarsen a fill."""
    sample = [row[column] for row in source.layout.sample[source.columns.skipped :]]
    return cells.decimals(sample, source.layout.mark) if len(set(sample)) > 8 else None


def _text(value: float, digits: int | None, mark: str) -> str:
    if not np.isfinite(value):
        return "NaN"
    return (f"{value:.12g}" if digits is None else f"{value:.{digits}f}").replace(".", mark)


def _joined(row: list[str], changes: dict[int, str], delimiter: str) -> str:
    texts = [changes.get(index, cell) for index, cell in enumerate(row)]
    return delimiter.join(
        '"' + text.replace('"', '""') + '"' if delimiter in text or '"' in text else text
        for text in texts
    )


def _cycle(source: TableSource) -> tuple[float, float, float]:
    """The counter's least value, its step, and the value by which it wraps."""
    column, layout = source.columns.counter, source.layout
    if column is None or len(source.first_rows) == 1:
        return 0, 1, np.inf
    rows = (row[column] for _, _, row in entries(source.path, layout, source.columns) if row)
    counts = np.fromiter((cells.numbers([cell], layout.mark, [0])[0] for cell in rows), float)
    counts = counts[np.isfinite(counts)]
    return counts.min(), *timeline.counter_cycle(counts)


def _lost_row(
    source: TableSource,
    before: list[str],
    after: list[str],
    index: int,
    count: int,
    cycle: tuple[float, float, float],
) -> list[str]:
    """The cells that are no signal: the counter counts on, and clocks run evenly."""
    layout, share, row = source.layout, index / (count + 1), []
    for column, ends in enumerate(zip(before, after, strict=False)):
        if column in layout.numeric and all(map(cells.is_number, ends)):
            low, high = cells.numbers(ends, layout.mark, (0, 0))
            value, digits = low + share * (high - low), cells.decimals(ends, layout.mark)
            if column == source.columns.counter:
                value = cycle[0] + (low - cycle[0] + index * cycle[1]) % cycle[2]
            elif digits is not None:
                # Trailing zeros are often left out.
                digits = max(
                    digits,
                    cells.decimals((row[column] for row in layout.sample[:20]), layout.mark) or 0,
                )
            row.append(_text(value, digits, layout.mark))
        else:
            row.append(_clock_between(ends, share) if all(":" in end for end in ends) else "")
    return row


def _clock_between(ends: tuple[str, ...], share: float) -> str:
    """The earlier text, with its time of day moved on."""
    clocks = [re.search(r"\d+:\d\d:\d\d(\.\d+)?", end) for end in ends]
    if not (clocks[0] and clocks[1]):
        return ""
    low, high = clock_seconds([clocks[0][0], clocks[1][0]])
    digits = max(len(clock[1] or ".") - 1 for clock in clocks if clock)
    minutes, seconds = divmod(
        round(min(low + share * ((high - low) % 86400), 86399.999), digits), 60
    )
    hours, minutes = divmod(int(minutes), 60)
    clock = f"{hours:02}:{minutes:02}:{seconds:0{digits + 2 + (digits > 0)}.{digits}f}"
    return ends[0].replace(clocks[0][0], clock)


def _convert(path: Path, repaired: Repaired) -> list[str]:
    recording = repaired.original
    names, gains = zip(*map(units.stored_as, recording.channels), strict=True)
    titles = [
        f"{c.name} [{unit}]" if unit else c.name
        for c, unit in zip(recording.channels, names, strict=True)
    ]
    delimiter, rounding = (
        "," if path.suffix.lower() == ".csv" else "\t",
        writing.Rounding(len(titles)),
    )
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=delimiter, lineterminator="\n").writerow(["time [s]", *titles])
        for start, stored in writing.as_float32(repaired, np.array(gains), rounding):
            time = (start + np.arange(stored.shape[1])) / recording.sfreq
            np.savetxt(file, np.c_[time, stored.T], ["%.9f", *["%.9g"] * len(titles)], delimiter)
    dropped = ["A table holds no events."] if recording.events else []
    return [rounding.note("The table has the digits of 32-bit floats"), *dropped]
