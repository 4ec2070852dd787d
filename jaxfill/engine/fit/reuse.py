"""Lay a fitted model over another recording, or refuse it by name."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfill.core import labels
from jaxfill.core.errors import InputError, listing
from jaxfill.core.notes import Note
from jaxfill.core.recording import Recording
from jaxfill.detect import REFERENCE, Findings, survey
from jaxfill.engine.fit import evidence, fitting
from jaxfill.engine.fit.cohort import Cohort
from jaxfill.engine.fit.model import GroupModel, Model
from jaxfill.engine.plan import Plan
from jaxfill.engine.read.group import Group
from jaxfill.methods.base import Sensors

# Beyond these ratios of squared errors, a model's error bars would be far from true.
_SUITABLE_RATIOS = (0.2, 2.5)
# Another run of the same person stayed below this in all of ten people, and another person did not.
_MOST_OVER_OWN_FIT = 1.5
_SAME_RATE = 1e-3
_LONGEST_WINDOW_SECONDS = 20.0


def rate_and_names(
    model: Model, array: Any, sfreq: float | None, ch_names: Sequence[str] | None
) -> tuple[float | None, Sequence[str] | None]:
    """An array that is given without them has those of the model."""
    rates = {group.sensors.sfreq for group in model.groups}
    count = np.shape(array)[-2] if np.ndim(array) > 1 else 1
    if ch_names is None and count != len(model.ch_names):
        raise InputError(
            f"The model was fitted on {len(model.ch_names)} channels ({listing(model.ch_names)}), "
            f"and the array has {count}. Give it those rows, with NaN for a channel that it lacks."
        )
    return (
        rates.pop() if sfreq is None and len(rates) == 1 else sfreq,
        model.ch_names if ch_names is None else ch_names,
    )


def kinds_for(model: Model, recording: Recording) -> dict[int, str]:
    """By index, the kinds that the model knows. A short window may be too little to infer them."""
    found = labels.indices_of(model.ch_names, recording.ch_names)
    return {at: kind for at, kind in zip(found, model.kinds, strict=True) if at is not None}


def picks_for(sensors: Sensors, recording: Recording, subject: str) -> list[int]:
    """The recording's channels in the order of `sensors`. `subject` names those in a refusal."""
    found = labels.indices_of(sensors.names, recording.ch_names)
    name = recording.path.name if recording.path else "the recording"
    if absent := [own for own, at in zip(sensors.names, found, strict=True) if at is None]:
        raise InputError(
            f"{subject} has {listing(absent)}, which {name} lacks. Give the same sensors the same "
            "names, create a lost channel with `add` (--add), or fit a model on these channels."
        )
    picks = [at for at in found if at is not None]
    for channel in (recording.channels[pick] for pick in picks):
        if not math.isclose(channel.sfreq, sensors.sfreq, rel_tol=_SAME_RATE):
            raise InputError(
                f"{subject} is at {sensors.sfreq:g} Hz, and {channel.name} in {name} at "
                f"{channel.sfreq:g} Hz. Resample it, or fit a model at that rate."
            )
        if channel.kind != sensors.kind:
            raise InputError(
                f"{subject} has {channel.name} as {sensors.kind}, and {name} as {channel.kind}. "
                "Leave `kind` out, or fit a model with these kinds."
            )
    return picks


def layout(model: Model, recording: Recording) -> list[list[int]]:
    """The channels of each of the model's groups."""
    picks = [picks_for(group.sensors, recording, "The model") for group in model.groups]
    known = kinds_for(model, recording)
    if unknown := [
        channel.name
        for at, channel in enumerate(recording.channels)
        if channel.kind in labels.REPAIRED_KINDS and known.get(at) != channel.kind
    ]:
        raise InputError(
            f"The model was not fitted on {listing(unknown)}. Fit one on these channels, or let "
            "them pass through as `kind` misc."
        )
    return picks


def surveyed(model: Model, recording: Recording, level: str) -> list[Findings]:
    """Detection with what the model has learned.

    The fit also settled which channel of zeros is the reference. Any other is a dead one.
    """
    if recording.path is None and recording.duration <= _LONGEST_WINDOW_SECONDS:
        # No file has padded a live window, so zeros at its end are a lost packet.
        recording = replace(recording, block_seconds=0.0)
    learned = [
        (picks_for(group.sensors, recording, "The model"), expectation)
        for group in model.groups
        if level == "artifacts" and (expectation := group.method.expectation(group.params))
    ]
    references = set(labels.indices_of(model.references, recording.ch_names))
    settled = []
    for at, found in enumerate(survey(recording, level, learned)):
        old, new = ("flat", REFERENCE) if at in references else (REFERENCE, "flat")
        settled.append({new if cause == old else cause: rows for cause, rows in found.items()})
    return settled


def suited(model: GroupModel, group: Group, plan: Plan) -> tuple[GroupModel | None, Note | None]:
    """The model for this recording, and a note if that is unlike the one at the fit."""
    excerpts = evidence.excerpts(group) if model.correlations else []
    found = model.correlations.compare(excerpts) if model.correlations and excerpts else None
    if found and found.is_rereferenced:
        return fitting.for_own_gaps(group, plan, (), Cohort()), Note(
            "refitted",
            "The model was fitted under the average reference of all channels, and this recording "
            "has that of the good ones alone, under which it would fill a flat line. So the "
            "recording was repaired without it. Repair first, and take the average afterwards.",
        )
    if found and not _SUITABLE_RATIOS[0] <= found.to_fit <= _SUITABLE_RATIOS[1]:
        ratio, base = found.to_fit, "that they had at the fit"
    elif found and found.to_own > _MOST_OVER_OWN_FIT:
        ratio, base = found.to_own, "of a fit to this recording"
    else:
        return model, None
    if found.to_fit > _SUITABLE_RATIOS[1]:
        model = fitting.recalibrated(model, group)
    return model, Note(
        "misfit",
        f"The model suits the {model.sensors.kind} of this recording badly: under it, the channels "
        f"predict each other with {ratio:.2g} times the squared error {base}. So its "
        "self-check may not hold, though its error bars widen where it errs more than at the fit. "
        "Check the unit, the reference and the filters, or fit again.",
    )
