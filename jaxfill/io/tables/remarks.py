"""Events in a table: words in a column of their own, and rows that hold nothing else."""

import numpy as np

from jaxfill.core.labels import REPAIRED_KINDS
from jaxfill.io.tables.clocks import Clock
from jaxfill.io.tables.columns import Columns
from jaxfill.io.tables.survey import Survey


def by_row(columns: Columns, found: Survey, texts: list[int]) -> dict[int, list[str]]:
    """The words of columns that are mostly blank or zero."""
    said: dict[int, list[str]] = {}
    for index, tally in enumerate(found.tallies):
        is_sparse = tally.filled < found.rows.matrix.length / 2
        is_marker = columns.kind(index) == "stim"
        # A line of text between the rows lands in the first column.
        is_line = index == 0 and index in (*columns.times, *columns.counters)
        is_flag = tally.rests_at_zero and columns.kind(index) not in REPAIRED_KINDS
        if (is_sparse and (index in texts or is_marker)) or is_flag or is_line:
            for row, text in tally.remarks.items():
                said.setdefault(row, []).append(text)
    return said


def codes_by_row(columns: Columns, found: Survey) -> dict[int, list[str]]:
    """The numbers that markers have in rows without a sample."""
    said: dict[int, list[str]] = {}
    bare = np.flatnonzero(found.is_bare)
    for index in range(len(columns.titles)) if len(bare) else ():
        if columns.kind(index) == "stim" and index not in (*columns.times, *columns.counters):
            codes = found.rows.read([index], bare[0], bare[-1] + 1)[0, bare - bare[0]]
            for at in np.flatnonzero(np.nan_to_num(codes)).tolist():
                said.setdefault(int(bare[at]), []).append(f"{codes[at]:.15g}")
    return said


def event_rows(
    rows: set[int], found: Survey, time: Clock | None, counter: Clock | None
) -> frozenset[int]:
    """Those of these rows that have no sample, and whose clock keeps no place for one."""
    candidates = {row for row in rows if found.is_bare[row]}
    if not candidates:
        return frozenset()
    is_lost = np.r_[found.is_bare, False]
    is_lost[list(candidates)] = False
    period = np.median(time.steps) if time and time.steadiness > 0.7 else np.nan

    def has_place(row: int) -> bool:
        if counter and np.isfinite(count := counter.values[row]):
            before, after = counter.values[[row - 1, (row + 1) % len(counter.values)]]
            return bool(before < count < after or before + 1 == count != after)
        if time and period > 0:
            steps = np.diff(time.values[max(row - 1, 0) : row + 2]) / period
            return bool(np.sum(np.abs(steps - 1) < 0.4) == 2)
        return bool(is_lost[row - 1] or is_lost[row + 1])

    return frozenset(row for row in candidates if not has_place(row))
