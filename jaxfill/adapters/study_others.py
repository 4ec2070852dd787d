"""The other recordings from which one recording of a study learns."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from jaxfill.adapters import other_inputs
from jaxfill.adapters.study_marks import StudyMarks
from jaxfill.core.errors import InputError
from jaxfill.core.recording import Recording
from jaxfill.engine.detect import marks as tables
from jaxfill.engine.fit import cohort
from jaxfill.engine.fit.model import Model
from jaxfill.engine.read import added, inputs
from jaxfill.io.bids import read as bids

_MOST_RUNS = 2


class Others:
    """`bads` and the marks hold for a recording of the study also where it teaches another.

    One from elsewhere may be of a person or a time with those channels good, and is used whole.
    """

    def __init__(
        self, source: Path, names: Sequence[Path], options: Mapping[str, Any], marks: StudyMarks
    ) -> None:
        self._source, self._names, self._options, self._marks = source, names, options, marks
        self._by_file = {(source / name).resolve(): name.as_posix() for name in names}

    def options(self, name: Path, recording: Recording, used: set[str]) -> dict[str, Any]:
        """`history` and `cohort` for `repair`. `used` gains the study's recordings among them."""

        def marking(other: Recording) -> Recording:
            if not (own := self._by_file.get(other.files[0].resolve())):
                return other
            used.add(own)
            other = tables.with_bads(other, self._options.get("bads", ()))
            if not (marks := self._marks.of(own)).rows:
                return other
            typed = inputs.prepare(other, None, self._options.get("kind"), None, None, None, ())
            return tables.with_marks(other, *tables.located(marks, typed))

        people = self._options.get("cohort")
        return {
            "history": [marking(past) for past in self._history(name, recording)],
            "cohort": cohort.Marked(people, marking) if people else None,
        }

    def _history(self, name: Path, recording: Recording) -> list[Recording]:
        """Those that the user names, or else the person's other runs in a BIDS data set."""
        options = self._options
        if given := options.get("history"):
            return other_inputs.open_history(given, recording, options.get("stream"))
        is_bids = (self._source / bids.DESCRIPTION).exists()
        if isinstance(options.get("method"), Model) or not is_bids:
            return []
        # The runs are compared by the kinds that the user states.
        bads = added.without(options.get("bads", ()), options.get("add"), recording.ch_names)
        present = inputs.prepare(recording, None, options.get("kind"), None, None, None, bads)
        found: list[Recording] = []
        for other in self._other_runs(name):
            try:
                found += inputs.prepare_history(self._source / other, present)
            except InputError:
                continue
            if len(found) == _MOST_RUNS:
                break
        return found

    def _other_runs(self, name: Path) -> list[Path]:
        """The nearest first, and before all those of the same session."""
        places = {run: at for at, run in enumerate(self._runs[_person(name)])}
        return sorted(
            places,
            key=lambda o: (o != name, o.parent != name.parent, abs(places[o] - places[name])),
        )[1:]

    @cached_property
    def _runs(self) -> dict[tuple[str, str | None], list[Path]]:
        runs = defaultdict(list)
        for name in self._names:
            runs[_person(name)].append(name)
        return runs


def _person(name: Path) -> tuple[str, str | None]:
    return bids.entities(name)["sub"], bids.modality(name)
