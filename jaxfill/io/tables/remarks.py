"""What a table's words are: a column of text, a loss in a signal, an event, or a mistake."""

import re
from collections.abc import Collection

import numpy as np

from jaxfill.core.errors import InputError, listing
from jaxfill.core.labels import REPAIRED_KINDS
from jaxfill.io.tables.clocks import Clock
from jaxfill.io.tables.columns import Columns
from jaxfill.io.tables.survey import ColumnCounts, Survey
from jaxfill.io.text import normalised


def classify(
    columns: Columns, found: Survey, clocks: Collection[int]
) -> tuple[list[int], list[int], list[str]]:
    """The columns that are channels, those that are text, and notes on words among numbers."""
    picks, texts, notes = [], [], []
    last = max(i for i, counts in enumerate(found.column_counts) if counts.filled or not i)
    for index, counts in enumerate(found.column_counts):
        kind, name = columns.kind(index), columns.name(index)
        is_varied = len(counts.words) > 3 and counts.words.total() > counts.numbers
        is_text = kind not in REPAIRED_KINDS and counts.words and (is_varied or not counts.numbers)
        if index in clocks:
            for row, word in counts.remarks.items():
                if not found.lacks_signal[row]:
                    raise _misplaced(counts, word, "a time or a count")
        elif is_text or index in columns.text_times:
            texts.append(index)
        elif name or index <= last:
            picks.append(index)
            # Whatever a marker or a flag says is kept. In a signal, only a device's word is a loss.
            if kind == "stim" or counts.rests_at_zero or not counts.words:
                continue
            for word, count in counts.words.items() if kind in ("", *REPAIRED_KINDS) else ():
                if count == 1 or re.search(r"\d", word):
                    raise _misplaced(counts, word, "a number or NA")
            where, words = name or f"column {index + 1}", listing(map(repr, counts.words), 3)
            notes.append(f"Cells of {where} say {words}. They count as missing.")
    if not picks:
        raise InputError("it has no column of numbers beside the time")
    return picks, texts, notes


def _misplaced(counts: ColumnCounts, word: str, wanted: str) -> InputError:
    line = f"line {counts.word_lines[word]}" if word in counts.word_lines else "a line"
    return InputError(f"{line} has {word[:60]!r} where {wanted} belongs")


def by_row(columns: Columns, found: Survey, texts: list[int]) -> dict[int, list[str]]:
    """The words of columns that are mostly blank or zero."""
    said: dict[int, list[str]] = {}
    for index, counts in enumerate(found.column_counts):
        is_sparse = counts.filled < found.rows.length / 2
        is_marker = columns.kind(index) == "stim"
        # A line of text between the rows lands in the first column.
        is_line = index == 0 and index in (*columns.times, *columns.counters)
        is_flag = counts.rests_at_zero and columns.kind(index) not in REPAIRED_KINDS
        if (is_sparse and (index in texts or is_marker)) or is_flag or is_line:
            for row, text in counts.remarks.items():
                said.setdefault(row, []).append(normalised(text))
    return said


def codes_by_row(columns: Columns, found: Survey) -> dict[int, list[str]]:
    """The numbers that markers have in rows without a sample."""
    said: dict[int, list[str]] = {}
    bare = np.flatnonzero(found.lacks_signal)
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
    candidates = {row for row in rows if found.lacks_signal[row]}
    period = np.median(time.steps) if time and time.steadiness > 0.7 else np.nan
    if time and period > 0:  # an empty row that only repeats a time
        repeats = 1 + np.flatnonzero(found.lacks_signal[1:] & (np.diff(time.values) == 0))
        candidates.update(repeats.tolist())
    is_lost = np.r_[found.lacks_signal, False]
    is_lost[list(candidates)] = False

    def has_place(row: int) -> bool:
        if time and time.steadiness > 0.7 and np.isnan(time.values[row]):
            return False
        if counter and np.isfinite(count := counter.values[row]):
            before, after = counter.values[[row - 1, (row + 1) % len(counter.values)]]
            return bool(before < count < after or before + 1 == count != after)
        if time and period > 0:
            steps = np.diff(time.values[max(row - 1, 0) : row + 2]) / period
            return bool(np.sum(np.abs(steps - 1) < 0.4) == 2)
        return bool(is_lost[row - 1] or is_lost[row + 1])

    return frozenset(row for row in candidates if not has_place(row))
