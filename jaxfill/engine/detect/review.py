"""A person's word on what is repaired, set against the detector's."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from jaxfill.core import montage, spans
from jaxfill.core.errors import InputError, listing
from jaxfill.core.notes import Note
from jaxfill.core.recording import ADDED, Recording
from jaxfill.detect import LEVELS, REFERENCE, SUSPECT, Findings, faults
from jaxfill.detect.causes import INVALID, MARKED, OVERRULED
from jaxfill.engine.detect import marks as tables
from jaxfill.engine.detect.marks import covered, layered
from jaxfill.io.mne import review as annotated
from jaxfill.io.review import REPAIR, Marks

Survey = Callable[[Recording, str], list[Findings]]

_STATED = (MARKED, INVALID, ADDED)  # no detector judged these
_COUNTS = ("proposed", "overruled", "shortened", "added", "unreviewed")


class Settled(NamedTuple):
    """The first two differ by the faults that a person has overruled, which teach nothing."""

    distrusted: list[Findings]  # what no fill may draw on
    findings: list[Findings]  # what is repaired and reported
    settings: dict[str, Any]  # for the summary
    notes: list[Note]


def chosen(detect: str | None, marks: Any) -> str:
    return ("obvious" if marks is None else "marked") if detect is None else detect


class Review:
    """One recording with the user's marks, if there are any."""

    def __init__(self, recording: Recording, marks: Any, detect: str) -> None:
        self._is_given, self._detect, self._unmarked = marks is not None, detect, recording
        table = tables.opened(marks, recording) if self._is_given else Marks([])
        self.marks, self._others = tables.of_one(table, recording.path)
        self._repaired, self._kept = tables.located(self.marks, recording)
        self.recording = tables.with_marks(recording, self._repaired, self._kept)
        # Padding and a reference of zeros are no faults, so no row tells of them.
        self.level = "obvious" if self._is_given and detect == "marked" else detect
        self._proposer = table.detect if table.detect in LEVELS[1:] else None

    def marking(self, other: Recording) -> Recording:
        """Another recording with its own rows of a study's table."""
        marks = other.path and self._others.get(other.path.resolve())
        return tables.with_marks(other, *tables.located(marks, other)) if marks else other

    def settled(self, survey: Survey) -> Settled:
        # Blanking the table's rows would make the same detector find others, which nobody has seen.
        is_repeated = self._proposer == self._detect
        findings = survey(self.recording, "obvious" if is_repeated else self.level)
        distrusted, spared, counts = list(findings), [], Counter[str]()
        unreviewed: dict[str, float] = {}
        for pick, offered in enumerate(self._proposals(survey)):
            channel, found = self.recording.channels[pick], findings[pick]
            if not (self._is_given or channel.is_kept):
                continue
            rows, kept = self._repaired.get(pick, {}), self._kept.get(pick, {})
            marked = layered(rows.items(), covered(kept)).items()
            stated = [(cause, found[cause]) for cause in _STATED if cause in found]
            detected = [
                *_detected(found).items(),
                *_detected(offered if is_repeated else {}).items(),
            ]
            others = {c: own for c, own in offered.items() if c in SUSPECT} | _no_faults(found)
            if marked:  # a reference that has a row is an electrode like any
                others.pop(REFERENCE, None)
            every = layered([*marked, *stated, *detected])
            distrusted[pick] = every | others

            agreed = layered([*marked, *stated])
            if channel.is_kept:
                agreed = {cause: own for cause, own in agreed.items() if cause in _STATED}
            elif self.level == self._detect:
                more = layered(detected, spans.union(covered(agreed), covered(kept)))
                counts["unreviewed"] += sum(map(len, more.values()))
                unreviewed |= {channel.name: spans.total(covered(more)) / channel.sfreq}
                agreed = layered([*agreed.items(), *more.items()])
            gaps = covered(agreed)
            overruled = layered([*_detected(offered).items(), *_detected(every).items()], gaps)
            findings[pick] = (
                agreed | others | ({OVERRULED: covered(overruled)} if overruled else {})
            )
            spared += [
                {"channel": pick, "onset": a, "duration": b - a, "cause": cause}
                for cause, own in layered([*kept.items(), *overruled.items()], gaps).items()
                for a, b in (own / channel.sfreq).tolist()
            ]
            if not channel.is_kept:
                counts.update(_compared(offered, dict(marked), gaps))
        review = {"detect": self._proposer} | {key: counts[key] for key in _COUNTS}
        settings = {
            "detect": self._detect,
            "marks": len(self.marks.rows) if self._is_given else None,
            "review": review if self._is_given else None,
            "keep": [channel.name for channel in self.recording.channels if channel.is_kept],
            "spared": spared,
        }
        notes = self._notes(unreviewed) if self._is_given else []
        return Settled(distrusted, findings, settings, notes)

    def _proposals(self, survey: Survey) -> list[Findings]:
        """What `inspect` found. A deleted row is known only by finding it again."""
        if not self._proposer:
            return [{} for _ in self.recording.channels]
        # These rows are the `bads` and the mask that `inspect` was given.
        told = [row._replace(action=REPAIR) for row in self.marks.rows if row.cause == MARKED]
        located = tables.located(replace(self.marks, rows=told), self._unmarked)
        return survey(tables.with_marks(self._unmarked, *located), self._proposer)

    def _notes(self, unreviewed: dict[str, float]) -> list[Note]:
        notes = {} if self.marks.rows else {"no_marks": "The marks have no row for this recording."}
        if names := [name for name, seconds in unreviewed.items() if seconds]:
            notes["unreviewed"] = (
                f"Beyond the marks, the detector found {sum(unreviewed.values()):.4g} s in "
                f"{listing(names)}, and they count as gaps though nobody reviewed them. To spare "
                "them, leave out `detect`, or give them rows with the action `keep`."
            )
        if both := [
            self.recording.channels[pick].name
            for pick, kept in self._kept.items()
            if len(spans.intersection(covered(kept), covered(self._repaired.get(pick, {}))))
        ]:
            notes["overlapping_marks"] = (
                f"In {listing(both)}, rows to keep overlap rows to repair. Those samples were kept."
            )
        drawn = {event.description for event in self.recording.events if event.rejects_all}
        drawn -= {annotated.EVERYWHERE}
        if self.marks.are_annotations and drawn:
            notes["unnamed_marks"] = (
                f"The annotations {listing(sorted(drawn))} name no channel, so they are not "
                f"repaired, and go on rejecting trials. Call one {annotated.EVERYWHERE} to fill "
                "every channel."
            )
        return list(map(Note._make, notes.items()))


def with_kept(recording: Recording, keep: str | Sequence[str] | None, bads: Any) -> Recording:
    def picks(names: Any) -> set[int]:
        names = [names] if isinstance(names, str) else map(str, () if names is None else names)
        return {pick for name in names for pick in montage.channels_of(name, recording.ch_names)}

    if not (kept := picks(keep)):
        return recording
    if both := sorted(kept & {*picks(bads), *range(recording.n_stored, len(recording.channels))}):
        raise InputError(
            f"{listing(recording.ch_names[pick] for pick in both)} is to be kept, and also to be "
            "filled. Name it in `keep`, or in `bads` or `add`."
        )
    channels = (replace(c, is_kept=pick in kept) for pick, c in enumerate(recording.channels))
    return replace(recording, channels=tuple(channels))


def _detected(found: Findings) -> Findings:
    return {cause: rows for cause, rows in faults(found).items() if cause not in _STATED}


def _no_faults(found: Findings) -> Findings:
    return {cause: rows for cause, rows in found.items() if not faults({cause: rows})}


def _compared(offered: Findings, marked: Findings, gaps: spans.Spans) -> Counter[str]:
    """What became of the detector's marks in one channel, and how many the user has added."""
    counts, known = Counter[str](), covered(faults(offered))
    for rows in _detected(offered).values():
        shares = spans.overlaps(gaps, rows) / spans.lengths(rows)
        counts["proposed"] += len(rows)
        counts["overruled"] += int((shares == 0).sum())
        counts["shortened"] += int(((shares > 0) & (shares < 1)).sum())
    counts["added"] = int((spans.overlaps(known, covered(marked)) == 0).sum())
    return counts
