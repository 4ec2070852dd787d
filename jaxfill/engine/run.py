"""Repair one group of channels: gather evidence, check the method, fill, and keep the account."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxfill.core import progress, spans
from jaxfill.core.labels import HEART_KINDS
from jaxfill.core.recording import Recording
from jaxfill.core.threads import side_by_side
from jaxfill.detect import Findings
from jaxfill.engine import evidence, selfcheck
from jaxfill.engine.chunks import fill_by_chunks
from jaxfill.engine.group import Group
from jaxfill.engine.ledger import Account
from jaxfill.engine.store import FillStore
from jaxfill.engine.team import Team
from jaxfill.methods.base import Evidence, Method


@dataclass(frozen=True)
class Plan:
    method: Method
    may_fall_back: bool
    estimate: str
    max_gap: float
    seed: int

    @property
    def sample(self) -> bool:
        return self.estimate == "sample"


def repair_group(
    group: Group,
    plan: Plan,
    history: Sequence[tuple[Recording, Sequence[Findings]]],
    accounts: Sequence[Account],
    store: FillStore,
) -> list[selfcheck.Check]:
    """Adds the group's fills to `store` and `accounts`, and returns its self-checks."""
    sensors = group.sensors
    if group.dead.all():
        for account in accounts:
            account.leave(f"no {sensors.kind} channel at this rate has an observed sample")
        return []
    too_long = spans.union(
        group.unhelped[spans.lengths(group.unhelped) > plan.max_gap * sensors.sfreq]
    )
    shapes = evidence.gap_shapes(group, too_long, np.random.default_rng([plan.seed, 0]))
    checks = []
    if group.dead.any() or any(shapes):
        progress.report("Checking the method; a first run also compiles", 0)
        known = Evidence(
            sensors,
            evidence.excerpts(group),
            evidence.history_excerpts(group, history),
            shapes[0],
            plan.seed,
            evidence.excerpt_helpers(group),
        )
        team = Team(plan.method, known, group.dead)
        check = partial(selfcheck.run, plan.method, known, shapes, group.dead, plan.may_fall_back)
        tasks: list[Callable[[], Any]] = [check, partial(team.fitted, plan.method)]
        checks = side_by_side(lambda task: task(), tasks)[0]
        team.takeovers = {c.damage: c.rival for c in checks if c.rival and c.rival.name == c.used}
        team.std_scales = {c.damage: c.std_scales for c in checks if c.std_scales is not None}
        _fill(group, team, plan.estimate, too_long, accounts, store)
    for row, account in enumerate(accounts):
        account.explained = _explained(group, row, account, checks, plan.sample)
        if group.dead[row] and not len(account.filled):
            account.leave(_why_unrepairable(group, row))
        account.leave(
            f"no related channel was recorded for longer than max_gap ({plan.max_gap:g} s)",
            too_long,
        )
        account.leave(f"{plan.method.name} and its substitutes have nothing to go on here")
    return checks


def _fill(
    group: Group,
    team: Team,
    estimate: str,
    skipped: spans.Spans,
    accounts: Sequence[Account],
    store: FillStore,
) -> None:
    for start, outcome in fill_by_chunks(group, team, estimate, skipped):
        wanted = ~spans.to_mask(skipped, start, start + outcome.values.shape[1])
        outcome.values[:, ~wanted] = np.nan
        if baseline := group.recording.baseline:
            _subtract_baseline(outcome.values, baseline, group.recording.shape[2])
        for index in np.flatnonzero(np.isfinite(outcome.values).any(axis=1)).tolist():
            row, values = group.damaged[index], outcome.values[index]
            std = None if outcome.std is None else outcome.std[index]
            _keep_beyond_the_rail(values, start, group, row, accounts[row].found)
            store.add(group.picks[row], start, values, std)
            accounts[row].record(start, values, std)
            if len(outcome.beats):
                made = outcome.makers.get(team.method.name, np.zeros(outcome.values.shape, bool))
                restored = (made[index] & wanted)[outcome.beats[:, 0].round().astype(int)]
                accounts[row].beats += [
                    (start + at, sure) for at, sure in outcome.beats[restored].tolist()
                ]
            for name, made in outcome.makers.items():
                accounts[row].methods[name] += int(np.count_nonzero(made[index] & wanted))


def _keep_beyond_the_rail(
    values: np.ndarray, start: int, group: Group, row: int, found: Findings
) -> None:
    """A clipped sample lay at least as far out as its rail.

    A fill that is nowhere near the rail stays, since the sample then was a glitch and no peak.
    """
    stop = start + len(values)
    clipped = spans.union(*(found[cause] for cause in ("railed", "clipped") if cause in found))
    if (where := spans.to_mask(clipped, start, stop)).any():
        stored = group.recording.source.read([group.picks[row]], start, stop)[0]
        centre = np.median(stored[where | np.isnan(values) & np.isfinite(stored)])
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = (values - centre) / (stored - centre)
        np.copyto(values, stored, where=where & (reach > 0.25) & (reach < 1))


def _subtract_baseline(values: np.ndarray, baseline: tuple[int, int], length: int) -> None:
    """Where a channel was filled for a whole epoch, treats it as the observed ones were."""
    if values.shape[1] == length:
        whole = np.isfinite(values).all(axis=1)
        values[whole] -= values[whole, slice(*baseline)].mean(axis=1, keepdims=True)


def _why_unrepairable(group: Group, row: int) -> str:
    if group.sensors.kind in HEART_KINDS:
        return "unrepairable: it is dead; that needs a history, or standard names for several leads"
    if group.sensors.placed[row]:
        return "unrepairable: it is dead, and no working channel has a position; give positions"
    return "unrepairable: it is dead, and has neither a position nor a history; give one of them"


def _explained(
    group: Group, row: int, account: Account, checks: Sequence[selfcheck.Check], sample: bool
) -> float | None:
    """The share of the lost variance that the mean fill is estimated to restore."""
    filled = account.filled
    dark = spans.total(spans.intersection(filled, spans.union(group.blackouts)))
    samples = {"span": spans.total(filled) - dark, "blackout": dark}
    if group.dead[row]:
        samples = {"channel": spans.total(filled)}
    tried = [check for check in checks if samples.get(check.damage)]
    if not tried:
        return None
    errors = [np.nan_to_num(c.channel_errors[row], nan=c.errors[c.used]) for c in tried]
    error = float(np.average(errors, weights=[samples[check.damage] for check in tried]))
    if group.dead[row] and account.doubt > 0:
        # The stand-ins lie elsewhere on the head. The calibrated std knows if this place is harder.
        doubt = account.doubt / 2 if sample else account.doubt
        error = max(error, doubt / max(account.swing if sample else account.swing + doubt, doubt))
    return 1 - error
