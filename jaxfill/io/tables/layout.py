"""Where a table's rows begin, and how they are written."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from jaxfill.core.errors import InputError
from jaxfill.io.tables import cells, header
from jaxfill.io.text import encoding_of_file, open_text

_DELIMITERS = "\t;|, "
_SAMPLE_LINES = 600
_LONGEST_LINE = 1 << 20
_CLOCK = re.compile(r"\d:\d\d|^\d{4}-\d\d-\d\d")
_LEAST_REPEATS = 3  # of a word that a device writes in place of a number


@dataclass(frozen=True)
class Layout:
    encoding: str
    delimiter: str
    mark: str  # of decimals
    preamble: tuple[str, ...]  # the lines before the first row
    titles: tuple[str, ...]  # empty if there are none
    facts: header.Facts
    sample: tuple[list[str], ...]  # the first rows
    numeric: tuple[int, ...]  # columns

    @property
    def width(self) -> int:
        return len(self.sample[0])


def lines_of(file: TextIO) -> Iterator[str]:
    while line := file.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise InputError("a line has over a million characters. Put time along the rows")
        yield line


def split(line: str, delimiter: str) -> list[str]:
    """No cells for a blank line or a comment."""
    line = line.rstrip("\r\n\x1a").lstrip("\ufeff")
    if (
        line.lstrip()[:1] in "#%"
        and not cells.SPREADSHEET_ERROR.match(line.lstrip())
        and (line.strip() or delimiter not in line or delimiter == " ")
    ):
        return []
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"the line that begins {line[:30]!r} is no row: {error}") from error
    return line.split(None if delimiter == " " else delimiter)


def sniff(path: Path) -> Layout:
    encoding = encoding_of_file(path)
    with open_text(path, encoding) as file:
        lines = list(itertools.islice(lines_of(file), _SAMPLE_LINES))
        if sum(map(_has_digit, lines)) < _SAMPLE_LINES / 4:  # it may begin with a long loss
            lines += itertools.islice(filter(_has_digit, lines_of(file)), _SAMPLE_LINES)
    delimiter = _delimiter(lines)
    rows = [split(line, delimiter) for line in lines]
    first, width, numeric = _body(rows)
    if first > _SAMPLE_LINES:
        raise InputError(f"its first {_SAMPLE_LINES} lines hold no row of numbers")
    facts = header.facts(lines[:first])
    above = [row for at, row in enumerate(rows[:first]) if at not in facts.lines]
    body = [row for row in rows[first:] if row]
    comment = split(lines[first - 1].lstrip("\ufeff#% "), delimiter) if first else []
    if any("".join(row[1:]).strip() for row in body):
        facts.lead = ""  # it cannot name several columns
    titles = () if facts.lead else header.titles(above, comment, facts, body, width)
    width = max(width, len(titles))
    sample = tuple([*row, *[""] * width][:width] for row in body)
    # Beside a lead's unit, a comma cannot be meant for thousands.
    has_commas = facts.lead and any("," in row[0] for row in sample)
    mark = "," if has_commas else _decimal_mark(path, encoding, delimiter, first, numeric)
    return Layout(encoding, delimiter, mark, tuple(lines[:first]), titles, facts, sample, numeric)


def _has_digit(text: str) -> bool:
    return bool(re.search(r"\d", text))


def _delimiter(lines: list[str]) -> str:
    numbered = [line for line in lines if _has_digit(line) and split(line, ",")]
    tail = numbered[len(numbered) // 2 :][:100]

    def share(delimiter: str) -> float:
        """Of the lines that it splits into several cells, one of them a number."""
        rows = [split(line, delimiter) for line in tail]
        return sum(len(r) > 1 and any(map(_is_value, r)) for r in rows) / max(len(rows), 1)

    best = max(_DELIMITERS, key=lambda delimiter: round(share(delimiter), 1))
    if share(best) < 0.2:
        return ";" if any("," in line and '"' not in line for line in tail) else ","
    if best == "," and all(re.fullmatch(r"-?\d+(,\d+)?", line.strip()) for line in tail):
        above = list(itertools.takewhile(lambda line: not cells.is_number(line), lines))
        facts = header.facts(above)
        rows = [split(line, ",") for at, line in enumerate(above) if at not in facts.lines]
        if facts.lead:
            return ";"
        if not any(rows):
            raise InputError(
                f"a line like {tail[0].strip()!r} may be two columns, or one with a decimal comma. "
                "Add a first line with a title for each column"
            )
        return "," if len([row for row in rows if row][-1]) > 1 else ";"
    return best


def _is_value(cell: str) -> bool:
    return cells.is_number(cell) or bool(re.fullmatch(r"[\d\s:.TZ+/-]+:[\d.Z]+", cell.strip()))


def _body(rows: list[list[str]]) -> tuple[int, int, tuple[int, ...]]:
    """The first row of samples, the usual number of cells, and the columns of numbers."""
    filled = [row for row in rows if any(map(_is_value, row))]
    if len(filled) < 2:
        raise InputError("it has no rows of numbers")
    tail = filled[len(filled) // 2 :]
    width = Counter(map(len, tail)).most_common(1)[0][0]
    columns = list(zip(*(row for row in tail if len(row) == width), strict=True))
    repeats = Counter(item for row in rows for item in enumerate(row) if not _has_digit(item[1]))

    def is_lost(column: int, cell: str) -> bool:
        return repeats[column, cell] >= _LEAST_REPEATS or cells.is_absent(cell)

    numeric = tuple(
        index
        for index, column in enumerate(columns)
        if sum(is_lost(index, c) or cells.is_number(c) for c in column[:100])
        > 0.8 * len(column[:100])
    )
    clocks = [i for i, column in enumerate(columns) if all(map(_CLOCK.search, column))]
    # The last columns may begin later, as one of markers does.
    least = max(width - 1 - width // 4, min(width, 2))

    def is_data(row: list[str]) -> bool:
        if len(row) < least or not "".join(row).strip():
            return False
        row = [*row, *[""] * width]
        if not all(_CLOCK.search(row[i]) or cells.is_absent(row[i]) for i in clocks):
            return False
        known = [row[i] for i in numeric if not is_lost(i, row[i])]
        if known:
            return all(map(cells.is_number, known))
        return bool(clocks) or all(is_lost(i, cell) for i, cell in enumerate(row))

    first = next((at for at, row in enumerate(rows) if is_data(row)), None)
    if first is None or not numeric:
        raise InputError("it has no column of numbers")
    while first and _is_damaged_row(rows[first - 1], rows[: first - 1], width, clocks):
        first -= 1  # so that its fault is named, and it is not taken for the titles
    if width > 2 and [cell.strip() for cell in rows[first]] in (
        [str(index) for index in range(width)],
        ["", *map(str, range(width - 1))],
    ):
        first += 1  # the titles that pandas gives to columns without any
    if not any(rows[first:]):
        raise InputError("it has no rows of numbers")
    return first, width, numeric


def _is_damaged_row(row: list[str], above: list[list[str]], width: int, clocks: list[int]) -> bool:
    """Mostly numbers that are not channel numbers, or digits in every cell right under titles."""
    if len(row) >= width and clocks and all(_is_value(row[i]) and ":" in row[i] for i in clocks):
        return True
    numbers = [cell.strip() for cell in row if cells.is_number(cell)]
    if len(row) < width or not numbers:
        return False
    if above and len(above[-1]) == width and all(map(_has_digit, row)):
        return True
    are_labels = all(map(str.isdecimal, numbers)) and len(set(numbers)) == len(numbers)
    return len(numbers) > len(row) / 2 and not are_labels


def _decimal_mark(
    path: Path, encoding: str, delimiter: str, first: int, numeric: tuple[int, ...]
) -> str:
    """The first fraction may come late, after a long loss or among whole numbers."""
    signs = re.compile(r'[."]' if delimiter == "," else "[.,]")
    with open_text(path, encoding) as file:
        lines = filter(signs.search, itertools.islice(lines_of(file), first, None))
        rows = (split(line, delimiter) for line in lines)
        found = (row[i] for row in rows for i in numeric if i < len(row))
        return cells.decimal_mark(cell for cell in found if "." in cell or "," in cell)
