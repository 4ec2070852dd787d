"""`jaxfill.inspect`, and its table to and from MNE-Python's annotations."""

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne

from jaxfill.core import paths, runtime, spans, threads
from jaxfill.core.errors import InputError, require_choice
from jaxfill.core.events import Event
from jaxfill.core.labels import REPAIRED_KINDS
from jaxfill.core.recording import Recording, samples_of
from jaxfill.detect import LEVELS, SUSPECT, Findings, effect_size, faults, survey
from jaxfill.detect.causes import MARKED
from jaxfill.engine.detect import review
from jaxfill.engine.read import inputs
from jaxfill.io import folders, formats
from jaxfill.io import review as tables
from jaxfill.io.mne import review as annotated
from jaxfill.io.review import ALL, KEEP, REPAIR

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

    The other arguments are those of `repair`, and `detect` is "artifacts" by default.

    Raises:
        InputError: If the input cannot be used.
    """
    options = {"kind": kind, "ch_names": ch_names, "positions": positions, "mask": mask}
    found, is_study = [], isinstance(data, str | os.PathLike) and is_folder(paths.local(data))
    for name, each in recordings(paths.local(data)) if is_study else [("", data)]:
        try:
            recording, findings = examined(each, sfreq, bads, keep, detect, n_jobs, **options)
        except InputError as error:
            if not is_study or detect not in LEVELS:
                raise
            warnings.warn(f"Skipped {name}: {error}", stacklevel=2)
        else:
            found += rows(name, recording, findings, suspect)
    return tables.as_frame(found)


def to_annotations(marks: Any, raw: mne.io.BaseRaw | None = None) -> mne.Annotations:
    """The marks as BAD annotations of their channels, for `raw.set_annotations`.

    Args:
        marks: A table of marks, as a DataFrame or a path.
        raw: Their recording. Its own annotations are then kept, and the rows are checked.
    """
    table = review.opened(marks)
    if raw is not None and not isinstance(raw, mne.io.BaseRaw):
        raise InputError(f"Annotations are for a Raw, not for {type(raw).__name__}.")
    recording = None if raw is None else inputs.prepare(raw, None, None, None, None, None, ())
    events = []
    for row in (own := review.of_one(table, recording.path if recording else None)):
        names = [""] if row.channel.lower() == ALL else [row.channel]
        if recording and all(names):
            names = [recording.ch_names[pick] for pick in review.channels_of(row, recording)]
        for event in (annotated.as_event(row, name, recording) for name in names):
            if not (recording and row.cause == MARKED and _is_marked(event, recording)):
                events.append(event)
    if recording:
        review.located(replace(table, rows=own), recording)
    return annotated.annotations(events, raw)


def from_annotations(annotations: mne.Annotations | mne.io.BaseRaw) -> Any:
    """The table of marks that BAD annotations of channels make up.

    Args:
        annotations: Best a `Raw`, which knows where their times count from, and its bad channels.
    """
    return tables.as_frame(
        ("", row.channel, row.onset, row.duration, row.cause or MARKED, math.nan, row.action)
        for row in review.opened(annotations).rows
    )


def is_folder(path: Path) -> bool:
    return path.is_dir() and not formats.is_bundle(path)


def recordings(folder: Path) -> Iterator[tuple[str, Path]]:
    return ((name.as_posix(), folder / name) for name in folders.recordings(folder))


def examined(
    data: Any,
    sfreq: float | None,
    bads: str | Sequence[str],
    keep: str | Sequence[str],
    detect: str,
    n_jobs: int | None,
    kind: inputs.Kind = None,
    ch_names: Sequence[str] | None = None,
    positions: Any = None,
    mask: Any = None,
) -> tuple[Recording, list[Findings]]:
    require_choice("detect", detect, LEVELS)
    with runtime.repairing, threads.limited(n_jobs):
        recording = inputs.prepare(data, sfreq, kind, ch_names, positions, mask, bads)
        recording = review.with_kept(recording, keep, bads)
        return recording, review.settled(recording, survey(recording, detect), detect, None)[1]


def rows(name: str, recording: Recording, findings: Sequence[Findings], suspect: bool) -> list[Row]:
    """In the order of time. `name` is the recording's within a study."""
    name = name or (recording.path.name if recording.path else "")
    listed: list[Findings] = []
    for channel, found in zip(recording.channels, findings, strict=True):
        listed.append(faults(found) if channel.kind in REPAIRED_KINDS else {})
        gaps = spans.union(*listed[-1].values())
        for cause in (cause for cause in SUSPECT if suspect and cause in found):
            listed[-1][cause] = spans.difference(found[cause], gaps)
    table: list[Row] = []
    for channel, found, effect_sizes in zip(
        recording.channels, listed, effect_size.of(recording, listed), strict=True
    ):
        for cause, some in found.items() if not channel.is_kept else ():
            action = KEEP if cause in SUSPECT else REPAIR
            for (start, stop), evidence in zip(
                some.tolist(), effect_sizes[cause].tolist(), strict=True
            ):
                times = start / channel.sfreq, (stop - start) / channel.sfreq
                table.append((name, channel.name, *times, cause, round(evidence, 1), action))
    return sorted(table, key=lambda row: row[2])


def _is_marked(event: Event, recording: Recording) -> bool:
    """Whether the recording says so already."""
    if not event.ch_names:
        return False
    pick = recording.ch_names.index(event.ch_names[0])
    marked = recording.marked.get(pick, spans.as_spans())
    return not len(spans.difference(samples_of([event], recording.channels[pick]), marked))
