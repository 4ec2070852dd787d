"""`jaxfill.fit`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfill.core import paths, runtime, threads
from jaxfill.core.errors import InputError, listing
from jaxfill.core.recording import Recording
from jaxfill.detect import REFERENCE, survey
from jaxfill.engine import choice, inputs, learn, plan, reuse
from jaxfill.engine import cohort as cohorts
from jaxfill.engine.group import Group, repairable, with_companions
from jaxfill.engine.model import Model
from jaxfill.io import folders

_MOST_RECORDINGS = 30  # the evidence is bounded, and each must give a useful stretch of it


def fit(
    data: Any,
    sfreq: float | None = None,
    *,
    kind: inputs.Kind = None,
    ch_names: Sequence[str] | None = None,
    positions: Any = None,
    mask: Any = None,
    bads: str | Sequence[str] = (),
    history: Any = None,
    cohort: Any = None,
    method: plan.Choice = "auto",
    detect: str = "obvious",
    seed: int = 0,
    n_jobs: int | None = None,
) -> Model:
    """Fits and calibrates a model, which `repair(..., method=model)` applies without fitting.

    Args:
        data: A recording in any form that `repair` takes, a list of them, or a study's folder.
            All must have the same channels at the same rate.
        mask: For a list of recordings, a list of masks.

    The other arguments are those of `repair`. Gaps and `bads` teach the model nothing.

    Raises:
        InputError: If the input cannot be used.
    """
    chosen = plan.opened(method)
    if isinstance(chosen, Model):
        raise InputError("The method is a model that is already fitted. Pass it to `repair`.")
    plans = plan.make_plans(chosen, None, detect, None, seed)
    parts = _parts(data, mask)
    some = np.unique(np.linspace(0, len(parts) - 1, _MOST_RECORDINGS).round().astype(int))
    with runtime.repairing, threads.limited(n_jobs):
        recordings = [
            inputs.prepare(parts[at][0], sfreq, kind, ch_names, positions, parts[at][1], bads)
            for at in some
        ]
        first = recordings[0]
        earlier = [(past, survey(past, detect)) for past in inputs.prepare_history(history, first)]
        people = cohorts.opened(cohort, first, plans, detect)
        findings = survey(first, detect)
        groups = repairable(first, findings)
        by_recording = [groups, *(_like(groups, other, detect) for other in recordings[1:])]
        choice.check_feasible([group for own in by_recording for group in own], plans)
        methods, notes = choice.choose([plans[g.sensors.kind].method for g in groups], groups, seed)
        models = []
        for at, own in enumerate(methods):
            alike = [with_companions(each[at], each, own) for each in by_recording]
            if alike := [group for group in alike if not group.dead.all()]:
                settings = replace(plans[groups[at].sensors.kind], method=own)
                models.append(learn.for_reuse(alike, settings, earlier, people))
                notes += people.notes_on(models[-1])
        notes += people.notes
    if len(some) < len(parts):
        notes.append(f"The model was fitted on {len(some)} of {len(parts)} recordings.")
    return Model(
        tuple(models),
        tuple(first.ch_names),
        tuple(channel.kind for channel in first.channels),
        tuple(
            name for name, found in zip(first.ch_names, findings, strict=True) if REFERENCE in found
        ),
        tuple(notes),
    )


def _parts(data: Any, mask: Any) -> list[tuple[Any, Any]]:
    """Each recording with its mask."""
    if not inputs.is_several(data, least_axes=2):
        data, mask = [data], None if mask is None else [mask]
    data = [recording for part in data for recording in _within(part)]
    if not data:
        raise InputError("The list of recordings is empty.")
    if mask is not None and not (isinstance(mask, list | tuple) and len(mask) == len(data)):
        raise InputError(f"There are {len(data)} recordings. Give a list with a mask for each.")
    return list(zip(data, [None] * len(data) if mask is None else mask, strict=True))


def _within(part: Any) -> list[Any]:
    """The recordings of a study's folder, or else the part itself."""
    return folders.within(paths.local(part)) if isinstance(part, str | os.PathLike) else [part]


def _like(groups: Sequence[Group], recording: Recording, detect: str) -> list[Group]:
    """The same channels of another recording, in the same order."""
    picks = [reuse.picks_for(group.sensors, recording, "The first recording") for group in groups]
    findings = survey(recording, detect)
    own = {pick for group in repairable(recording, findings) for pick in group.picks}
    if extra := sorted(own.difference(*picks)):
        raise InputError(
            f"{recording.path or 'A later recording'} has "
            f"{listing(recording.ch_names[pick] for pick in extra)}, which the first recording "
            "lacks. Fit a model for each set of channels."
        )
    return [Group.of(recording, rows, findings) for rows in picks]
