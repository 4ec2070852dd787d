"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from jaxfill.core.errors import InputError

SPREADSHEET_ERRORS = ("#n/a", "#num!", "#div/0!", "#value!", "#ref!", "#name?", "#null!")
_ABSENT = {"", "na", "n/a", "nan", "-nan", "null", "none", "-", "--", "?", ".", *SPREADSHEET_ERRORS}
_NUMBER = re.compile(r"[+-]?(inf|infinity|(\d[\d.,' ]*|[.,]\d+)(e[+-]?\d+)?)")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}' ]\d{{3}})+(\{mark}\d*)?")
    for mark, other in ((".", ","), (",", "."))
}
_PLAIN = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\N{NARROW NO-BREAK SPACE}": " "}
)


def _bare(cell: str) -> str:
    return cell.translate(_PLAIN).strip().strip("\"'").strip().lower()


def is_absent(cell: str) -> bool:
    return _bare(cell) in _ABSENT


def is_number(cell: str) -> bool:
    return any(_value(_bare(cell), mark) is not None for mark in ".,") and not is_absent(cell)


def _value(cell: str, mark: str) -> float | None:
    if cell in _ABSENT:
        return np.nan
    if not _NUMBER.fullmatch(cell):
        return None
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^\d+\-{mark}]", "", cell)
    try:
        return None if mark == "," and "." in cell else float(cell.replace(mark, "."))
    except ValueError:
        return None


def decimal_mark(cells: Iterable[str]) -> str:
    """Some number that reads only one way settles it. `1,234` alone does not."""
    unsettled = ""
    for cell in map(_bare, cells):
        readable = [mark for mark in ".," if _value(cell, mark) is not None]
        if len(readable) == 1:
            return readable[0]
        unsettled = unsettled or (cell if "," in cell else "")
    if unsettled:
        raise InputError(
            f"the comma in {unsettled!r} may mark decimals or thousands. Save the table with "
            "decimal points and without thousands separators"
        )
    return "."


def numbers(cells: Sequence[str], mark: str, lines: Sequence[int]) -> np.ndarray:
    try:
        if mark == ".":
            return np.array(cells, float)
    except ValueError:
        pass
    values = [_value(_bare(cell), mark) for cell in cells]
    if None in values:
        at = values.index(None)
        raise InputError(f"line {lines[at]} has {cells[at].strip()!r} where a number or NA belongs")
    return np.array(values, float)


def decimals(cells: Iterable[str], mark: str) -> int | None:
    """The most digits behind the mark. None where exponents are written."""
    known = [_bare(cell) for cell in cells if is_number(cell)]
    if not known or any("e" in cell for cell in known):
        return None
    return max(len(cell.partition(mark)[2]) for cell in known)
