"""The tables of BIDS. Cells keep their text, quotes included, since readers differ on those."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from jaxfill.core.errors import InputError
from jaxfill.io import text

NA = "n/a"

_CELL = re.compile(r'(?:^|\t)("[^"]*"(?=\t|$)|[^\t]*)')
# Tables that were made by hand often have these in capitals.
_KNOWN = "name type units status status_description onset duration trial_type channel"

Row = dict[str, str]


@dataclass
class Table:
    titles: list[str]
    rows: list[Row]

    def add_column(self, title: str, value: str = NA) -> None:
        if title not in self.titles:
            self.titles.append(title)
            for row in self.rows:
                row[title] = value

    def render(self) -> str:
        lines = [self.titles, *([row.get(t) or NA for t in self.titles] for row in self.rows)]
        return "".join("\t".join(cells) + "\n" for cells in lines)


def read(path: Path) -> Table:
    lines = filter(str.strip, re.split(r"[\r\n]+", text.decode_exactly(path.read_bytes())))
    titles = [plain(title) for title in _CELL.findall(next(lines, "").rstrip())]
    titles = [title.lower() if title.lower() in _KNOWN.split() else title for title in titles]
    if twice := [title for title, count in Counter(titles).items() if title and count > 1]:
        raise InputError(f"it has two columns named `{twice[0]}`")
    rows = []
    for line in lines:
        cells = _CELL.findall(line.rstrip("\t"))
        # A tab within the last cell's text starts no further column.
        cells = [*cells[: len(titles) - 1], " ".join(cells[len(titles) - 1 :])]
        rows.append(
            dict.fromkeys(titles, NA) | {t: c or NA for t, c in zip(titles, cells, strict=False)}
        )
    return Table([title for title in titles if title], rows)


def plain(cell: str) -> str:
    """What a cell says, without the quotes and spaces around it."""
    cell = cell.strip()
    is_quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"').strip() if is_quoted else cell


def as_cell(value: str) -> str:
    return re.sub(r"[\t\r\n]+", " ", value) or NA
