"""Fit and fill one recording, group by group, and again for each draw."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from jaxfill.core import blocks, runtime, spans, threads
from jaxfill.core.errors import InputError
from jaxfill.core.labels import HEART_KINDS, REPAIRED_KINDS
from jaxfill.core.notes import Note, coded
from jaxfill.core.recording import Recording
from jaxfill.detect import ESTIMATED, Findings, faults, spread_by_reference
from jaxfill.detect.causes import OVERRULED
from jaxfill.engine.fill import apply
from jaxfill.engine.fill.account import Account
from jaxfill.engine.fill.apply import Target
from jaxfill.engine.fill.store import FillStore
from jaxfill.engine.fit import choice, fitting, reuse
from jaxfill.engine.fit.cohort import Cohort
from jaxfill.engine.fit.evidence import History
from jaxfill.engine.fit.model import Check, GroupModel, Model
from jaxfill.engine.plan import Plan
from jaxfill.engine.read.group import Group, repairable, with_companions
from jaxfill.engine.write.beats import ObservedBeats
from jaxfill.engine.write.notes import on_spread
from jaxfill.engine.write.result import Result
from jaxfill.engine.write.summary import summarise
from jaxfill.engine.write.trials import Trials
from jaxfill.methods import trust

_DRAWS_AT_ONCE = 16  # share the work on a chunk, and hold their fills of it in memory

Checks = list[tuple[GroupModel, Check]]


@dataclass(frozen=True)
class _Part:
    """One group of channels, and what fills it."""

    group: Group
    plan: Plan
    model: GroupModel | None

    @property
    def draws_at_once(self) -> int:
        """More where the chunks are small, as those of a few leads are."""
        rate, longest = self.group.sensors.sfreq, self.plan.method.chunk_seconds[1]
        room = blocks.VALUES_AT_ONCE / (max(len(self.group.picks), 1) * rate * longest)
        return int(_DRAWS_AT_ONCE * np.clip(room, 1, 4))

    def for_draws(self) -> "_Part":
        """Without the rivals' fits, which cannot draw and hold on to the evidence."""
        model = self.model if self.plan.method.can_sample else None
        if model is not None:
            model = replace(model.without_rivals(), fallback_params={})
        plan = replace(self.plan, estimate="sample", is_one_of_many=True)
        if plan.is_default_floor and plan.method.rates_beats:  # their spread shows unsure times
            plan = replace(plan, min_confidence=trust.ANY_BEATS)
        return _Part(self.group, plan, model)


@dataclass
class Job:
    recording: Recording
    distrusted: Sequence[Findings]  # what no fill may draw on
    findings: Sequence[Findings]  # what is repaired and reported
    plans: dict[str, Plan]
    settings: dict[str, Any]
    other_inputs: Sequence[Path]
    n_jobs: int | None
    notes: list[Note]

    def __post_init__(self) -> None:
        self._groups = repairable(self.recording, self.distrusted)
        self._observed = ObservedBeats(self._groups)
        self._parts: list[_Part] = []
        self._spread_noise = spread_by_reference(self.recording, self.findings)
        self._unchecked: list[int] = []

    def fitted_here(self, history: History, cohort: Cohort) -> Result:
        choice.check_feasible(self._groups, self.plans)
        plans = [self.plans[group.sensors.kind] for group in self._groups]
        methods, notes = choice.choose([p.method for p in plans], self._groups, plans[0].seed)
        parts, self.notes = [], [*self.notes, *notes]
        for alone, asked, method in zip(self._groups, plans, methods, strict=True):
            group, own = with_companions(alone, self._groups, method), replace(asked, method=method)
            parts.append(_Part(group, own, fitting.for_own_gaps(group, own, history, cohort)))
            self.notes += coded("cohort", cohort.notes_on(parts[-1].model))
        self.notes += coded("cohort", cohort.notes)
        return self._first(parts)

    def by_model(self, model: Model) -> Result:
        layout, parts = reuse.layout(model, self.recording), []
        groups = [Group.to_repair(self.recording, picks, self.distrusted) for picks in layout]
        for fitted, alone in zip(model.groups, groups, strict=True):
            group = with_companions(alone, groups, fitted.method)
            own = self.plans[group.sensors.kind]
            usable, note = (
                reuse.suited(fitted, group, own) if len(group.damaged) else (fitted, None)
            )
            if usable and own.is_draw and not own.may_fall_back:
                usable = usable.without_rivals()
            parts.append(_Part(group, own, None if group.dead.all() else usable))
            if note:
                self.notes.append(note)
                self._unchecked += group.picks if note.code == "misfit" else ()
        return self._first(parts)

    def draws(self, count: int) -> list[Result]:
        """The first ones are the same whatever the `count`."""
        if not isinstance(count, Integral) or count < 1:
            raise InputError(
                f"The number of draws must be a whole number, 1 or more, not {count!r}."
            )
        rngs = (np.random.default_rng([self.settings["seed"], 4, at]) for at in range(count))
        seeds, results = [int(rng.integers(1 << 31)) for rng in rngs], []
        at_once = min((part.draws_at_once for part in self._parts), default=count)
        with runtime.repairing, threads.limited(self.n_jobs):
            for first in range(0, count, at_once):
                targets, checks = self._filled(self._parts, seeds[first : first + at_once])
                results += [self._result(self._parts, target, checks) for target in targets]
        return results

    def _first(self, parts: Sequence[_Part]) -> Result:
        self._parts = [part.for_draws() for part in parts]
        for part in (part for part in parts if part.plan.min_confidence):
            if part.group.sensors.kind in HEART_KINDS and not part.plan.method.rates_beats:
                raise InputError(
                    "min_confidence needs the default method, which knows each beat's."
                )
        [target], checks = self._filled(parts, [self.settings["seed"]])
        return self._result(parts, target, checks)

    def _account(self, pick: int) -> Account:
        """With the reasons of the gaps that are not to be filled."""
        recording, found = self.recording, self.findings[pick]
        channel, withheld = recording.channels[pick], found.get(OVERRULED, spans.as_spans())
        epoch = recording.shape[2] if len(recording.layout or ()) == 3 else None
        earlier = found.get(ESTIMATED, spans.as_spans())
        account = Account(
            faults(found), channel.n_samples, epoch, spans.union(withheld, earlier), earlier
        )
        if channel.is_kept:
            account.withhold("it is named in `keep`", spans.as_spans([0, channel.n_samples]))
        return account

    def _filled(self, parts: Sequence[_Part], seeds: Sequence[int]) -> tuple[list[Target], Checks]:
        every = range(len(self.findings))
        targets = [Target(list(map(self._account, every)), FillStore(), seed) for seed in seeds]
        checks = [
            (part.model, check)
            for part in parts
            for check in apply.apply(part.model, part.group, part.plan, targets)
            if part.model
        ]
        for target in targets:
            # A fill may bring back the noise that the other channels hold of its own.
            for picks, most in ((self._unchecked, np.nan), (self._spread_noise, 0.0)):
                for account in (target.accounts[pick] for pick in picks):
                    account.most_trust, account.spread = most, None
            for part in parts:
                if part.plan.min_confidence and not part.plan.method.rates_beats:
                    apply.withdraw_poor_fills(part.group, part.plan, target)
        return targets, checks

    def _result(self, parts: Sequence[_Part], target: Target, checks: Checks) -> Result:
        plans = {part.group.sensors.kind: part.plan for part in parts}
        recording, accounts = self.recording, target.accounts
        for channel, account in zip(recording.channels, accounts, strict=True):
            account.leave(
                "the model was fitted without a sample of this channel"
                if channel.kind in REPAIRED_KINDS
                else f"{channel.kind} channels pass through unchanged; `kind` overrules that"
            )
        used = {g.sensors.kind: self.plans[g.sensors.kind] for g in self._groups} | plans
        settings = self.settings | {
            "estimate": {kind: own.estimate for kind, own in used.items()},
            "floor": {kind: own.min_confidence for kind, own in used.items()},
            "max_gap": {kind: own.max_gap for kind, own in used.items() if own.max_gap < np.inf},
        }
        trials = Trials.of(recording, [group.picks for group in self._groups], accounts)
        notes = [*self.notes, *on_spread(recording, self._spread_noise)]
        summary = summarise(
            recording, self.findings, accounts, checks, settings, self._groups, trials, notes
        )
        summary = self._observed.added_to(summary)
        # A result keeps only a method that it can use again, since another may not be picklable.
        unable = [own.method.name for own in used.values() if not own.method.can_sample]
        return Result(
            recording,
            target.store,
            accounts,
            summary,
            all(own.method.has_std for own in used.values()),
            self.other_inputs,
            self.n_jobs,
            self._observed,
            trials,
            partial(_refuse_draws, unable[0]) if unable else self.draws,
        )


def _refuse_draws(method: str, count: int) -> NoReturn:
    raise InputError(f"{method} cannot draw samples. Use the default method.")
