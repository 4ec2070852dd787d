"""The cells of a row that was lost, other than its fills. Only the clocks are interpolated."""

import math
from collections.abc import Collection, Mapping
from datetime import date, timedelta

import numpy as np

from jaxfill.io.tables import cells
from jaxfill.io.tables.clocks import ClockStep
from jaxfill.io.tables.source import TableSource


def text(value: float, digits: int | None, mark: str) -> str:
    if not math.isfinite(value):
        return "NaN"
    return (f"{value:.12g}" if digits is None else f"{value:.{digits}f}").replace(".", mark)


class Loss:
    """The rows between two that arrived. `stamps` has the latest cell of each clock."""

    def __init__(
        self,
        source: TableSource,
        markers: Collection[int],
        ends: tuple[list[str], list[str]],
        stamps: Mapping[int, str],
        count: int,
    ) -> None:
        self._source, self._stamps, self._count = source, stamps, count
        self._before, self._after = ([*row, *[""] * (source.layout.width + 1)] for row in ends)
        blank = "NA" if source.layout.delimiter == " " else ""
        self._still = [blank] * min(map(len, ends))
        for signal in (s for s in source.signals if s.column < len(self._still)):
            pair = self._before[signal.column], self._after[signal.column]
            values = [cells.number(cell, source.layout.mark) for cell in pair]
            if signal.rests_at_zero or signal.column in markers:
                code = signal.lost_marker(*values)
                cell = pair[values.index(code)] if code in values else text(code, None, ".")
            else:
                cell = "NaN"
            is_sparse = cell == "NaN" and not all(map(str.strip, pair))
            self._still[signal.column] = blank if is_sparse else cell

    def row(self, index: int) -> list[str]:
        row = list(self._still)
        for column, clock_step in self._source.clock_steps.items():
            if column < len(row) and column in self._stamps:
                row[column] = self._clock(column, clock_step, index)
        return row

    def _clock(self, column: int, clock_step: ClockStep, index: int) -> str:
        last, after = self._stamps[column], self._after[column]
        packet, place = divmod(index, clock_step.size)
        if clock_step.size > 1 and not (self._before[column].strip() and after.strip()):
            # The stamp stands on one row of its packet.
            if place != (0 if after.strip() else clock_step.size - 1):
                return ""
            after = ""
        share = (packet + 1) / (-(-self._count // clock_step.size) + 1)
        if column in self._source.columns.text_times:
            low, high = (cells.time_of_day(cell) for cell in (last, after))
            moved = share * ((high - low) % 86400) if after else (packet + 1) * clock_step.step
            return _later(last, after, moved if moved < 43200 else 0)
        layout = self._source.layout
        low, high = (cells.number(cell, layout.mark) for cell in (last, after))
        moved = share * (high - low) if np.isfinite(high) else (packet + 1) * clock_step.step
        if column in self._source.columns.counters:
            moved = (packet + 1) * clock_step.step
            if low + moved > clock_step.low:
                moved = clock_step.low + (low + moved - clock_step.low) % clock_step.cycle - low
        if 15 < len(last.strip()) < 25 and last.strip().isdecimal() and np.isfinite(moved):
            # Nanoseconds exceed a float's digits.
            moved = share * (int(after) - int(last)) if after.strip().isdecimal() else moved
            return str(int(last) + round(moved))
        # Trailing zeros are often left out.
        known = [last, after, *(row[column] for row in layout.sample[:20])]
        return text(low + moved, cells.decimals(known, layout.mark), layout.mark)


def _later(cell: str, other: str, seconds: float) -> str:
    """The text, with its time of day moved on."""
    found, sibling = cells.TIME_OF_DAY.search(cell), cells.TIME_OF_DAY.search(other)
    if not found:
        return ""
    digits = min(max(len(each[4] or "") for each in (found, sibling) if each), 9)
    ticks = round((cells.time_of_day(cell) + seconds) * 10**digits)
    whole, fraction = divmod(ticks, 10**digits)
    days, whole = divmod(whole, 86400)
    clock = f"{whole // 3600:02}:" * bool(found[1]) + f"{whole // 60 % 60:02}:{whole % 60:02}"
    clock += f"{cell[found.end(3)] if found[4] else '.'}{fraction:0{digits}}" if digits else ""
    day = cell[: found.start()]
    if days:
        day = other[: sibling.start()] if sibling else _next_day(day)
    return day + clock + cell[found.end() :]


def _next_day(day: str) -> str:
    try:
        return f"{date.fromisoformat(day[:10]) + timedelta(1)}{day[10:]}"
    except (ValueError, OverflowError):
        return day
