"""One table of marks, dealt out to the recordings of a study."""

import difflib
import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jaxfill.engine.detect.marks import plain
from jaxfill.io.review import Mark, Marks


class StudyMarks:
    def __init__(self, marks: Marks, names: Sequence[Path]) -> None:
        """Refuses a row of no recording in `names`, before any work is done."""
        self._marks = marks
        self._rows: dict[str, list[Mark]] = {plain(name.as_posix()): [] for name in names}
        self._by_ending: dict[str, list[str]] = {}
        for name in self._rows:
            parts = name.split("/")
            for first in range(1, len(parts) + 1):
                self._by_ending.setdefault("/".join(parts[first:]), []).append(name)
        for row in marks.rows:
            self._rows[self._owner(row)].append(row._replace(recording=""))

    def of(self, name: str) -> Marks:
        return replace(self._marks, rows=self._rows.get(plain(name), []))

    def digest(self, name: str) -> str:
        """The same after the table was sorted, or saved with other digits or separators."""
        rows = {
            (row.channel, f"{row.onset:.6f}", f"{row.duration:.6f}", row.cause, row.action)
            for row in self.of(name).rows
        }
        return hashlib.sha256(repr(sorted(rows)).encode()).hexdigest()[:16]

    def _owner(self, row: Mark) -> str:
        if (name := plain(row.recording)) in self._rows:
            return name
        fitting = self._by_ending.get(name, [])
        if len(fitting) == 1:
            return fitting[0]
        if not name:
            raise row.refused("It names no recording, and the study has several.")
        near = fitting or difflib.get_close_matches(name, self._rows, n=1)
        hint = f" Did you mean {near[0]}?" if near else ""
        raise row.refused(f"The study has no recording {name}.{hint}")
