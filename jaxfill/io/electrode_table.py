"""A table of electrode positions, as BIDS or a spreadsheet writes it."""

import csv
import math
from pathlib import Path

from jaxfill.core.errors import InputError
from jaxfill.io import guards
from jaxfill.io.text import decode

SUFFIXES = (".tsv", ".csv")

_NAME_COLUMNS = ("name", "label", "ch_name", "channel", "electrode")
_UNKNOWN = ("", "n/a", "na", "nan")


def read(path: Path) -> dict[str, list[float]]:
    """Positions by name, from the columns `name`, `x`, `y` and `z`; NaN where unknown."""
    lines = decode(path.read_bytes()).splitlines()
    for delimiter in "\t;,":
        with guards.library("csv"):
            rows = list(csv.reader(lines, delimiter=delimiter))
        rows = [[cell.strip() for cell in row] for row in rows]
        for at, row in enumerate(rows):
            titles = [cell.lower() for cell in row]
            names = [title for title in _NAME_COLUMNS if title in titles]
            if names and {"x", "y", "z"} <= set(titles):
                columns = [titles.index(title) for title in (names[0], "x", "y", "z")]
                return _places(rows[at + 1 :], columns, first_line=at + 2)
    raise InputError("no line has the column titles name, x, y and z")


def _places(rows: list[list[str]], columns: list[int], first_line: int) -> dict[str, list[float]]:
    places: dict[str, list[float]] = {}
    for line, row in enumerate(rows, first_line):
        name, *cells = (row[column] if column < len(row) else "" for column in columns)
        if name in places:
            raise InputError(f"line {line} names {name!r} a second time")
        if name:
            places[name] = [_number(cell, line) for cell in cells]
    return places


def _number(cell: str, line: int) -> float:
    try:
        # No coordinate needs a thousands separator, so a comma is a decimal mark.
        return math.nan if cell.lower() in _UNKNOWN else float(cell.replace(",", "."))
    except ValueError:
        raise InputError(f"line {line} has {cell!r} where a number or n/a belongs") from None
