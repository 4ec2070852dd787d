"""One table of marks, dealt out to the recordings of a study."""

import difflib
import hashlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jaxfill.core.recording import Recording
from jaxfill.engine.detect import review
from jaxfill.engine.detect.review import Marks
from jaxfill.engine.read import inputs
from jaxfill.io.review import Mark


class StudyMarks:
    def __init__(self, marks: Marks, names: Sequence[Path]) -> None:
        """Refuses a row of no recording in `names`, before any work is done."""
        self._marks = marks
        self._rows: dict[str, list[Mark]] = {review.plain(name.as_posix()): [] for name in names}
        for row in marks.rows:
            self._rows[self._owner(row)].append(row._replace(recording=""))

    def of(self, name: str) -> Marks:
        return replace(self._marks, rows=self._rows.get(review.plain(name), []))

    def digest(self, name: str) -> str:
        """The same after the table was sorted, or saved with other digits or separators."""
        rows = {
            (row.channel, f"{row.onset:.6f}", f"{row.duration:.6f}", row.cause, row.action)
            for row in self.of(name).rows
        }
        return hashlib.sha256(repr(sorted(rows)).encode()).hexdigest()[:16]

    def applied(self, name: str, past: Recording, kind: inputs.Kind) -> Recording:
        """What is marked in one recording teaches no other that takes it as its history."""
        if not (marks := self.of(name)).rows:
            return past
        typed = inputs.prepare(past, None, kind, None, None, None, ())
        return review.with_marks(past, review.located(marks, typed))

    def _owner(self, row: Mark) -> str:
        if (name := review.plain(row.recording)) in self._rows:
            return name
        fitting = [own for own in self._rows if not name or own.endswith(f"/{name}")]
        if len(fitting) == 1:
            return fitting[0]
        if not name:
            raise row.refused("It names no recording, and the study has several.")
        near = fitting or difflib.get_close_matches(name, self._rows, n=1)
        hint = f" Did you mean {near[0]}?" if near else ""
        raise row.refused(f"The study has no recording {name}.{hint}")
