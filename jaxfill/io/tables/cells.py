"""Numbers and times as people and spreadsheets write them."""

import contextlib
import re
from collections.abc import Iterable, Sequence

import numpy as np

from jaxfill.core.errors import InputError

# A spreadsheet's error values, in any language, begin like a comment.
SPREADSHEET_ERROR = re.compile(r"#(n/?[avdb]\b|[^\W\d][\w/¡]*[!?])", re.IGNORECASE)
_ABSENT = re.compile(
    r"|-+|[?.]|<?n/?a>?|nat|null|nil|none|undefined|missing|lost|invalid|no[ _]?data|"
    r"(leads?[ _-]?)?off|[+-]?([qs]?nan[qs]?(\(\w*\))?|1[.,]#(qnan|snan|ind|inf|io|j)\d*)|"
    + SPREADSHEET_ERROR.pattern
)
_NUMBER = re.compile(r"[+-]?(inf|infinity|(\d[\d.,' ]*|[.,]\d+)(e[+-]?\d+)?)")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}' ]\d{{3}})+(\{mark}\d*)?")
    for mark, other in ((".", ","), (",", "."))
}
TIME_OF_DAY = re.compile(r"(?:(\d{1,4}):)?(\d{1,2}):(\d\d?)(?!\d)(?:[.,:](\d+))?")
_PLAIN = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\N{NARROW NO-BREAK SPACE}": " "}
)
_APART = "\x01"  # between cells, in place of a delimiter that they may hold


def _bare(cell: str) -> str:
    return cell.translate(_PLAIN).strip().strip("\"'").strip().lower()


def is_absent(cell: str) -> bool:
    return bool(_ABSENT.fullmatch(_bare(cell)))


def is_number(cell: str) -> bool:
    return any(_value(_bare(cell), mark) is not None for mark in ".,") and not is_absent(cell)


def _value(cell: str, mark: str) -> float | None:
    if _ABSENT.fullmatch(cell):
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


def numbers(cells: Sequence[str], mark: str) -> tuple[np.ndarray, set[str]]:
    """The values, and the words: cells that are neither a number nor a known sign of a loss."""
    if mark == ".":
        with contextlib.suppress(ValueError):
            return np.array(cells, float), set()
    values = {cell: _value(_bare(cell), mark) for cell in set(cells)}
    words = {cell for cell, value in values.items() if value is None}
    return np.array([values[cell] for cell in cells], float), words


def plain_numbers(
    rows: Sequence[Sequence[str]], columns: Sequence[int], mark: str
) -> dict[int, np.ndarray]:
    """By column, if all their cells are empty or plain numbers, which NumPy reads far faster."""
    text = _APART + f"{_APART}\n{_APART}".join(map(_APART.join, rows)) + _APART
    if not columns or text.count(_APART) != sum(map(len, rows)) + len(rows):
        return {}
    if mark == ",":
        text = text.replace(".", "?").replace(",", ".")
    for _ in range(2):  # one pass fills every other cell of a run
        text = text.replace(2 * _APART, f"{_APART}nan{_APART}")
    try:
        places, lines = [column + 1 for column in columns], text.split("\n")
        values = np.loadtxt(lines, comments=None, delimiter=_APART, usecols=places, ndmin=2)
    except ValueError:
        return {}
    return dict(zip(columns, values.T, strict=True))


def number(cell: str, mark: str) -> float:
    value = _value(_bare(cell), mark)
    return np.nan if value is None else value


def time_of_day(cell: str) -> float:
    """In seconds, by its digits alone. NaN if the cell has none."""
    if not (found := TIME_OF_DAY.search(cell)):
        return np.nan
    return 3600 * int(found[1] or 0) + 60 * int(found[2]) + float(f"{found[3]}.{found[4] or 0}")


def seconds(cells: Sequence[str]) -> np.ndarray:
    """Of dates with times, since 1970, or of times alone. NaN for any other text."""
    import pandas as pd

    def since_1970(texts: list[str], **options: object) -> np.ndarray:
        plain = [text if text.isascii() else "" for text in texts]
        moments = pd.to_datetime(plain, utc=True, errors="coerce", **options).tz_localize(None)
        since = moments.to_numpy("datetime64[us]") - np.datetime64(0, "us")
        return np.asarray(since / np.timedelta64(1, "s"))

    bare = [cell.strip(" '\"[]") for cell in cells]
    if re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.|$)", next(filter(None, bare), "")):
        return since_1970(bare, format="ISO8601")
    values, days = np.full(len(bare), np.nan), {"": 0.0}
    for row, text in enumerate(bare):
        if not (found := TIME_OF_DAY.search(text)):
            continue
        second, rest = time_of_day(text), text[found.end() :].strip().lower()
        if rest.startswith(("am", "pm")):
            second = second % 43200 + 43200 * rest.startswith("pm")
        if (day := text[: found.start()].strip(" T,_-")) not in days:
            is_day_first = bool(re.match(r"\d\d?\.", day))
            days[day] = np.nan_to_num(since_1970([day], format="mixed", dayfirst=is_day_first)[0])
        values[row] = days[day] + second
    return values


def decimals(cells: Iterable[str], mark: str) -> int | None:
    """The most digits behind the mark. None where exponents are written."""
    known = [_bare(cell) for cell in cells if is_number(cell)]
    if not known or any("e" in cell for cell in known):
        return None
    return max(len(cell.partition(mark)[2]) for cell in known)


def joined(texts: Sequence[str], delimiter: str) -> str:
    """A line of cells, with quotes where they are needed."""
    line = delimiter.join(texts)
    if '"' not in line and line.count(delimiter) < len(texts):
        return line
    return delimiter.join(
        '"' + text.replace('"', '""') + '"' if delimiter in text or '"' in text else text
        for text in texts
    )
