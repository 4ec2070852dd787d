"""Apply a fitted model to one group of channels, and record what became of each gap."""

import itertools
import zlib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxfill.core import spans
from jaxfill.core.labels import HEART_KINDS
from jaxfill.core.spans import Spans
from jaxfill.detect import Findings
from jaxfill.engine.fill import chunks, unconnected
from jaxfill.engine.fill.account import Account
from jaxfill.engine.fill.fallback import ChunkFill
from jaxfill.engine.fill.store import FillStore
from jaxfill.engine.fit.model import Check, GroupModel
from jaxfill.engine.plan import Plan
from jaxfill.engine.read.group import Group
from jaxfill.methods.base import Request
from jaxfill.methods.calibration import BLACKOUT, CHANNEL, KNOWN_CHANNEL, SPAN
from jaxfill.methods.trust import PACKET_SECONDS, WHY_LEFT

_FINGERPRINT_SAMPLES = 4096
_LEVEL_SECONDS = 2.0  # on each side of a clipped stretch, from which the signal's centre is taken
_NEAR_THE_RAIL = 0.25  # of the way from the centre; a fill that is further in shows a glitch


class Target(NamedTuple):
    """Where one repair of a recording goes."""

    accounts: Sequence[Account]  # of all its channels
    store: FillStore
    seed: int


def apply(
    model: GroupModel | None, group: Group, plan: Plan, targets: Sequence[Target]
) -> list[Check]:
    """Adds a fill of the group to each target. Returns the checks of the damage that it met."""
    met: set[str] = set()
    if model is not None:
        for target in targets:
            unconnected.withhold(group, plan, target.accounts)
        seeds = [_draw_seed(group, t.seed) if plan.is_draw else t.seed for t in targets]
        asked = Request(
            plan.estimate, min_confidence=plan.min_confidence, is_one_of_many=plan.is_one_of_many
        )
        requests = [replace(asked, seed=seed) for seed in seeds]
        # A traceback that is kept, as in a notebook, must not keep a worker process alive.
        with closing(chunks.fill(model, group, requests, group.longer_than(plan.max_gap))) as parts:
            for start, fills in parts:
                for fill, target in zip(fills, targets, strict=True):
                    _record(model, group, start, fill, target)
        for target, row in itertools.product(targets, group.damaged.tolist()):
            met |= _conclude(model, group, plan, row, target.accounts[group.picks[row]])
    for target in targets:
        _leave_the_rest(group, plan, [target.accounts[pick] for pick in group.picks])
    return [check for check in model.checks if check.damage in met] if model else []


def _record(model: GroupModel, group: Group, start: int, fill: ChunkFill, target: Target) -> None:
    _subtract_baseline(fill.values, group)
    bad = group.with_bad_spans(spans.as_spans())
    for index, row in enumerate(group.damaged.tolist()):
        values, account = fill.values[index], target.accounts[group.picks[row]]
        if fill.left is not None:
            for why in np.unique(fill.left[index][fill.left[index] > 0]).tolist():
                account.unsure.setdefault(why, []).append(
                    start + spans.find(fill.left[index] == why)
                )
        values[spans.to_mask(account.withheld, start, start + len(values))] = np.nan
        if not (is_filled := np.isfinite(values)).any():
            continue
        std = None if fill.std is None else fill.std[index]
        _keep_beyond_the_rail(values, start, group, row, account.found)
        target.store.add(group.picks[row], start, values, std)
        assert fill.trust is not None
        by_method = {name: mask[index] & is_filled for name, mask in fill.filled_by.items()}
        terms = fill.trust[:, index]
        if group.dead[row] and len(bad):  # A stretch that will be rejected must not cost a channel.
            terms = np.where(spans.to_mask(bad, start, start + len(values)), 0, terms)
        account.record(start, by_method, std, terms)
        if len(fill.beats):
            own = by_method[model.method.name]
            account.record_beats(start, fill.beats, own, group.sensors.sfreq)


def withdraw_poor_fills(group: Group, plan: Plan, target: Target) -> None:
    """The trust in a fill is known only once it is made."""
    spared = PACKET_SECONDS * group.sensors.sfreq if plan.is_default_floor else 0
    reason = (
        f"its fill would be less sure than min_confidence ({plan.min_confidence:g}); "
        "min_confidence=0 (--min_confidence 0) has it filled"
    )
    for row in group.damaged.tolist():
        account = target.accounts[group.picks[row]]
        if len(poor := account.less_trusted_than(plan.min_confidence, spared)):
            account.withdraw(reason + ", and a history may do so" * bool(group.dead[row]), poor)
            target.store.withdraw(group.picks[row], poor)


def _conclude(model: GroupModel, group: Group, plan: Plan, row: int, account: Account) -> set[str]:
    samples = _samples_by_damage(model, group, row, account.filled)
    for check in (check for check in model.checks if check.damage in samples):
        account.most_trust = 1.0
        if check.damage == CHANNEL and check.spreads is not None:
            account.spread = float(check.spreads[row])
        elif check.damage == CHANNEL:  # its bars are not known to hold where nothing was observed
            account.most_trust = max(1 - float(check.errors_by_channel[row]), 0.0)
    for why, parts in account.unsure.items():
        account.leave(WHY_LEFT[why].format(plan.min_confidence), spans.union(*parts))
    if group.dead[row] and not samples:
        account.leave(_why_unrepairable(model, row))
    return set(samples)


def _leave_the_rest(group: Group, plan: Plan, accounts: Sequence[Account]) -> None:
    """Gives its reason to each gap that has neither a fill nor a reason."""
    skipped = group.longer_than(plan.max_gap)
    for account in accounts:
        if group.dead.all():
            account.leave(f"no {group.sensors.kind} channel at this rate has an observed sample")
        account.leave(
            f"no related channel was recorded for longer than max_gap ({plan.max_gap:g} s); "
            "max_gap=inf (--max_gap inf) has it filled",
            skipped,
        )
        account.leave(f"{plan.method.name} and its substitutes have nothing to go on here")


def _draw_seed(group: Group, seed: int) -> int:
    """The seed mixed with the signal, so that no two recordings of a study share their noise.

    Only the directions of some steps count, which no unit, offset or order of channels changes.
    """
    start = int(spans.complement(group.dark, group.length)[0, 0])
    signal = group.read(start, min(start + _FINGERPRINT_SAMPLES, group.length))
    directions = np.nansum(np.sign(np.diff(signal)), axis=0).astype("<i4")
    return seed << 32 | zlib.crc32(directions.tobytes())


def _subtract_baseline(values: np.ndarray, group: Group) -> None:
    """Where a channel was filled for a whole epoch, treats it as the observed ones were."""
    baseline = group.recording.baseline
    if baseline and not values.shape[1] % group.recording.shape[-1]:
        epochs = values.reshape(len(values), -1, group.recording.shape[-1])
        whole = np.isfinite(epochs).all(axis=2)
        epochs[whole] -= epochs[whole, slice(*baseline)].mean(axis=1, keepdims=True)


def _keep_beyond_the_rail(
    values: np.ndarray, start: int, group: Group, row: int, found: Findings
) -> None:
    """A clipped sample lay at least as far out as its rail.

    A fill that is nowhere near the rail stays, since the sample then was a glitch and no peak.
    """
    clipped = spans.union(*(found[cause] for cause in ("railed", "clipped") if cause in found))
    if not len(spans.within(clipped, start, start + len(values))):
        return
    margin = round(_LEVEL_SECONDS * group.sensors.sfreq)
    parts = spans.within(group.segments, start, start + len(values))  # Each has its own centre.
    for low, high in parts[spans.overlaps(clipped, parts) > 0].tolist():
        around = group.read(max(low - margin, 0), min(high + margin, group.length), row)
        if np.isfinite(around).any():
            own, centre = values[low - start : high - start], np.nanmedian(around)
            stored = group.recording.source.read([group.picks[row]], low, high)[0]
            with np.errstate(divide="ignore", invalid="ignore"):
                reach = (own - centre) / (stored - centre)
            is_short = spans.to_mask(clipped, low, high) & (reach > _NEAR_THE_RAIL) & (reach < 1)
            np.copyto(own, stored, where=is_short)


def _why_unrepairable(model: GroupModel, row: int) -> str:
    if model.sensors.kind in HEART_KINDS:
        return "unrepairable: it is dead; that needs a history, or standard names for several leads"
    if model.sensors.located[row]:
        return "unrepairable: it is dead, and no working channel has a position; give positions"
    return "unrepairable: it is dead, and has neither a position nor a history; give one of them"


def _samples_by_damage(model: GroupModel, group: Group, row: int, filled: Spans) -> dict[str, int]:
    if group.dead[row]:
        samples = {CHANNEL if model.dead[row] else KNOWN_CHANNEL: spans.total(filled)}
    else:
        dark = spans.total(spans.intersection(filled, group.dark))
        samples = {SPAN: spans.total(filled) - dark, BLACKOUT: dark}
    return {damage: count for damage, count in samples.items() if count}
