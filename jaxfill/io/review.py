"""The table of marks that a person reviews. `docs/review.md` describes the format."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from jaxfill.core.errors import InputError, listing
from jaxfill.io import atomic, guards
from jaxfill.io.tables import cells
from jaxfill.io.tables.header import as_text
from jaxfill.io.text import decode_exactly

FORMAT_VERSION = 1
COLUMNS = ("recording", "channel", "onset", "duration", "cause", "evidence", "action")
REPAIR, KEEP = "repair", "keep"
ALL = "all"  # in place of a channel's name
ENDINGS = ("marks.tsv", "marks.csv")  # such a file in a study's folder is no recording

# Before a level, the title of a column. A title says who proposed the rows even if all are deleted.
_DETECT = "detect_"
_NEEDED = ("channel", "onset", "duration")
_SEPARATORS = {".tsv": "\t", ".csv": ","}
_IN_SECONDS = re.compile(r"[\s_]*[(\[]\s*(s|sec|seconds)\s*[)\]]$")
_ROW_IN_CELL = re.compile(r"[\r\n].*\d\s*[\t;,|]\s*(\d|inf)")  # after an open quote
_BLANK = ("", "n/a", "nan")

_Row = tuple[str, Mapping[str, str]]  # where it stands, and its cells by title


class Mark(NamedTuple):
    recording: str
    channel: str
    onset: float
    duration: float  # inf reaches the end
    cause: str
    action: str
    place: str  # for a message, as in "Line 7 of marks.tsv"

    def refused(self, why: str) -> InputError:
        return InputError(f"{self.place} cannot be used. {why}")


@dataclass(frozen=True)
class Marks:
    rows: Sequence[Mark]
    files: Sequence[Path] = ()  # which no output may replace
    are_annotations: bool = False
    detect: str = ""  # the level at which `inspect` proposed them, if that is known


def read(path: Path) -> Marks:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the marks in {path}: {error.strerror}.") from error
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook. Save its sheet of marks as .tsv or .csv.")
    text = decode_exactly(content).rstrip("\x1a")
    for separator in "\t;,|":
        with guards.library("csv"):
            lines = list(_lines(text, separator))
        for at, (_, row) in enumerate(lines):
            if set(_NEEDED) <= set(titles := [_title(cell) for cell in row]):
                rows = list(_rows(lines[at + 1 :], titles, path))
                return Marks(_marks(rows, separator == ";"), [path], detect=_level(titles, rows))
    raise InputError(
        f"{path} has no line with the titles {listing(_NEEDED)}. `jaxfill inspect --out` writes "
        "such a table."
    )


def from_frame(frame: Any) -> Marks:
    titles = [_title(str(title)) for title in frame.columns]
    if lacking := [title for title in _NEEDED if title not in titles]:
        raise InputError(f"The marks lack the column {listing(lacking)}.")
    _require_distinct(titles, "The marks have")

    def as_cell(value: Any, is_blank: bool) -> str:
        # A column of numbered channels turns to floats once it has held a blank.
        is_whole = isinstance(value, float) and value.is_integer()
        return "" if is_blank else str(int(value) if is_whole else value).strip()

    values = zip(frame.index, frame.to_numpy(object), frame.isna().to_numpy(), strict=True)
    rows = [
        (f"Row {label} of the marks", dict(zip(titles, map(as_cell, row, blank), strict=True)))
        for label, row, blank in values
    ]
    detect = frame.attrs.get("detect") or _level(titles, rows)
    return Marks(_marks(rows, has_semicolons=False), detect=detect)


def as_frame(rows: Iterable[Sequence[Any]], detect: str = "") -> Any:
    """Each row has the `COLUMNS`."""
    import pandas as pd

    types = {name: float if name in ("onset", "duration", "evidence") else str for name in COLUMNS}
    frame = pd.DataFrame(list(rows), columns=COLUMNS).astype(types)
    frame.attrs["detect"] = detect
    return frame


def check_output(path: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    if path.suffix.lower() not in _SEPARATORS:
        raise InputError(f"The marks are a table. End its name, {path.name}, in .tsv or .csv.")
    atomic.check([path], inputs, overwrite)


def write(path: Path, table: Any, inputs: Sequence[Path], overwrite: bool) -> None:
    page = io.StringIO()
    writer = csv.writer(page, delimiter=_SEPARATORS[path.suffix.lower()], lineterminator="\n")
    writer.writerow([*COLUMNS, "format_version", _DETECT + table.attrs["detect"]])
    for recording, channel, onset, duration, cause, evidence, action in table.to_numpy(object):
        # With six decimals, no spreadsheet can take the point for a separator of thousands unseen.
        numbers = f"{onset:.6f}", f"{duration:.6f}"
        strength = "n/a" if math.isnan(evidence) else f"{evidence:.1f}"
        names = map(as_text, (recording, channel))
        writer.writerow([*names, *numbers, cause, strength, action, FORMAT_VERSION, 1])
    with atomic.appearing_together(path, inputs, overwrite) as scratch:
        scratch.write_bytes(page.getvalue().encode(errors="surrogateescape"))


def _lines(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line on which it begins. A cell in quotes may hold several."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    number = 1
    for row in reader:
        yield number, [cell.strip() for cell in row]
        number = reader.line_num + 1


def _title(cell: str) -> str:
    return _IN_SECONDS.sub("", cell.strip().lower())


def _level(titles: Sequence[str], rows: Sequence[_Row]) -> str:
    """A table without the title, such as one that pandas has put together, has its evidence."""
    if named := [title.removeprefix(_DETECT) for title in titles if title.startswith(_DETECT)]:
        return named[0]
    judged = {row.get("cause") for _, row in rows if row.get("evidence", "")[:1].isdigit()}
    return "optspace" if "threshold" in judged else "artifacts" if judged else ""


def _require_distinct(titles: Sequence[str], subject: str) -> None:
    if twice := [title for title in COLUMNS if titles.count(title) > 1]:
        raise InputError(f"{subject} two columns {listing(twice)}. Keep one.")


def _rows(lines: Sequence[tuple[int, list[str]]], titles: list[str], path: Path) -> Iterator[_Row]:
    _require_distinct(titles, f"{path} has")
    for number, row in lines:
        place = f"Line {number} of {path}"
        # The quote keeps a spreadsheet from running a name as a formula.
        own = {title: cell.removeprefix("'") for title, cell in zip(titles, row, strict=False)}
        # A name may begin with # too, so a line with a time is a row.
        is_timed = any(_readings(own.get(title, "")) for title in ("onset", "duration"))
        is_hashed = row and row[0].startswith("#") and not cells.SPREADSHEET_ERROR.match(row[0])
        if any(_ROW_IN_CELL.search(cell) for cell in row):
            raise InputError(
                f"{place} has a quote that is not closed, and hides the rows after it."
            )
        if (is_hashed and not is_timed) or [_title(cell) for cell in row] == titles:
            continue
        if any(row[len(titles) :]):
            raise InputError(f"{place} has more cells than there are titles.")
        yield place, own


def _marks(rows: Sequence[_Row], has_semicolons: bool) -> list[Mark]:
    rows = [(place, row) for place, row in rows if any(row.get(title) for title in COLUMNS)]
    # Filling a column down counts up, so the least is the table's.
    versions = [int(v) for _, row in rows if (v := row.get("format_version", "")).isdecimal()]
    if min(versions, default=1) > FORMAT_VERSION:
        raise InputError(f"The marks have format version {min(versions)}. Upgrade jaxfill.")
    numbers = (row.get(key, "") for _, row in rows for key in ("onset", "duration", "evidence"))
    readings = [_readings(cell) for cell in numbers]
    used = {mark for each in readings if len(each) == 1 for mark in each}
    used = used or ({",", "."} if has_semicolons else {"."})
    marks = []
    for place, row in rows:
        try:
            marks.append(_mark(place, row, used))
        except InputError as error:
            raise InputError(f"{place} cannot be used. {error}") from None
    return marks


def _mark(place: str, row: Mapping[str, str], decimal_marks: set[str]) -> Mark:
    recording, cause, action, onset, duration = (
        "" if row.get(key, "").lower() in _BLANK else row[key]
        for key in ("recording", "cause", "action", "onset", "duration")
    )
    if not (channel := row.get("channel")):
        raise InputError(f"It names no channel. Write a channel's name, or `{ALL}`.")
    if (action := action.lower() or REPAIR) not in (REPAIR, KEEP):
        raise InputError(f"Its action is {action!r}. Write `{REPAIR}` or `{KEEP}`.")
    start = _seconds("onset", onset, decimal_marks)
    length = _seconds("duration", duration, decimal_marks)
    if not 0 <= start < math.inf:
        raise InputError(f"Its onset is {start:g}, and must be zero or more seconds.")
    if not length > 0:
        raise InputError(f"Its duration is {length:g}, and must be more than zero seconds.")
    return Mark(recording.replace("\\", "/"), channel, start, length, cause, action, place)


def _readings(cell: str) -> dict[str, float]:
    """By decimal mark."""
    values = {mark: cells.number(cell, mark) for mark in ".,"}
    return {mark: value for mark, value in values.items() if not math.isnan(value)}


def _seconds(title: str, cell: str, decimal_marks: set[str]) -> float:
    """`decimal_marks` are those that the table's other numbers prove."""
    readings = _readings(cell)
    if not readings:
        found = repr(cell) if cell else "blank"
        raise InputError(f"Its {title} is {found}, and must be a number of seconds.")
    if len(set(readings.values())) == 1:
        return next(iter(readings.values()))
    if decimal_marks == {own := "," if "," in cell else "."}:
        return readings[own]
    raise InputError(
        f"Its {title}, {cell}, may be {readings['.']:g} or {readings[',']:g} seconds. Write it "
        "with the table's decimal mark, and without a separator of thousands."
    )
