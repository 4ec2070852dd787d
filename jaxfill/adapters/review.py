"""`jaxfill.inspect`, and its table to and from MNE-Python's annotations."""

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import mne

from jaxfill.core import paths, runtime, spans, threads
from jaxfill.core.errors import InputError
from jaxfill.core.events import Event
from jaxfill.core.recording import Recording, samples_of
from jaxfill.detect import survey
from jaxfill.detect.causes import MARKED
from jaxfill.engine import plan
from jaxfill.engine.detect import review
from jaxfill.engine.detect.marks import channels_of, located, of_one, opened
from jaxfill.engine.fit import reuse
from jaxfill.engine.fit.model import Model
from jaxfill.engine.read import inputs
from jaxfill.engine.write.summary import describe_damage
from jaxfill.io import folders, formats
from jaxfill.io import review as tables
from jaxfill.io.mne import review as annotated
from jaxfill.io.review import ALL, KEEP, REPAIR
from jaxfill.report.printing import printable

Row = tuple[str, str, float, float, str, float, str]  # the table's columns


def inspect(
    data: Any,
    sfreq: float | None = None,
    *,
    kind: inputs.Kind = None,
    ch_names: Sequence[str] | None = None,
    positions: Any = None,
    mask: Any = None,
    bads: str | Sequence[str] = (),
    keep: str | Sequence[str] = (),
    detect: str = "artifacts",
    suspect: bool = False,
    method: plan.Choice = "auto",
    n_jobs: int | None = None,
) -> Any:
    """A DataFrame with a row for each finding, for `repair` to take as its `marks`.

    It changes nothing. The columns are `recording`, `channel`, `onset` and `duration` in seconds,
    `cause`, `evidence` and `action`. The evidence is how many times its usual size the stretch has,
    and inf where no judgement was needed.

    Args:
        data: A recording in any form that `repair` takes, or a study's folder. A file of a study
            that cannot be read is passed over with a warning.
        suspect: Also list what stands out but may be signal, with the action "keep".
        method: Only a fitted model makes a difference, since it takes part in detection.

    The other arguments are those of `repair`, and `detect` is "artifacts" by default.

    Raises:
        InputError: If the input cannot be used.
    """
    options = {"kind": kind, "ch_names": ch_names, "positions": positions, "mask": mask}
    model = fitted(method, detect)
    found, is_study = [], isinstance(data, str | os.PathLike) and is_folder(paths.local(data))
    for name, each in recordings(paths.local(data)) if is_study else [("", data)]:
        try:
            seen = examined(each, sfreq, bads, keep, detect, n_jobs, model, **options)
        except InputError as error:
            if not is_study:
                raise
            warnings.warn(printable(f"Skipped {name}: {error}"), stacklevel=2)
        else:
            found += rows(name, *seen, suspect)
    return tables.as_frame(found, detect)


def to_annotations(marks: Any, raw: mne.io.BaseRaw | None = None) -> mne.Annotations:
    """The marks as BAD annotations of their channels, for `raw.set_annotations`.

    Args:
        marks: A table of marks, as a DataFrame or a path.
        raw: Their recording. Its own annotations are then kept, and the rows are checked.
    """
    table = opened(marks)
    if raw is not None and not isinstance(raw, mne.io.BaseRaw):
        raise InputError(f"Annotations are for a Raw, not for {type(raw).__name__}.")
    recording = None if raw is None else inputs.prepare(raw, None, None, None, None, None, ())
    events, own = [], of_one(table, recording.path if recording else None)[0]
    for row in own.rows:
        names = [""] if row.channel.lower() == ALL else [row.channel]
        if recording and all(names):
            names = [recording.ch_names[pick] for pick in channels_of(row, recording)]
        for event in (annotated.as_event(row, name, recording) for name in names):
            is_stated = row.cause == MARKED and row.action == REPAIR
            if not (recording and is_stated and _is_marked(event, recording)):
                events.append(event)
    if recording:
        located(own, recording)
    return annotated.annotations(events, raw)


def from_annotations(annotations: mne.Annotations | mne.io.BaseRaw) -> Any:
    """The table of marks that BAD annotations of channels make up.

    Args:
        annotations: Best a `Raw`, which knows where their times count from, and its bad channels.
    """
    return tables.as_frame(
        ("", row.channel, row.onset, row.duration, row.cause or MARKED, math.nan, row.action)
        for row in opened(annotations).rows
    )


def is_folder(path: Path) -> bool:
    return path.is_dir() and not formats.is_bundle(path)


def recordings(folder: Path) -> Iterator[tuple[str, Path]]:
    return ((name.as_posix(), folder / name) for name in folders.recordings(folder))


def fitted(method: plan.Choice, detect: str) -> Model | None:
    """Refuses what would be wrong for every recording of a study."""
    plan.make_plans(chosen := plan.opened(method), None, detect, None, 0)
    return chosen if isinstance(chosen, Model) else None


def examined(
    data: Any,
    sfreq: float | None,
    bads: str | Sequence[str],
    keep: str | Sequence[str],
    detect: str,
    n_jobs: int | None,
    model: Model | None,
    kind: inputs.Kind = None,
    ch_names: Sequence[str] | None = None,
    positions: Any = None,
    mask: Any = None,
) -> tuple[Recording, dict[str, Any]]:
    """The recording, and the part of a summary that needs no repair."""
    known = partial(reuse.kinds_for, model) if model else None
    with runtime.repairing, threads.limited(n_jobs):
        recording = inputs.prepare(data, sfreq, kind, ch_names, positions, mask, bads, known)
        recording = review.with_kept(recording, keep, bads)
        look = partial(reuse.surveyed, model) if model else survey
        _, findings, settings, _ = review.Review(recording, None, detect).settled(look)
        return recording, describe_damage(recording, findings) | {"settings": settings}


def rows(name: str, recording: Recording, description: dict[str, Any], suspect: bool) -> list[Row]:
    """In the order of time. `name` is the recording's within a study."""
    from jaxfill.report import marks

    name, names = name or (recording.path.name if recording.path else ""), recording.ch_names
    every = marks.of(recording, description)
    every = marks.with_evidence(recording, every if suspect else every[every.is_fault])
    return [
        (name, names[m.pick], m.onset, m.duration, m.cause, round(m.evidence, 1), action)
        for m in every.sort_values("onset", kind="stable").itertuples()
        for action in [KEEP if m.is_kept else REPAIR]
        if (suspect if m.is_kept else not recording.channels[m.pick].is_kept)
    ]


def _is_marked(event: Event, recording: Recording) -> bool:
    """Whether the recording says so already."""
    if not event.ch_names:
        return False
    pick = recording.ch_names.index(event.ch_names[0])
    marked = recording.marked.get(pick, spans.as_spans())
    start, stop = samples_of([event], recording.channels[pick])[0].tolist()
    return spans.total(spans.within(marked, start, stop)) == stop - start
