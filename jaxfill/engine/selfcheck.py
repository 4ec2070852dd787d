"""Hide good samples in the shape of the real gaps, repair them, and score the repair."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jaxfill.core import holdout
from jaxfill.core.labels import HEART_KINDS
from jaxfill.core.threads import side_by_side
from jaxfill.engine.group import DAMAGES, damage_masks
from jaxfill.engine.team import Team
from jaxfill.methods import table
from jaxfill.methods.base import Z90, Chunk, Evidence, Method, Signal, observed_mean
from jaxfill.methods.drift import slow_part

# A rival takes over below this share of our error. A few stand-in channels are weak evidence.
_TAKEOVER_RATIO = {"channel": 0.6, "span": 0.8, "blackout": 0.8}
_LEAST_GAPS_FOR_TAKEOVER = 3
# A heart signal's error lies in its beats, which a few short gaps may all miss.
_LEAST_HEART_SECONDS_FOR_TAKEOVER = 5.0


@dataclass(frozen=True)
class Check:
    """How one kind of damage was repaired. Errors are squared, over the channel's variance."""

    damage: str
    gaps: int
    samples: int
    errors: dict[str, float]  # by method, averaged over channels
    rival: Method | None  # the one that did clearly better, if any
    used: str
    channel_errors: Float[np.ndarray, " channel"]  # of the method used; NaN where not tried
    coverage: float | None  # of the 90% interval, before calibration
    std_scales: Float[np.ndarray, " channel"] | None


def run(
    method: Method,
    evidence: Evidence,
    shapes: Sequence[Sequence[holdout.GapShape]],
    dead: np.ndarray,
    may_fall_back: bool,
) -> list[Check]:
    rng = np.random.default_rng([evidence.seed, 2])
    observed = [np.isfinite(excerpt) for excerpt in evidence.excerpts]
    named = method.stand_ins(evidence.sensors, dead)
    stand_ins = (
        _stand_ins(evidence, dead, rng) if named is None else np.isin(range(len(dead)), named)
    )
    hidden = [seen & stand_ins[:, None] for seen in observed]
    for kind in shapes:
        hidden = [
            a | b for a, b in zip(hidden, holdout.hide_like(kind, observed, rng), strict=True)
        ]
    trial = [np.where(mask, np.nan, x) for mask, x in zip(hidden, evidence.excerpts, strict=True)]
    if not any(mask.any() for mask in hidden) or not any(np.isfinite(x).any() for x in trial):
        return []

    as_dead = np.isnan(observed_mean(trial))
    team = Team(method, replace(_as_if_dead(evidence, stand_ins, dead), excerpts=trial), as_dead)
    helpers = evidence.helpers or [()] * len(trial)
    outcomes = side_by_side(
        team.fill, [Chunk(x, helpers=h) for x, h in zip(trial, helpers, strict=True)]
    )
    rivals = [rival for rival in table.rivals(evidence.sensors) if rival.name != method.name]
    fills = {method.name: [outcome.values for outcome in outcomes]}
    for rival in rivals:
        answers = side_by_side(team.fitted(rival), map(Chunk, trial))
        fills[rival.name] = [answer.values for answer in answers]
    truth = np.concatenate(evidence.excerpts, axis=1)
    stds = [outcome.std for outcome in outcomes if outcome.std is not None]
    scorer = _Scorer(
        misses={name: np.concatenate(parts, axis=1) - truth for name, parts in fills.items()},
        std=np.concatenate(stds, axis=1) if stds else None,
        lengths=[signal.shape[1] for signal in trial],
        sfreq=evidence.sensors.sfreq,
        is_heart=evidence.sensors.kind in HEART_KINDS,
        variance=observed_mean(
            [(x - slow_part(x, evidence.sensors.sfreq)) ** 2 for x in evidence.excerpts]
        ),
    )
    missing = np.isnan(np.concatenate(trial, axis=1))
    masks = damage_masks(missing, as_dead, missing.all(axis=0))
    scored = np.isfinite(scorer.misses[method.name]) & (scorer.variance > 0)[:, None]
    return [
        scorer.check(damage, masks[damage] & scored, method.name, rivals, may_fall_back)
        for damage in DAMAGES
        if (masks[damage] & scored).any()
    ]


def _stand_ins(evidence: Evidence, dead: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Good channels to treat as dead: enough to average over, too few to make the task harder."""
    chosen = np.zeros(len(dead), bool)
    seen = np.sum([np.isfinite(excerpt).sum(axis=1) for excerpt in evidence.excerpts], axis=0)
    live = int(np.sum(seen > 0))
    if dead.any() and live >= 3:
        placed = evidence.sensors.placed
        unlike = ~placed & placed[dead].any()
        order = np.lexsort((rng.random(len(dead)), unlike, seen < 0.6 * seen.max()))
        chosen[order[: min(max(live // 8, 3), max(live // 4, 1))]] = True
    return chosen & (seen > 0)


def _as_if_dead(evidence: Evidence, stand_ins: np.ndarray, dead: np.ndarray) -> Evidence:
    """Takes from the stand-ins what most of the repairable dead channels lack."""
    sensors = evidence.sensors
    remembered = (
        np.isfinite(observed_mean(evidence.history)) if evidence.history else np.zeros_like(dead)
    )
    repairable = dead & (remembered | sensors.placed)
    if 2 * np.sum(repairable & remembered) <= repairable.sum():
        history = [np.where(stand_ins[:, None], np.nan, part) for part in evidence.history]
        evidence = replace(evidence, history=history)
    if 2 * np.sum(repairable & sensors.placed) <= repairable.sum():
        positions = np.where(stand_ins[:, None], np.nan, sensors.positions)
        evidence = replace(evidence, sensors=replace(sensors, positions=positions))
    return evidence


@dataclass(frozen=True)
class _Scorer:
    misses: dict[str, Signal]  # fill minus truth, over the excerpts laid end to end
    std: Signal | None
    lengths: list[int]
    sfreq: float
    is_heart: bool
    variance: Float[np.ndarray, " channel"]

    def check(
        self, damage: str, mask: np.ndarray, own: str, rivals: Sequence[Method], may_fall_back: bool
    ) -> Check:
        # Methods are compared on the same samples, so one that leaves many does not take part.
        able = [name for name, miss in self.misses.items() if np.isfinite(miss[mask]).mean() > 0.9]
        mask = np.all([mask, *(np.isfinite(self.misses[name]) for name in able)], axis=0)
        rows = mask.any(axis=1)
        gaps = np.sum(np.diff(mask.astype(np.int8), prepend=0) > 0, axis=1)
        independent = {"channel": rows.sum(), "span": gaps.sum(), "blackout": gaps.max()}[damage]
        by_channel = {name: self._channel_errors(self.misses[name], mask, damage) for name in able}
        errors = {name: float(np.nanmean(values)) for name, values in by_channel.items()}
        best = min(errors, key=errors.__getitem__)
        clearly = (
            errors[best] < _TAKEOVER_RATIO[damage] * errors[own]
            and independent >= _LEAST_GAPS_FOR_TAKEOVER
            and mask.any(axis=0).sum()
            >= self.is_heart * _LEAST_HEART_SECONDS_FOR_TAKEOVER * self.sfreq
            and np.mean((by_channel[best] < by_channel[own])[rows]) > 0.7
        )
        rival = next((r for r in rivals if r.name == best and clearly), None)
        used = rival.name if rival and may_fall_back else own
        coverage, scales = None, None
        if self.std is not None:
            miss = np.where(mask, self.misses[used], np.nan)
            if damage == "channel":  # nothing can tell a dead channel's offset
                miss -= observed_mean([miss])[:, None]
            surprise = np.abs(miss) / np.maximum(self.std, 1e-300) / Z90
            coverage = float(np.mean(surprise[np.isfinite(surprise)] <= 1))
            scales = _std_scales(surprise, independent, None if damage == "channel" else gaps)
        return Check(
            damage,
            int(independent),
            int(mask.sum()),
            errors,
            rival,
            used,
            by_channel[used],
            coverage,
            scales,
        )

    def _channel_errors(self, miss: Signal, mask: np.ndarray, damage: str) -> np.ndarray:
        rows = mask.any(axis=1)
        parts = np.split(np.where(mask, miss, np.nan)[rows], np.cumsum(self.lengths)[:-1], axis=1)
        if damage == "channel":  # nor its own drift
            parts = [part - slow_part(part, self.sfreq) for part in parts]
        errors = np.full(len(mask), np.nan)
        errors[rows] = observed_mean([part**2 for part in parts]) / self.variance[rows]
        return errors


def _std_scales(
    surprise: Signal, independent: int, gaps: np.ndarray | None
) -> Float[np.ndarray, " channel"]:
    """Factors that make the 90% interval hold, trusted as far as there were gaps to try.

    `gaps` counts each channel's own. Stand-ins have none, and give one factor for all channels.
    """

    def log_factor(values: np.ndarray) -> float:
        values = values[np.isfinite(values)]
        return float(np.log(np.quantile(values, 0.9).clip(1e-2, 1e2))) if len(values) else 0.0

    own = np.array([log_factor(row) for row in surprise])
    pooled = log_factor(surprise)
    if gaps is None:
        # One odd stand-in would decide the pooled quantile alone.
        each = np.zeros_like(own)
        overall = (pooled + own[np.isfinite(surprise).any(axis=1)].mean()) / 2
    else:
        each = (own - pooled) * gaps / (gaps + 8)
        overall = log_factor(surprise / np.exp(each)[:, None])
    return np.exp(each + overall * independent / (independent + 1))
