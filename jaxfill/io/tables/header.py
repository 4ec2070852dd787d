"""What the lines above a table's rows say: titles, units, and facts such as the rate."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime

from jaxfill.core import labels
from jaxfill.io import text, units
from jaxfill.io.tables import cells

_TIME = re.compile(r"time|elapsed|date|^(t|ts|s|sec|secs|seconds|ms|millis\w*|zeit|temps|tiempo)$")
_COUNTER = re.compile(
    r"^(sample|packet|package|frame|row)s?[ _]?(index|number|num|no|count|counter|id|#)?$|"
    r"^(n?seq\w*|(\w+[ ._])?counter|index|idx|n|unnamed: 0)$"
)
_RATE = re.compile(
    r"(?:\b(?:sampl(?:e|ing)[ _]?(?:rate|freq[a-z]*)|s?rate(?=.*hz)(?<!\w rate)|srate|sfreq|fs|"
    r"(?:abtast|mess)(?:rate|frequenz))|\bsampling(?=\s*[:=]))"
    r"\W*(?:hz\W*)?(?:eeg_)?(\d{1,7}(?:[.,]\d+(?=\s*(?:k?hz|hertz))|\.\d+)?)\s*(k?)"
)
# Whatever the language of the key, a watch spells out the unit of its rate.
_HERTZ = re.compile(
    r"[,;:\t]\W*(\d{1,7}(?:[.,]\d+)?)\s*(?:hertz|her[cz]\w*|герц|гц|ヘルツ|赫|헤르츠)"
)
_PAIR = re.compile(r"[#%\s]*\"?([^,;:=\t\"]+)\"?\s*[,;:=\t]\s*\"?([^\"]*?)\"?[,;\s]*")
_UNIT_KEY = re.compile(r"unit\w*|unid\w+|einheit|eenheid|enhe[dt]|[^a-z]+")
_LEAD = re.compile(r"(?<![A-Za-z])I{1,3}(?![A-Za-z])")
_START = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)? ?[+-]\d\d:?\d\d")
_FORMULA = ("=", "+", "-", "@")


@dataclass
class Facts:
    sfreq: float | None = None
    unit: str = ""  # of the signals
    lead: str = ""  # of an ECG in one column
    start_time: datetime | None = None
    labels: list[str] = field(default_factory=list)  # titles, where a field lists them
    lines: set[int] = field(default_factory=set)  # that state a fact, and so hold no titles


def facts(lines: Sequence[str]) -> Facts:
    found, previous = Facts(), ""
    for at, line in enumerate(text.normalised(line[:4000]) for line in lines):
        if rate := _RATE.search(line.lower()) or _HERTZ.search(line.lower()):
            value = float(re.sub(r"^(\d\d?),(\d00)$", r"\1\2", rate[1]).replace(",", "."))
            found.sfreq = found.sfreq or value * (1000 if rate.groups()[-1] == "k" else 1) or None
            found.lines.add(at)
        if listed := re.search(r"\blabels:([^,]+)", line):
            found.labels = listed[1].split()
        if start := _START.search(line):
            with contextlib.suppress(ValueError):
                found.start_time = datetime.fromisoformat(re.sub(r" (?=[+-])", "", start[0]))
        pair = _PAIR.fullmatch(line) if len(line) < 100 else None
        key, said = (pair[1].strip().lower(), pair[2]) if pair else ("", "")
        lead = _LEAD.search(previous)
        if units.volts_per(said) and (_UNIT_KEY.fullmatch(key) or (lead and found.sfreq)):
            found.unit, found.lead = said, f"Lead {lead[0]}" if lead else found.lead
            found.lines.add(at)
        elif key == "lead" and (lead := _LEAD.search(said)):
            found.lead = f"Lead {lead[0]}"
            found.lines.add(at)
        previous = said
    return found


def titles(
    above: list[list[str]], comment: list[str], known: Facts, body: list[list[str]], width: int
) -> tuple[str, ...]:
    """One for each column, with its unit in brackets. `comment` is the last line, uncommented."""
    if len(known.labels) >= max(width - 1, 2) and not any(above):
        return tuple(known.labels)
    rows = [[_title(cell) for cell in row] for row in above if "".join(row).strip()]
    last = [_title(cell) for cell in comment]
    # Fields such as `sampling:128` may share the line of the titles.
    last = last if len(last) == width else [cell for cell in last if ":" not in cell]
    names = [name_and_unit(cell)[0] for cell in last]
    has_known_name = any(is_clock(name) or labels.kind_of(name) for name in names)
    if has_known_name and len(last) == width and not any(map(cells.is_number, last)):
        rows += [last] * (rows[-1:] != [last] and not any(":" in cell for cell in last))
    if not rows:
        return ()
    if named := _with_units(rows, width):
        return named
    row = _trimmed(rows[-1], width)
    if len(row) < width - 1 - width // 4 or len(row) == 1 < width - 1:
        return ()
    if len(row) > width + 1 and not has_known_name:
        return ()
    numbered = [each[0].strip() for each in body[:3]] == ["1", "2", "3"]
    if len(row) == width - 1 and numbered and not (is_clock(names[0] if names else "")):
        return tuple(row if is_counter(row[0]) else ["", *row])  # R gives row names no title
    return tuple(row)


def _with_units(rows: list[list[str]], width: int) -> tuple[str, ...]:
    """The titles, if the last row has the units. The names are in the most varied row above it."""
    bare = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell).rstrip("*") for cell in rows[-1]]
    named = [row for row in rows[-4:-1] if len(_trimmed(row, width)) in (len(bare), width)]
    stated = [cell for cell in bare if cell]
    if not named or sum(map(units.is_unit, stated)) <= len(stated) / 2:
        return ()
    names = _trimmed(max(reversed(named), key=lambda row: len(set(row))), width)
    return tuple(
        f"{name} [{unit}]" if unit.strip("-") else name
        for name, unit in zip(names, [*bare, *[""] * len(names)], strict=False)
    )


def _trimmed(row: list[str], width: int) -> list[str]:
    return row[: max(width, *(at + 1 for at, cell in enumerate(row) if cell), 0)]


def _title(cell: str) -> str:
    title = text.normalised(cell).strip()
    if title.startswith("'") and title[1:].lstrip().startswith(_FORMULA):
        return title[1:]
    return title[1:-1] if len(title) > 1 and title[0] == title[-1] == "'" else title


def as_text(title: str) -> str:
    """A title that no spreadsheet takes for a formula. The reader removes the apostrophe."""
    title = " ".join(title.splitlines()).strip()
    return f"'{title}" if text.normalised(title).startswith(_FORMULA) else title


def is_clock(name: str) -> bool:
    return bool(_TIME.search(name.lower()))


def is_counter(name: str) -> bool:
    return bool(_COUNTER.search(name.lower()))


def name_and_unit(title: str) -> tuple[str, str]:
    """Round brackets may also hold a part of the name, as in `EEG (left)`."""
    found = re.fullmatch(
        r"(.+?)\s*(?:\[(?!\d+\])([^][]*)\]|\((.*)\)|[_ ]((?i:[munμµ]v|[mun]?s)))", title[:300]
    )
    if not found or (found[3] is not None and not units.is_unit(found[3])):
        return title, ""
    return found[1], found[2] or found[3] or found[4] or ""
