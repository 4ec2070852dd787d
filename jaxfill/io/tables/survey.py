"""One pass over a table. Its numbers go to a temporary file, and its words are noted."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.io.spool import Spool
from jaxfill.io.tables import cells, order
from jaxfill.io.tables.columns import Columns
from jaxfill.io.tables.layout import Layout, lines_of, split
from jaxfill.io.text import open_text

_CELLS_AT_ONCE = 1 << 18
_MOST_WORDS = 64  # different ones that are counted in a column
_MOST_REMARKS = 100_000  # of a column; more are no events


@dataclass
class ColumnCounts:
    """What the cells of one column hold."""

    filled: int = 0
    numbers: int = 0
    zeros: int = 0
    held: int = 0  # numbers other than zero that repeat the one above
    words: Counter[str] = field(default_factory=Counter)
    first_line: int = 0  # that has anything here
    word_lines: dict[str, int] = field(default_factory=dict)  # where each is first seen
    remarks: dict[int, str] = field(default_factory=dict)  # words by row, where they change

    @property
    def rests_at_zero(self) -> bool:
        """Whether it is zero but for single rows, as a column of markers is."""
        return self.zeros > 0.9 * self.numbers and self.held <= (self.numbers - self.zeros) / 2

    def add(
        self, texts: Sequence[str], values: np.ndarray, words: set[str], lines: Sequence[int]
    ) -> None:
        """`texts` are needed only if a value is NaN."""
        known = int(np.sum(~np.isnan(values)))
        filled = (
            lines if known == len(lines) else [*itertools.compress(lines, map(str.strip, texts))]
        )
        self.first_line = self.first_line or (filled[0] if filled else 0)
        self.filled += len(filled)
        self.numbers += known
        self.zeros += int(np.sum(values == 0))
        self.held += int(np.sum((values[1:] == values[:-1]) & (values[1:] != 0)))
        for text, line in zip(texts, lines, strict=True) if words else ():
            if text in words and (text.strip() in self.words or len(self.words) < _MOST_WORDS):
                self.words[text.strip()] += 1
                self.word_lines.setdefault(text.strip(), line)


@dataclass
class Survey:
    rows: Spool  # every column, with times in text as seconds
    column_counts: list[ColumnCounts]
    contents: np.ndarray  # a number for each row, equal where all cells but the clocks are
    lacks_signal: np.ndarray  # the row has no number, other than clocks and markers
    empty: tuple[int, int]  # how many rows have only empty cells, and the first one's line


def entries(
    path: Path, layout: Layout, columns: Columns
) -> Iterator[tuple[int, str, list[str] | None]]:
    """Each line's number and text, and its cells if it is a row."""
    has_clock, skipped = bool(columns.times or columns.counters), columns.skipped
    # The titles come again where files were joined.
    heading = {line.strip("\ufeff\r\n") for line in layout.preamble}
    blanks: list[tuple[int, str, list[str]]] = []
    with open_text(path, layout.encoding) as file:
        for number, line in enumerate(lines_of(file), 1):
            is_heading = number <= len(layout.preamble) or (
                bool(line.strip(layout.delimiter + "\r\n")) and line.strip("\ufeff\r\n") in heading
            )
            row = [] if is_heading else split(line, layout.delimiter)
            if not any(map(str.strip, row)):
                blanks.append((number, line, row))
                continue
            # Without a clock, empty cells between rows are how a loss of every channel is written.
            for at, text, empty in blanks:
                yield at, text, empty if empty and not has_clock else None
            blanks = []
            if "".join(row[layout.width + 1 :]).strip():
                raise _too_long(number, len(row), layout.width)
            skipped -= 1
            yield number, line, None if skipped >= 0 else row
    yield from ((number, line, None) for number, line, _ in blanks)


def _too_long(line: int, count: int, width: int) -> InputError:
    return InputError(f"line {line} has {count} cells, and the others {width}")


def survey(path: Path, layout: Layout, columns: Columns) -> Survey:
    width, clocks = len(columns.titles), {*columns.times, *columns.counters}
    others = [i for i in range(width) if i not in clocks]
    signals = [i for i in others if columns.kind(i) != "stim"]
    found = ((n, row) for n, _, row in entries(path, layout, columns) if row)
    column_counts, empty = [ColumnCounts() for _ in range(width)], (0, 0)
    contents, lacks_signal, spool = [], [], Spool(np.dtype(float), width)
    while batch := list(itertools.islice(found, _CELLS_AT_ONCE // width + 1)):
        lines, rows = zip(*batch, strict=True)
        usual = [i for i in layout.numeric if i not in columns.text_times]
        usual = [i for i in usual if not column_counts[i].words]
        plain = cells.plain_numbers(rows, usual, layout.mark)
        values, worded = np.empty((width, len(rows))), []
        for index, counts in enumerate(column_counts):
            is_whole = index in plain and not np.isnan(plain[index]).any()
            texts = [] if is_whole else [row[index] if index < len(row) else "" for row in rows]
            if index in plain:
                values[index], words = plain[index], set[str]()
            elif index in columns.text_times:
                values[index] = cells.seconds(texts)
                unread = itertools.compress(texts, np.isnan(values[index]))
                words = set(itertools.filterfalse(cells.is_absent, unread))
            else:
                values[index], words = cells.numbers(texts, layout.mark)
            counts.add(texts, values[index], words, lines)
            worded += [(texts, words, counts.remarks)] * bool(words)
        lacks_signal.append(np.asarray(np.isnan(values[signals]).all(axis=0)))
        for texts, words, remarks in worded:
            for at, text in enumerate(texts if len(remarks) < _MOST_REMARKS else ()):
                if text in words and (not at or text != texts[at - 1] or lacks_signal[-1][at]):
                    remarks[spool.length + at] = text.strip()
        contents.append(order.contents_of(values[others]))
        blank = [line for line, row in batch if not any(map(str.strip, row))]
        empty = (empty[0] + len(blank), empty[1] or min(blank, default=0))
        spool.append(values.T)
    if spool.length < 2:
        raise InputError("it has no rows of numbers")
    if column_counts[-1].filled == column_counts[-1].numbers == 1:  # one is no column of markers
        raise _too_long(column_counts[-1].first_line, width, width - 1)
    return Survey(
        spool, column_counts, np.concatenate(contents), np.concatenate(lacks_signal), empty
    )
