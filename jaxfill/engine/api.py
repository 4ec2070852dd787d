"""`jaxfill.repair`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from jaxfill.core import runtime, threads
from jaxfill.core.errors import InputError
from jaxfill.core.labels import REPAIRED_KINDS
from jaxfill.core.recording import Recording
from jaxfill.detect import Findings, faults, survey
from jaxfill.engine import added, apply, choice, inputs, learn, plan, reuse
from jaxfill.engine import cohort as cohorts
from jaxfill.engine.evidence import History
from jaxfill.engine.group import Group, repairable, with_companions
from jaxfill.engine.model import Check, GroupModel, Model
from jaxfill.engine.outcome import Outcome
from jaxfill.engine.plan import Plan
from jaxfill.engine.result import Result
from jaxfill.engine.store import FillStore
from jaxfill.engine.summary import summarise


def repair(
    data: Any,
    sfreq: float | None = None,
    *,
    kind: inputs.Kind = None,
    ch_names: Sequence[str] | None = None,
    positions: Any = None,
    mask: Any = None,
    bads: str | Sequence[str] = (),
    add: added.Add = None,
    history: Any = None,
    cohort: Any = None,
    method: plan.Choice = "auto",
    estimate: str | None = None,
    detect: str = "obvious",
    max_gap: float | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Result:
    """Fills the gaps of a recording, and says how far to trust the fill.

    Args:
        data: A path, an MNE `Raw` or `Epochs`, a `Recording`, a Series, a DataFrame with time along
            its rows, or an array: (channel, time), (time,) or (epoch, channel, time).
        sfreq: The sampling rate in Hz, of an array or of a file that does not state it.
        kind: A dict by name or a list, of "eeg", "ieeg", "ecg" and "ppg", or of "eog", "emg",
            "stim" and "misc", which pass through. One kind alone serves every channel that is not
            known to be something else. What is not stated is inferred; in doubt, a channel
            passes through.
        ch_names: An array's channel names.
        positions: (channel, 3) in metres with NaN where unknown, a dict by name, an MNE montage,
            its name, or a file. If None, from the recording or from standard names.
        mask: True where a sample is missing, in the shape of `data`. NaN and inf always are.
        bads: Names of channels that are lost altogether. Naming one asks for its repair. In a
            bipolar montage, an electrode's name stands for each of its derivations.
        add: Channels to create after the others, unless the recording has them: standard names,
            derivations such as "F7-T7", or a dict of positions by name.
        history: An earlier recording of the same sensors in any form of `data`, or a list of them.
        cohort: Other people with the same channels, who help with dead ones: recordings, a folder,
            or a model from `fit`. The person of `data` is left out of a folder.
        method: "auto", a method's name, a method object such as `OptSpace(rank=8)`, a model from
            `fit`, which is applied as it is, or the folder of such a model or of an export.
        estimate: "mean" has the least squared error. "sample" is a draw that keeps the spectrum and
            the rank. "mode" has the most probable beats at full height, and equals the mean for
            EEG. The default is "mode" for ECG and PPG, and "mean" otherwise.
        detect: "marked" takes only NaN, `mask`, `bads` and the recording's own marks as gaps.
            "obvious" adds flat, held and railed stretches. "artifacts" adds glitches, motion, noise
            and bad channels. "optspace" adds the thresholds of that paper instead.
        max_gap: Seconds; by default 1, or 10 for ECG and PPG. A longer gap during which no related
            channel was recorded either is left missing. `inf` fills everything.
        seed: For the self-check and for draws.
        n_jobs: Threads; by default two, and -1 for every core. The result does not depend on it.

    Raises:
        InputError: If the input cannot be used.
    """
    chosen = plan.opened(method)
    plans = plan.make_plans(chosen, estimate, detect, max_gap, seed)
    model = chosen if isinstance(chosen, Model) else None
    if model and inputs.is_array(data):
        if add is not None and ch_names is None:
            ch_names = added.rows_beside(add, model.ch_names, inputs.rows_of(data))
        sfreq, ch_names = reuse.rate_and_names(model, data, sfreq, ch_names)
    known = partial(reuse.kinds_for, model) if model else None
    with runtime.repairing, threads.limited(n_jobs):
        recording = inputs.prepare(data, sfreq, kind, ch_names, positions, mask, bads, known, add)
        earlier = inputs.prepare_history(history, recording)
        if model and (earlier or cohort is not None):
            what = "history" if earlier else "cohort"
            raise InputError(f"A fitted model learns nothing more. Give the {what} to `fit`.")
        people = cohorts.opened(cohort, recording, plans, detect)
        elsewhere = [each.ch_names for each in ([model] if model else earlier)]
        added.require_known(recording, [*elsewhere, *people.ch_names])
        findings = survey(recording, detect)
        if model:
            findings = reuse.with_its_references(model, recording, findings)
        work = _Repair(recording, findings, plans)
        if model:
            work.apply_fitted(model)
        else:
            work.fit_and_apply([(past, survey(past, detect)) for past in earlier], people)
    others = [path for past in earlier for path in past.files] + list(getattr(chosen, "files", ()))
    others += people.files
    settings = {
        "detect": detect,
        "seed": int(seed),
        "histories": len(earlier),
        "cohort": people.size,
        "fitted": bool(model),
    }
    return work.result(settings, others, n_jobs)


class _Repair:
    """Gathers the fills, outcomes, checks and notes of one recording, group by group."""

    def __init__(
        self, recording: Recording, findings: Sequence[Findings], plans: dict[str, Plan]
    ) -> None:
        self._recording, self._findings, self._plans = recording, findings, plans
        self._groups = repairable(recording, findings)
        self._outcomes, self._store = [Outcome(faults(found)) for found in findings], FillStore()
        self._checks: list[tuple[GroupModel, Check]] = []
        self._notes: list[str] = []

    def fit_and_apply(self, history: History, cohort: cohorts.Cohort) -> None:
        choice.check_feasible(self._groups, self._plans)
        plans = [self._plans[group.sensors.kind] for group in self._groups]
        methods, self._notes = choice.choose([p.method for p in plans], self._groups, plans[0].seed)
        for alone, asked, method in zip(self._groups, plans, methods, strict=True):
            group, own = with_companions(alone, self._groups, method), replace(asked, method=method)
            model = learn.for_own_gaps(group, own, history, cohort)
            self._apply(model, group, own)
            self._notes += cohort.notes_on(model)
        self._notes += cohort.notes

    def apply_fitted(self, model: Model) -> None:
        layout = reuse.layout(model, self._recording)
        groups = [Group.to_repair(self._recording, picks, self._findings) for picks in layout]
        for fitted, alone in zip(model.groups, groups, strict=True):
            group = with_companions(alone, groups, fitted.method)
            own = self._plans[group.sensors.kind]
            usable = None if group.dead.all() else reuse.for_estimate(fitted, own.is_draw)
            self._apply(usable, group, own)
            if len(group.damaged) and (note := reuse.misfit_note(fitted, group)):
                self._notes.append(note)
                for pick in group.picks:
                    self._outcomes[pick].explained = self._outcomes[pick].explained_range = None
        for channel, outcome in zip(self._recording.channels, self._outcomes, strict=True):
            if channel.kind in REPAIRED_KINDS:
                outcome.leave("the model was fitted without a sample of this channel")

    def result(self, settings: dict[str, Any], others: list[Path], n_jobs: int | None) -> Result:
        recording = replace(self._recording, notes=(*self._recording.notes, *self._notes))
        for channel, outcome in zip(recording.channels, self._outcomes, strict=True):
            outcome.leave(f"{channel.kind} channels pass through unchanged; `kind` overrules that")
        used = {group.sensors.kind: self._plans[group.sensors.kind] for group in self._groups}
        settings = settings | {"estimate": {kind: own.estimate for kind, own in used.items()}}
        summary = summarise(recording, self._findings, self._outcomes, self._checks, settings)
        has_std = all(own.method.has_std for own in used.values())
        return Result(recording, self._store, self._outcomes, summary, has_std, others, n_jobs)

    def _apply(self, model: GroupModel | None, group: Group, own: Plan) -> None:
        outcomes = [self._outcomes[pick] for pick in group.picks]
        if model is None:
            apply.leave_the_rest(group, own, outcomes)
        else:
            checks = apply.apply(model, group, own, outcomes, self._store)
            self._checks += [(model, check) for check in checks]
