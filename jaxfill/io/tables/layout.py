"""Where a table's rows begin, and how they are written."""

import codecs
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from jaxfill.core.errors import InputError
from jaxfill.io import text, units
from jaxfill.io.tables import cells

_DELIMITERS = "\t;|, "
_SAMPLE_LINES = 600
_LONGEST_LINE = 1 << 20
_CLOCK = re.compile(r"\d:\d\d|^\d{4}-\d\d-\d\d")
_OTHER_UNITS = {"s", "sec", "seconds", "ms", "nu", "au", "a.u.", "mmhg", "bpm", "%", ""}


@dataclass(frozen=True)
class Layout:
    encoding: str
    delimiter: str
    mark: str  # of decimals
    preamble: tuple[str, ...]  # the lines before the first row
    titles: tuple[str, ...]  # empty if there are none
    sample: tuple[list[str], ...]  # the first rows
    numeric: tuple[int, ...]  # columns

    @property
    def width(self) -> int:
        return len(self.sample[0])

    @property
    def used_width(self) -> int:
        """Less the empty columns that separators at the ends of the lines make."""
        used = (i for row in self.sample for i, cell in enumerate(row) if cell.strip())
        return max(used, default=-1) + 1


def open_text(path: Path, encoding: str, mode: str = "r") -> TextIO:
    """Bytes that are no UTF-8, and line ends, come through unchanged."""
    errors = "surrogateescape" if encoding == "utf-8" else "surrogatepass"
    return path.open(mode, encoding=encoding, errors=errors, newline="")  # type: ignore[return-value]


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
        and not line.lstrip().lower().startswith(cells.SPREADSHEET_ERRORS)
        and (line.strip() or delimiter not in line or delimiter == " ")
    ):
        return []
    if '"' in line:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return line.split(None if delimiter == " " else delimiter)


def sniff(path: Path) -> Layout:
    encoding = _encoding(path)
    with open_text(path, encoding) as file:
        lines = list(itertools.islice(lines_of(file), _SAMPLE_LINES))
    delimiter = _delimiter(lines)
    rows = [split(line, delimiter) for line in lines]
    filled = [row for row in rows if any(map(cells.is_number, row))]
    if len(filled) < 2:
        raise InputError("it has no rows of numbers")
    tail = filled[len(filled) // 2 :]
    width = Counter(map(len, tail)).most_common(1)[0][0]
    columns = zip(*(row for row in tail if len(row) == width), strict=True)
    numeric = tuple(
        index
        for index, column in enumerate(columns)
        if sum(cells.is_number(cell) or cells.is_absent(cell) for cell in column)
        > 0.8 * len(column)
    )
    first = next((at for at, row in enumerate(rows) if _is_data(row, width, numeric)), None)
    if first is None or not numeric:
        raise InputError("it has no column of numbers")
    while first and _is_spoilt_data(rows[first - 1], rows[: first - 1], width):
        first -= 1  # so that its fault is named, and it is not taken for the titles
    if width > 2 and [cell.strip() for cell in rows[first]] in (
        [str(index) for index in range(width)],
        ["", *map(str, range(width - 1))],
    ):
        first += 1  # the titles that pandas gives to columns without any
    titles = _titles(rows[:first], width)
    sample = tuple([*row, *[""] * width][:width] for row in rows[first:] if row)
    mark = cells.decimal_mark(row[index] for row in sample for index in numeric)
    return Layout(encoding, delimiter, mark, tuple(lines[:first]), titles, sample, numeric)


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(400)
    for encoding, order, zeros in (
        ("utf-16-le", codecs.BOM_UTF16_LE, head[1::2]),
        ("utf-16-be", codecs.BOM_UTF16_BE, head[::2]),
    ):
        if head.startswith(order) or zeros.count(0) > 0.8 * len(zeros) > 0:
            return encoding
    return "utf-8"


def _delimiter(lines: list[str]) -> str:
    tail = [line for line in lines[len(lines) // 2 :] if split(line, ",")][:100]

    def share(delimiter: str, holds: int) -> float:
        """Of the lines that it splits into at least so many cells, one of them a number."""
        rows = [split(line, delimiter) for line in tail]
        return sum(len(row) >= holds and any(map(cells.is_number, row)) for row in rows) / max(
            len(rows), 1
        )

    best = max(_DELIMITERS, key=lambda delimiter: round(share(delimiter, 2), 1))
    if share(best, 2) < 0.2:
        return ";" if any("," in line and '"' not in line for line in tail) else ","
    if best == "," and all(re.fullmatch(r"-?\d+(,\d+)?|\D*", line.strip()) for line in tail):
        above = list(itertools.takewhile(lambda line: not cells.is_number(line), lines))
        titles = [split(line, ",") for line in above if split(line, ",")]
        if not titles:
            raise InputError(
                f"a line like {tail[0].strip()!r} may be two columns, or one with a decimal comma. "
                "Add a first line with a title for each column"
            )
        return "," if len(titles[-1]) > 1 else ";"
    return best


def _is_data(row: list[str], width: int, numeric: tuple[int, ...]) -> bool:
    if len(row) != width:
        return False
    known = [row[index] for index in numeric if not cells.is_absent(row[index])]
    is_lost = (
        not known
        and any(cell.strip() for cell in row)
        and all(cells.is_absent(cell) or _CLOCK.search(cell) for cell in row)
    )
    return is_lost or (bool(known) and all(map(cells.is_number, known)))


def _is_spoilt_data(row: list[str], above: list[list[str]], width: int) -> bool:
    """Mostly numbers that are not channel numbers, or digits in every cell right under titles."""
    numbers = [cell.strip() for cell in row if cells.is_number(cell)]
    if len(row) != width or not numbers:
        return False
    if above and len(above[-1]) == width and all(re.search(r"\d", cell) for cell in row):
        return True
    are_labels = all(map(str.isdecimal, numbers)) and len(set(numbers)) == len(numbers)
    return len(numbers) > width / 2 and not are_labels


def _titles(above: list[list[str]], width: int) -> tuple[str, ...]:
    """From the last line above the rows, or from the last two if one of them has the units."""
    rows = [
        [text.decode(cell.encode("utf-8", "surrogateescape")).strip().strip("'") for cell in row]
        for row in above
        if any(cell.strip() for cell in row)
    ]
    if not rows or abs(len(rows[-1]) - width) > 1 or len(rows[-1]) == 1 < width - 1:
        return ()
    last = [*rows[-1], ""][:width]
    bare = [cell.strip("()[]") for cell in last]
    has_units = all(units.volts_per(cell) or cell.lower() in _OTHER_UNITS for cell in bare)
    if has_units and len(rows) > 1 and len(rows[-2]) == width:
        return tuple(
            f"{name} [{unit}]" if unit else name for name, unit in zip(rows[-2], bare, strict=True)
        )
    return tuple(last)
