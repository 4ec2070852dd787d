"""A person's word on what is repaired: her table of marks, and the channels that she keeps."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import mne

from jaxfill.core import labels, montage, paths, spans
from jaxfill.core.errors import InputError, listing
from jaxfill.core.labels import REPAIRED_KINDS
from jaxfill.core.notes import Note
from jaxfill.core.recording import ADDED, Recording
from jaxfill.core.spans import Spans
from jaxfill.detect import REFERENCE, Findings, faults
from jaxfill.detect.causes import INVALID, MARKED, OVERRULED
from jaxfill.io import review as tables
from jaxfill.io.frames import is_frame
from jaxfill.io.mne import review as annotated
from jaxfill.io.review import ALL, REPAIR, Mark

_OVERSHOOT_SECONDS = 0.01  # past the end, as a spreadsheet's rounding leaves it


@dataclass(frozen=True)
class Marks:
    rows: Sequence[Mark]
    files: Sequence[Path] = ()  # which no output may replace
    are_annotations: bool = False


@dataclass(frozen=True)
class Review:
    """The marks of one recording, by channel index."""

    repaired: Mapping[int, Findings] = field(default_factory=dict)
    kept: Mapping[int, Spans] = field(default_factory=dict)


def opened(marks: Any, recording: Recording | None = None) -> Marks:
    if isinstance(marks, Marks):
        return marks
    if isinstance(marks, str | os.PathLike):
        return Marks(tables.read(path := paths.local(marks)), [path])
    if isinstance(marks, mne.io.BaseRaw):
        return Marks(annotated.of_raw(marks), are_annotations=True)
    if isinstance(marks, mne.Annotations):
        return Marks(annotated.of_annotations(marks, recording), are_annotations=True)
    if is_frame(marks) and marks.ndim == 2:
        return Marks(tables.from_frame(marks))
    raise InputError(
        "The marks must be a table's path, a DataFrame, or MNE-Python's Annotations or Raw, not "
        f"{type(marks).__name__}."
    )


def applied(marks: Any, recording: Recording) -> tuple[Recording, Review | None, Marks | None]:
    """The recording with the marks, and the rows that are its own."""
    if marks is None:
        return recording, None, None
    table = opened(marks, recording)
    own = replace(table, rows=of_one(table, recording.path))
    review = located(own, recording)
    return with_marks(recording, review), review, own


def of_one(marks: Marks, path: Path | None) -> list[Mark]:
    """The rows of the recording at `path`, from its own table or from a study's."""
    names = {row.recording for row in marks.rows} - {""}
    own, roots = next((row.recording for row in marks.rows if row.recording), ""), [""]
    if path is not None:
        ends = [f"/{plain(each.as_posix())}" for each in (path.absolute(), path.resolve())]
        own = max(
            (n for n in names for e in ends if e.endswith(f"/{plain(n)}")), key=len, default=""
        )
        roots = [end[1:].removesuffix(plain(own)) for end in ends]
    # A slip in one row's name must not pass for another recording of the study.
    others = {n for n in names if path and own and any(Path(r, n).exists() for r in roots)} - {own}
    for row in marks.rows:
        if row.recording not in (own, *others, ""):
            raise row.refused(
                f"It is of {row.recording}, and the recording is {path or 'no file'}. Give that "
                "one's rows, or drop the column `recording`."
            )
        if others and not row.recording:
            raise row.refused("It names no recording, and the table has several.")
    return [row for row in marks.rows if row.recording in (own, "")]


def plain(name: str) -> str:
    """macOS and spreadsheets may spell one accented letter in two ways."""
    return unicodedata.normalize("NFC", name).removeprefix("./")


def located(marks: Marks, recording: Recording) -> Review:
    parts: dict[tuple[str, int, str], list[Spans]] = defaultdict(list)
    picks: dict[str, list[int]] = {}
    for row in marks.rows:
        if row.channel not in picks:
            picks[row.channel] = channels_of(row, recording)
        for pick in picks[row.channel]:
            channel = recording.channels[pick]
            if channel.kind in REPAIRED_KINDS:
                parts[row.action, pick, _cause(row)].append(_samples(row, recording, pick))
            elif row.action == REPAIR and not marks.are_annotations:
                raise row.refused(
                    f"{channel.name} is of the kind {channel.kind}, which passes through. To have "
                    "it repaired, state its kind."
                )
    repaired: dict[int, Findings] = defaultdict(dict)
    kept: dict[int, Spans] = defaultdict(spans.as_spans)
    for (action, pick, cause), some in parts.items():
        if action == REPAIR:
            taken = spans.union(*repaired[pick].values())
            repaired[pick][cause] = spans.difference(spans.union(*some), taken)
        else:
            kept[pick] = spans.union(kept[pick], *some)
    for pick in set(kept) & set(repaired):
        kept[pick] = spans.difference(kept[pick], spans.union(*repaired[pick].values()))
    return Review(dict(repaired), dict(kept))


def channels_of(row: Mark, recording: Recording) -> list[int]:
    names = recording.ch_names[: recording.n_stored]
    if own := labels.matches(row.channel, names):
        if len({names[pick] for pick in own}) == 1:
            return own
    elif row.channel.lower() == ALL:
        return [p for p in range(len(names)) if recording.channels[p].kind in REPAIRED_KINDS]
    try:
        several = filter(None, map(str.strip, row.channel.split(",")))
        return [pick for name in several for pick in montage.channels_of(name, names)]
    except InputError as error:
        raise row.refused(str(error)) from None


def with_marks(recording: Recording, review: Review) -> Recording:
    marked = dict(recording.marked)
    for pick in {*review.repaired, *review.kept}:
        own = marked.get(pick, spans.as_spans())
        own = spans.difference(own, review.kept.get(pick, spans.as_spans()))
        marked[pick] = spans.union(own, *review.repaired.get(pick, {}).values())
    return replace(recording, marked=marked)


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


def level(detect: str, review: Review | None) -> str:
    """For the survey. Padding and a reference of zeros are no faults, and so have no row."""
    return "obvious" if review is not None and detect == "marked" else detect


def settled(
    recording: Recording, survey: Sequence[Findings], detect: str, review: Review | None
) -> tuple[list[Findings], list[Findings]]:
    """What no fill may draw on, and what is to be repaired and reported.

    They differ by the faults that a person has overruled. Those stay, but teach nothing.
    """
    is_final, review = level(detect, review) != detect, review or Review()
    distrusted, agreed = [], []
    for pick, (channel, found) in enumerate(zip(recording.channels, survey, strict=True)):
        detected = spans.union(*_detected(found).values())
        overruled = spans.intersection(detected, review.kept.get(pick, spans.as_spans()))
        overruled = detected if is_final else overruled
        found = _relabelled(found, review.repaired.get(pick, {}))
        if channel.is_kept:
            overruled = spans.union(*_detected(found).values())
        rest = {c: spans.difference(rows, overruled) for c, rows in _detected(found).items()}
        distrusted.append(found)
        agreed.append(_without_empty(found | rest | {OVERRULED: overruled}))
    return distrusted, agreed


def _detected(found: Findings) -> Findings:
    return {c: rows for c, rows in faults(found).items() if c not in (MARKED, INVALID, ADDED)}


def _relabelled(found: Findings, by_cause: Findings) -> Findings:
    """The survey took the rows for marked. A reference that has one is an electrode like any."""
    if not by_cause:
        return found
    found = {cause: rows for cause, rows in found.items() if cause != REFERENCE}
    found[MARKED] = spans.difference(found[MARKED], spans.union(*by_cause.values()))
    more = {cause: spans.union(rows, found.get(cause, rows)) for cause, rows in by_cause.items()}
    return _without_empty(found | more)


def notes_on(marks: Marks | None, recording: Recording) -> list[Note]:
    if marks is None:
        return []
    notes = [Note("no_marks", "The marks have no row for this recording.")] * (not marks.rows)
    drawn = {
        event.description
        for event in recording.events
        if event.is_bad and event.duration and not event.ch_names
    } - {annotated.EVERYWHERE}
    if marks.are_annotations and drawn:
        text = (
            f"The annotations {listing(sorted(drawn))} name no channel, so they are not repaired, "
            f"and go on rejecting trials. Call one {annotated.EVERYWHERE} to fill every channel."
        )
        notes.append(Note("unnamed_marks", text))
    return notes


def _cause(row: Mark) -> str:
    """One that names what is no fault would not be repaired."""
    is_fault = row.cause != ADDED and faults({row.cause: spans.as_spans()})
    return row.cause if row.cause and is_fault else f"{MARKED} {row.cause}".rstrip()


def _samples(row: Mark, recording: Recording, pick: int) -> Spans:
    channel, end = recording.channels[pick], row.onset + row.duration
    start, slack = round(row.onset * channel.sfreq), max(_OVERSHOOT_SECONDS, 1 / channel.sfreq)
    if not 0 <= start < channel.n_samples or recording.duration + slack < end < float("inf"):
        raise row.refused(
            f"It runs from {row.onset:g} s to {end:g} s, and the recording lasts "
            f"{recording.duration:g} s. Times are seconds from the first sample."
        )
    stop = min(round(min(end, recording.duration) * channel.sfreq), channel.n_samples)
    return spans.as_spans([start, max(stop, start + 1)])


def _without_empty(found: Findings) -> Findings:
    return {cause: rows for cause, rows in found.items() if len(rows)}
