"""Gather the fills, outcomes, checks and notes of one recording, group by group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from jaxfill.core import runtime, threads
from jaxfill.core.labels import HEART_KINDS, REPAIRED_KINDS
from jaxfill.core.recording import Recording
from jaxfill.detect import Findings, faults
from jaxfill.engine import apply, choice, draws, learn, reuse
from jaxfill.engine.apply import Target
from jaxfill.engine.beats import ObservedBeats
from jaxfill.engine.cohort import Cohort
from jaxfill.engine.draws import Part
from jaxfill.engine.evidence import History
from jaxfill.engine.group import Group, repairable, with_companions
from jaxfill.engine.model import Check, GroupModel, Model
from jaxfill.engine.outcome import Outcome
from jaxfill.engine.plan import Plan
from jaxfill.engine.result import Result
from jaxfill.engine.store import FillStore
from jaxfill.engine.summary import summarise


@dataclass
class Work:
    recording: Recording
    findings: Sequence[Findings]
    plans: dict[str, Plan]
    settings: dict[str, Any]
    other_inputs: Sequence[Path]
    n_jobs: int | None

    def __post_init__(self) -> None:
        self._groups = repairable(self.recording, self.findings)
        self._observed = ObservedBeats(self._groups, self.n_jobs)
        self._parts: list[Part] = []
        self._notes: list[str] = []
        self._unchecked: list[int] = []

    def fitted_here(self, history: History, cohort: Cohort) -> Result:
        choice.check_feasible(self._groups, self.plans)
        plans = [self.plans[group.sensors.kind] for group in self._groups]
        methods, self._notes = choice.choose([p.method for p in plans], self._groups, plans[0].seed)
        parts = []
        for alone, asked, method in zip(self._groups, plans, methods, strict=True):
            group, own = with_companions(alone, self._groups, method), replace(asked, method=method)
            parts.append(Part(group, own, learn.for_own_gaps(group, own, history, cohort)))
            self._notes += cohort.notes_on(parts[-1].model)
        self._notes += cohort.notes
        return self._first(parts)

    def by_model(self, model: Model) -> Result:
        layout, parts = reuse.layout(model, self.recording), []
        groups = [Group.to_repair(self.recording, picks, self.findings) for picks in layout]
        for fitted, alone in zip(model.groups, groups, strict=True):
            group = with_companions(alone, groups, fitted.method)
            own = self.plans[group.sensors.kind]
            usable = None if group.dead.all() else reuse.for_estimate(fitted, own.is_draw)
            parts.append(Part(group, own, usable))
            if len(group.damaged) and (note := reuse.misfit_note(fitted, group)):
                self._notes.append(note)
                self._unchecked += group.picks
        return self._first(parts)

    def draws(self, count: int) -> list[Result]:
        batches = draws.seeds(self.settings["seed"], count)
        with runtime.repairing, threads.limited(self.n_jobs):
            return [result for seeds in batches for result in self._results(self._parts, seeds)]

    def _first(self, parts: Sequence[Part]) -> Result:
        self._parts = [part.for_draws() for part in parts]
        for part in (part for part in parts if part.model):
            if part.plan.min_confidence and (kind := part.group.sensors.kind) not in HEART_KINDS:
                self._notes.append(f"min_confidence is about beats, and did not apply to {kind}.")
        return self._results(parts, [self.settings["seed"]])[0]

    def _results(self, parts: Sequence[Part], seeds: Sequence[int]) -> list[Result]:
        targets = [
            Target([Outcome(faults(found)) for found in self.findings], FillStore(), seed)
            for seed in seeds
        ]
        checks = [
            (part.model, check)
            for part in parts
            for check in apply.apply(part.model, part.group, part.plan, targets)
            if part.model
        ]
        plans = {part.group.sensors.kind: part.plan for part in parts}
        return [self._result(target, checks, plans) for target in targets]

    def _result(
        self, target: Target, checks: list[tuple[GroupModel, Check]], plans: dict[str, Plan]
    ) -> Result:
        recording = replace(self.recording, notes=(*self.recording.notes, *self._notes))
        outcomes = target.outcomes
        for pick in self._unchecked:
            outcomes[pick].explained = outcomes[pick].explained_range = None
        for channel, outcome in zip(recording.channels, outcomes, strict=True):
            outcome.leave(
                "the model was fitted without a sample of this channel"
                if channel.kind in REPAIRED_KINDS
                else f"{channel.kind} channels pass through unchanged; `kind` overrules that"
            )
        used = {g.sensors.kind: self.plans[g.sensors.kind] for g in self._groups} | plans
        settings = self.settings | {"estimate": {kind: own.estimate for kind, own in used.items()}}
        summary = summarise(recording, self.findings, outcomes, checks, settings)
        # A result keeps only a method that it can use again, since another may not be picklable.
        unable = [own.method.name for own in used.values() if not own.method.can_sample]
        return Result(
            recording,
            target.store,
            outcomes,
            summary,
            all(own.method.has_std for own in used.values()),
            self.other_inputs,
            self.n_jobs,
            self._observed,
            partial(draws.refuse, unable[0]) if unable else self.draws,
        )
