"""Open what the user gives as a cohort, and describe each of its people."""

import os
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxfill.core import labels, paths, progress, spans, threads
from jaxfill.core.errors import InputError, listing
from jaxfill.core.recording import Recording
from jaxfill.detect import faults, survey
from jaxfill.detect.causes import INVALID
from jaxfill.engine.detect.marks import covered, with_bads
from jaxfill.engine.fit import evidence
from jaxfill.engine.fit.model import GroupModel, Model
from jaxfill.engine.fit.storage import load
from jaxfill.engine.plan import Plan
from jaxfill.engine.read import inputs
from jaxfill.engine.read.group import Group
from jaxfill.io import fitted, folders, guards
from jaxfill.io.bids import read as bids
from jaxfill.methods.base import Evidence, Method

Person = Any  # as `Method.describe` gives one
Marking = Callable[[Recording], Recording]  # adds what the user has marked in another recording

_MOST_PEOPLE = 30  # more add little, and each costs a fit
_REMEMBERED = 4 * _MOST_PEOPLE

# A study asks for the same people for each of its recordings.
_described: dict[Hashable, Person | None] = {}
_lock = threading.Lock()


class Marked(NamedTuple):
    """A cohort as a study gives it, whose `bads` and marks hold for its own recordings there."""

    cohort: Any
    marking: Marking


@dataclass
class Cohort:
    """Recordings and fitted models of other people. A recording is read when it is first needed."""

    recordings: list[Recording] = field(default_factory=list)
    models: list[Model] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    detect: str = "obvious"

    @property
    def files(self) -> list[Path]:
        return [
            file for each in (self.recordings, self.models) for one in each for file in one.files
        ]

    @property
    def ch_names(self) -> list[Sequence[str]]:
        return [one.ch_names for each in (self.recordings, self.models) for one in each]

    @property
    def size(self) -> int:
        stored = [max(len(part.people or ()) for part in model.groups) for model in self.models]
        return len(self.recordings) + sum(stored)

    def notes_on(self, model: GroupModel | None) -> list[str]:
        """How much of its fill the cohort made."""
        note = model.method.cohort_note(model.params) if self.size and model else ""
        return [note] if note else []

    def people(self, method: Method, group: Group) -> list[Person]:
        """Those who may tell something about the channels of `group`."""
        kind = group.sensors.kind
        if kind not in labels.ELECTRODE_KINDS:
            return []
        progress.report("Reading the cohort", 0)
        found = [*threads.in_order(lambda one: self._person(method, one, kind), self.recordings)]
        parts = [
            part for model in self.models for part in model.groups if part.sensors.kind == kind
        ]
        return [*filter(None, found), *(person for part in parts for person in part.people or ())]

    def _person(self, method: Method, recording: Recording, kind: str) -> Person | None:
        own = [picks for picks in recording.groups() if recording.channels[picks[0]].kind == kind]
        if not own:
            return None
        picks = max(own, key=len)
        stamps = tuple((file, guards.stamp(file)) for file in recording.files)
        marks = tuple((pick, rows.tobytes()) for pick, rows in recording.marked.items())
        sfreq = recording.channels[picks[0]].sfreq
        key = method.name, stamps, marks, tuple(picks), sfreq, kind, self.detect
        with _lock:
            if recording.format and key in _described:
                return _described[key]
        group = Group.of(recording, picks, survey(recording, self.detect))
        person = person_of(method, group if self.detect == "artifacts" else _without_bad(group))
        with _lock:
            if recording.format:  # only a file's stamp tells that it is unchanged
                _described[key] = person
            if len(_described) > _REMEMBERED:
                del _described[next(iter(_described))]
        return person


def person_of(method: Method, group: Group) -> Person | None:
    excerpts = evidence.excerpts(group)
    return method.describe(method.screen(Evidence(group.sensors, excerpts))) if excerpts else None


def _without_bad(group: Group) -> Group:
    """Nobody names the bad channels of other people, so they are looked for in the excerpts."""
    if not (excerpts := evidence.excerpts(group)):
        return group
    sample = Group.of_arrays(group.sensors, excerpts)
    found = [
        faults(own) | {INVALID: spans.as_spans()} for own in survey(sample.recording, "artifacts")
    ]
    is_bad = [spans.total(covered(own)) > sample.length / 2 for own in found]
    whole = spans.as_spans([0, group.length])
    return replace(
        group, gaps=[whole if bad else own for bad, own in zip(is_bad, group.gaps, strict=True)]
    )


def opened(
    cohort: Any, present: Recording, plans: Mapping[str, Plan], detect: str, marking: Marking
) -> Cohort:
    """The cohort without the person of the `present` recording.

    A file of a folder that cannot be used is passed over with a note. Any other is refused.
    """
    found = Cohort(detect=detect)
    if isinstance(cohort, Marked):
        cohort, marking = cohort
    if cohort is None:
        return found
    kinds = {channel.kind for channel in present.channels}.intersection(labels.ELECTRODE_KINDS)
    if not any(plans[kind].method.uses_cohort for kind in kinds):
        raise InputError(
            "A cohort serves only EEG and intracranial EEG, with the default method. Leave it out."
        )
    is_list = isinstance(cohort, list | tuple) and inputs.is_several(
        [part for part in cohort if not isinstance(part, Model)], least_axes=2
    )
    unusable = []
    try:
        for part, is_named in _members(cohort if is_list else [cohort], present.path):
            if isinstance(part, Model):
                found.models.append(_with_people(part))
                continue
            try:
                other = inputs.prepare_other(part, present, at_same_rate=False)
            except InputError:
                if is_named:
                    raise
                unusable.append(part.name)
            else:
                found.recordings.append(marking(other))
    except InputError as error:
        raise InputError(f"The cohort cannot be used. {error}") from None
    if unusable:
        found.notes.append(
            f"Left out of the cohort, as unreadable or of other channels: {listing(unusable)}."
        )
    if not found.recordings and not found.models:
        found.notes.append("The cohort has no usable recording of another person.")
    return found


def sharing_bads(study: Sequence[Any], bads: str | Sequence[str]) -> Marking:
    """`bads` holds for each file of a study, so also for one that serves in the cohort."""
    own = {paths.local(each).resolve() for each in study if isinstance(each, str | os.PathLike)}
    names = [bads] if isinstance(bads, str) else list(map(str, () if bads is None else bads))
    return lambda other: with_bads(
        other, names if other.path and other.path.resolve() in own else ()
    )


def files(cohort: Sequence[str | os.PathLike[str]]) -> list[Path]:
    """The recordings and the models' files that are taken from these paths. None is opened."""
    found: list[Path] = []
    for path in map(paths.local, cohort):
        found += fitted.files(path) if fitted.is_in(path) else _some_within(path)
    return found


def _members(parts: Sequence[Any], own: Path | None) -> Iterator[tuple[Any, bool]]:
    """Each recording or model, and whether the user named it and not only its folder."""
    for part in parts:
        if not isinstance(part, str | os.PathLike):
            yield part, True
        elif fitted.is_in(path := paths.local(part)):
            yield load(path), True
        else:
            for file in _some_within(path):
                if not _is_same_person(file, own):
                    yield file, file == path


def _some_within(path: Path) -> list[Path]:
    """Evenly spread, and the same whoever is repaired, so that a study describes each once."""
    every = folders.within(path)
    count = min(len(every), _MOST_PEOPLE)
    return [every[turn * len(every) // count] for turn in range(count)]


def _is_same_person(file: Path, own: Path | None) -> bool:
    """The same file, or the same subject of a BIDS data set."""
    if own is None:
        return False
    who = bids.entities(own).get("sub")
    return file.resolve() == own.resolve() or bool(who and who == bids.entities(file).get("sub"))


def _with_people(model: Model) -> Model:
    if not any(group.people for group in model.groups):
        raise InputError(
            f"The model ({model}) describes no people. Fit one on their EEG with the default "
            "method."
        )
    return model
