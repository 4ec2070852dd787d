"""A table of marks: opening it, and finding each row's recording, channels and samples."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from jaxfill.core import labels, montage, paths, spans
from jaxfill.core.errors import InputError
from jaxfill.core.labels import REPAIRED_KINDS
from jaxfill.core.recording import ADDED, Recording
from jaxfill.core.spans import Spans
from jaxfill.detect import Findings, faults
from jaxfill.detect.causes import MARKED
from jaxfill.io import review as tables
from jaxfill.io.frames import is_frame
from jaxfill.io.mne import review as annotated
from jaxfill.io.review import ALL, KEEP, REPAIR, Mark, Marks

_OVERSHOOT_SECONDS = 0.01  # past the end, as a spreadsheet's rounding leaves it

Located = dict[int, Findings]  # by channel index


def opened(marks: Any, recording: Recording | None = None) -> Marks:
    if isinstance(marks, Marks):
        return marks
    if isinstance(marks, str | os.PathLike):
        return tables.read(paths.local(marks))
    if isinstance(marks, mne.io.BaseRaw):
        return Marks(annotated.of_raw(marks), are_annotations=True)
    if isinstance(marks, mne.Annotations):
        return Marks(annotated.of_annotations(marks, recording), are_annotations=True)
    if is_frame(marks) and marks.ndim == 2:
        return tables.from_frame(marks)
    raise InputError(
        "The marks must be a table's path, a DataFrame, or MNE-Python's Annotations or Raw, not "
        f"{type(marks).__name__}."
    )


def of_one(marks: Marks, path: Path | None) -> tuple[Marks, dict[Path, Marks]]:
    """The rows of the recording at `path`, and by file those of the others in a study's table."""
    by_name: dict[str, list[Mark]] = defaultdict(list)
    for row in marks.rows:
        by_name[row.recording].append(row)
    names = [name for name in by_name if name]
    own, files = next(iter(names), ""), {}
    if path is not None:
        ends = [f"/{plain(each.as_posix())}" for each in (path.absolute(), path.resolve())]
        own = max(
            (n for n in names for e in ends if e.endswith(f"/{plain(n)}")), key=len, default=""
        )
        # A slip in one row's name must not pass for another recording of the study.
        roots = [end[1:].removesuffix(plain(own)) for end in ends if own]
        files = {n: f for n in names if n != own for r in roots if (f := Path(r, n)).exists()}
    for name, (row, *_) in by_name.items():
        if name and name != own and name not in files:
            raise row.refused(
                f"It is of {name}, and the recording is {path or 'no file'}. Give that one's rows, "
                "or drop the column `recording`."
            )
        if files and not name:
            raise row.refused("It names no recording, and the table has several.")
    others = {file.resolve(): replace(marks, rows=by_name[name]) for name, file in files.items()}
    return replace(marks, rows=[row for row in marks.rows if row.recording in (own, "")]), others


def plain(name: str) -> str:
    """macOS and spreadsheets may spell one accented letter in two ways."""
    return unicodedata.normalize("NFC", name).removeprefix("./")


def located(marks: Marks, recording: Recording) -> tuple[Located, Located]:
    """What the rows repair, and what they keep. The two may overlap."""
    parts: dict[str, dict[int, list[tuple[str, Spans]]]] = {REPAIR: {}, KEEP: {}}
    picks: dict[str, list[int]] = {}
    for row in marks.rows:
        if row.channel not in picks:
            picks[row.channel] = channels_of(row, recording)
        for pick in picks[row.channel]:
            channel = recording.channels[pick]
            if channel.kind in REPAIRED_KINDS:
                part = _cause(row), _samples(row, recording, pick)
                parts[row.action].setdefault(pick, []).append(part)
            elif row.action == REPAIR and not marks.are_annotations:
                raise row.refused(
                    f"{channel.name} is of the kind {channel.kind}, which passes through. To have "
                    "it repaired, state its kind."
                )
    repaired, kept = ({pick: layered(own) for pick, own in each.items()} for each in parts.values())
    return repaired, kept


def layered(parts: Iterable[tuple[str, Spans]], without: Spans | None = None) -> Findings:
    """Gives each sample to the first cause that has it, in one pass for all the causes."""
    parts = [("", spans.as_spans() if without is None else without), *parts]
    edges, places = np.unique(np.concatenate([rows for _, rows in parts]), return_inverse=True)
    codes = {cause: code for code, cause in enumerate(dict(parts))}
    owners = np.repeat([codes[cause] for cause, _ in parts], [len(rows) for _, rows in parts])
    painted = np.zeros(len(edges), int)
    for first, last, code in np.c_[places.reshape(-1, 2), owners][::-1].tolist():
        painted[first:last] = code
    turns = np.flatnonzero(np.diff(painted, prepend=-1))
    runs = defaultdict(list)
    for *span, code in np.c_[edges[turns[:-1]], edges[turns[1:]], painted[turns[:-1]]].tolist():
        runs[code].append(span)
    return {c: spans.as_spans(runs[code]) for c, code in codes.items() if code and code in runs}


def covered(findings: Findings) -> Spans:
    return spans.union(*findings.values())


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


def with_marks(recording: Recording, repaired: Located, kept: Located) -> Recording:
    marked = dict(recording.marked)
    for pick in {*repaired, *kept}:
        own = spans.union(marked.get(pick, spans.as_spans()), covered(repaired.get(pick, {})))
        marked[pick] = spans.difference(own, covered(kept.get(pick, {})))
    return replace(recording, marked=marked)


def with_bads(recording: Recording, bads: Sequence[str]) -> Recording:
    """For a recording that is only learned from, and so need not have these channels."""
    marked = dict(recording.marked)
    for name in bads:
        try:
            lost = montage.channels_of(name, recording.ch_names)
        except InputError:
            lost = labels.matches(name, recording.ch_names)
        marked |= {pick: spans.as_spans([0, recording.channels[pick].n_samples]) for pick in lost}
    return replace(recording, marked=marked)


def _cause(row: Mark) -> str:
    """One that names what is no fault would not be repaired."""
    if row.action == KEEP:
        return row.cause or "by hand"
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
