"""`jaxfill.repair` and `jaxfill.fit`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxfill.core import paths, runtime, threads
from jaxfill.core.errors import InputError, listing
from jaxfill.core.recording import Recording
from jaxfill.detect import REFERENCE, survey
from jaxfill.engine import plan
from jaxfill.engine.detect import review
from jaxfill.engine.fill.job import Job
from jaxfill.engine.fit import choice, fitting, reuse
from jaxfill.engine.fit import cohort as cohorts
from jaxfill.engine.fit.model import Model
from jaxfill.engine.read import added, inputs
from jaxfill.engine.read.group import Group, repairable, with_companions
from jaxfill.engine.write.result import Result
from jaxfill.io import folders
from jaxfill.io.mne import evoked

_MOST_RECORDINGS = 30  # the evidence is bounded, and each must give a useful stretch of it


def repair(
    data: Any,
    sfreq: float | None = None,
    *,
    kind: inputs.Kind = None,
    ch_names: Sequence[str] | None = None,
    positions: Any = None,
    mask: Any = None,
    bads: str | Sequence[str] = (),
    marks: Any = None,
    keep: str | Sequence[str] = (),
    add: added.Add = None,
    history: Any = None,
    cohort: Any = None,
    method: plan.Choice = "auto",
    estimate: str | None = None,
    detect: str | None = None,
    max_gap: float | None = None,
    min_confidence: float | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Result:
    """Fills the gaps of a recording, and says how far to trust the fill.

    Args:
        data: A path, an MNE `Raw`, `Epochs` or `Evoked`, a `Recording`, a Series, a DataFrame with
            time along its rows, or an array: (channel, time), (time,) or (epoch, channel, time).
        sfreq: The sampling rate in Hz, of an array or of a file that does not state it.
        kind: A dict by name or a list, of "eeg", "ieeg", "mag", "grad", "fnirs", "ecg", "ppg" and
            "abp", or of "eog", "emg", "stim" and "misc", which pass through. One kind alone serves
            every channel that is not known to be something else. What is not stated is inferred;
            in doubt, a channel passes through.
        ch_names: An array's channel names.
        positions: (channel, 3) in metres with NaN where unknown, a dict by name, an MNE montage,
            its name, or a file. If None, from the recording or from standard names.
        mask: True where a sample is missing, in the shape of `data`. NaN and inf always are. For
            epochs, it may be (epoch, channel), or a `RejectLog` of autoreject.
        bads: Names of channels that are lost altogether. Naming one asks for its repair. In a
            bipolar montage, an electrode's name stands for each of its derivations.
        marks: A reviewed table from `inspect`, as a DataFrame or a path, or an MNE `Raw` or
            `Annotations` whose BAD annotations name channels. They are repaired beside the
            recording's own marks, and nothing more is detected unless you give `detect`.
        keep: Names of channels that are never changed, whatever is detected or marked.
        add: Channels to create after the others, unless the recording has them: standard names,
            derivations such as "F7-T7", or a dict of positions by name.
        history: An earlier recording of the same sensors in any form of `data`, or a list of them.
        cohort: Other people with the same channels, who help with dead ones: recordings, a folder,
            or a model from `fit`. The person of `data` is left out of a folder.
        method: "auto", a method's name, a method object such as `OptSpace(rank=8)`, a model from
            `fit`, which is applied as it is, or the folder of such a model or of an export.
        estimate: "sample" is a draw, which biases neither power nor coherence. "mean" has the least
            squared error. "mode" has the most probable beats at full height, and equals the mean
            for EEG. The default is "mode" for heart signals, and otherwise a draw if the method can
            make one.
        detect: "marked" takes only NaN, `mask`, `bads` and the recording's own marks as gaps.
            "obvious" adds flat, held and railed stretches. "artifacts" adds glitches, motion, noise
            and bad channels. "optspace" adds the thresholds of that paper instead. The default is
            "obvious", or "marked" if there are `marks`.
        max_gap: Seconds; by default 0.125, or 1 for a method that you name, and 10 for heart
            signals. A longer gap during which no related channel was recorded either is left
            missing. `inf` fills everything, unless you give `min_confidence`.
        min_confidence: From 0 to 1. A gap is left missing if its `trust` in `Result.gaps` would
            be lower: the share of an EEG's variance that the fill restores, or the confidence of
            its least sure beat. The default method, and a model fitted with it, ask for 0.3 of a
            gap in EEG that is longer than 0.125 s, and for 0.5 of beats.
        seed: For the self-check and for draws.
        n_jobs: Cores to use; by default two, and -1 for all. The result does not depend on it.

    Raises:
        InputError: If the input cannot be used.
    """
    detect = review.chosen(detect, marks)
    chosen = plan.opened(method)
    plans = plan.make_plans(chosen, estimate, detect, max_gap, seed, min_confidence)
    model = chosen if isinstance(chosen, Model) else None
    if model and inputs.is_array(data):
        if add is not None and ch_names is None:
            ch_names = added.rows_beside(add, model.ch_names, inputs.rows_of(data))
        sfreq, ch_names = reuse.rate_and_names(model, data, sfreq, ch_names)
    known = partial(reuse.kinds_for, model) if model else None
    with runtime.repairing, threads.limited(n_jobs):
        recording = inputs.prepare(data, sfreq, kind, ch_names, positions, mask, bads, known, add)
        if estimate is None and evoked.holds(recording):  # a draw would add noise to an average
            plans = plan.make_plans(chosen, "mean", detect, max_gap, seed, min_confidence)
        reviewed = review.Review(review.with_kept(recording, keep, bads), marks, detect)
        recording, level = reviewed.recording, reviewed.level
        earlier = inputs.prepare_history(history, recording)
        if model and (earlier or cohort is not None):
            what = "history" if earlier else "cohort"
            raise InputError(f"A fitted model learns nothing more. Give the {what} to `fit`.")
        people = cohorts.opened(cohort, recording, plans, level, reviewed.marking)
        elsewhere = [each.ch_names for each in ([model] if model else earlier)]
        added.require_known(recording, [*elsewhere, *people.ch_names])
        look = partial(reuse.surveyed, model) if model else survey
        distrusted, findings, said, notes = reviewed.settled(look)
        others = [path for past in earlier for path in past.files]
        others += [*getattr(chosen, "files", ()), *people.files, *reviewed.marks.files]
        settings = said | {
            "seed": int(seed),
            "histories": len(earlier),
            "cohort": people.size,
            "fitted": bool(model),
            "min_confidence": min_confidence and float(min_confidence),
        }
        job = Job(recording, distrusted, findings, plans, settings, others, n_jobs, notes)
        if model:
            return job.by_model(model)
        return job.fitted_here([(past, survey(past, level)) for past in earlier], people)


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
    marks_of_data = cohorts.sharing_bads([part for part, _ in parts], bads)
    some = np.unique(np.linspace(0, len(parts) - 1, _MOST_RECORDINGS).round().astype(int))
    with runtime.repairing, threads.limited(n_jobs):
        recordings = [
            inputs.prepare(parts[at][0], sfreq, kind, ch_names, positions, parts[at][1], bads)
            for at in some
        ]
        first = recordings[0]
        earlier = [(past, survey(past, detect)) for past in inputs.prepare_history(history, first)]
        people = cohorts.opened(cohort, first, plans, detect, marks_of_data)
        findings = survey(first, detect)
        groups = repairable(first, findings)
        by_recording = [groups, *(_like(groups, other, detect) for other in recordings[1:])]
        choice.check_feasible([group for own in by_recording for group in own], plans)
        methods, said = choice.choose([plans[g.sensors.kind].method for g in groups], groups, seed)
        models, notes = [], [note.text for note in said]
        for at, own in enumerate(methods):
            alike = [with_companions(each[at], each, own) for each in by_recording]
            if alike := [group for group in alike if not group.dead.all()]:
                settings = replace(plans[groups[at].sensors.kind], method=own)
                models.append(fitting.for_reuse(alike, settings, earlier, people))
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
