"""The self-check: hide good samples in the shape of real gaps, and fit and fill without them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from jaxtyping import Bool

from jaxfill.core import holdout, threads
from jaxfill.core.labels import HEART_KINDS
from jaxfill.engine.fill import chunks
from jaxfill.engine.fit.model import Check, GroupModel
from jaxfill.engine.fit.scoring import DRAW, HeldOutErrors
from jaxfill.engine.read.group import Group
from jaxfill.methods import table
from jaxfill.methods.base import Companion, Evidence, Method, Missing, Request
from jaxfill.methods.calibration import KNOWN_CHANNEL, damage_masks
from jaxfill.numerics.arrays import in_stacks
from jaxfill.numerics.drift import slow_part
from jaxfill.numerics.signals import observed_mean

_FOLDS = 8  # of the channels, which are hidden one fold at a time
_HELD_OUT_SHARE = 0.25
_LEAST_SECONDS_TO_HOLD_OUT = 8.0

Rows = Bool[np.ndarray, " channel"]
Companions = Sequence[Sequence[Companion]]  # for each excerpt, or for none


@dataclass(frozen=True)
class SelfCheck:
    """A model that was fitted to `known` is scored on the samples that are hidden from it."""

    known: Evidence
    _evidence: Evidence
    _damaged: Sequence[np.ndarray]
    _cuts: Sequence[int] | None  # from which the excerpts are held out, if the model is for reuse
    _rng: np.random.Generator

    @classmethod
    def of(
        cls,
        method: Method,
        evidence: Evidence,
        shapes: Sequence[Sequence[holdout.GapShape]],
        for_reuse: bool,
    ) -> "SelfCheck | None":
        """For gaps of these `shapes`, and dead channels if there are any. None if none has room.

        A model `for_reuse` may lose any channel later. So each is also hidden in turn, in a last
        stretch of the evidence that the held-out fit does not see.
        """
        rng = np.random.default_rng([evidence.seed, 2])
        truths, dead = evidence.excerpts, np.isnan(observed_mean(evidence.excerpts))
        observed = [np.isfinite(truth) for truth in truths]
        named = method.stand_ins(evidence.sensors, dead)
        stand_ins = (
            _stand_ins(evidence, dead, shapes[0], rng)
            if named is None
            else np.isin(range(len(dead)), named)
        )
        hidden = [seen & stand_ins[:, None] for seen in observed]
        for alike in filter(None, shapes):
            more = holdout.hide_like(alike, observed, rng)
            hidden = [old | new for old, new in zip(hidden, more, strict=True)]
        damaged = [np.where(mask, np.nan, x) for mask, x in zip(hidden, truths, strict=True)]
        if not any(mask.any() for mask in hidden) or not any(np.isfinite(x).any() for x in damaged):
            return None

        cuts = _held_out_from(evidence) if for_reuse else [truth.shape[1] for truth in truths]
        learned_from = [x[:, :cut] for x, cut in zip(damaged, cuts, strict=True) if cut]
        if not any(np.isfinite(x).any() for x in learned_from):
            learned_from = damaged
        known = replace(_as_if_dead(evidence, stand_ins, dead), excerpts=learned_from)
        return cls(known, evidence, damaged, cuts if for_reuse else None, rng)

    def checks(
        self, model: GroupModel, companions: Companions, may_fall_back: bool, with_draw: bool
    ) -> tuple[Check, ...]:
        evidence, truths = self._evidence, self._evidence.excerpts
        sfreq = evidence.sensors.sfreq
        variance = observed_mean(in_stacks(lambda x: (x - slow_part(x, sfreq)) ** 2, truths))
        held_out = _held_out_errors(model, truths, self._damaged, companions, variance, with_draw)
        missing = np.concatenate([np.isnan(x) for x in self._damaged], axis=1)
        lost, dark = (np.asarray(missing.all(axis=axis)) for axis in (1, 0))
        masks = damage_masks(missing, lost, model.dead, dark)
        scored = [(damage, held_out, mask) for damage, mask in masks.items() if mask.any()]
        if self._cuts is not None:
            pairs = zip(truths, self._cuts, strict=True)
            later = [x[:, cut:] for x, cut in pairs if cut < x.shape[1]] or truths
            if known := _known_channels(model, later, variance, self._rng):
                scored.append((KNOWN_CHANNEL, *known))

        def score(each: tuple[str, HeldOutErrors, Missing]) -> Check | None:
            damage, errors, mask = each
            prior = model.method.scale_prior(damage, evidence)
            return errors.check(damage, mask, may_fall_back, prior)

        return tuple(filter(None, threads.in_order(score, scored)))


def _held_out_errors(
    model: GroupModel,
    truths: Sequence[np.ndarray],
    damaged: Sequence[np.ndarray],
    companions: Companions,
    variance: np.ndarray,
    with_draw: bool = False,
) -> HeldOutErrors:
    """The model and its rivals on the same damage."""
    group = Group.of_arrays(model.sensors, damaged, companions)
    truth, name = np.hstack(truths), model.method.name
    draws = with_draw and model.method.can_sample and model.sensors.kind not in HEART_KINDS
    own = replace(model, substitutes=())
    fills, std = chunks.fill_in_memory(own, group, [Request(), Request("sample")][: 1 + draws])

    @cache
    def filled_by(other: str) -> np.ndarray:
        alone = replace(own, method=table.METHODS[other](), params=model.fallback_params[other])
        return chunks.fill_in_memory(alone, group)[0][0]

    # A substitute is fitted only for samples that are scored, and not for the excerpts' own gaps.
    for substitute in model.substitutes:
        if (left := np.isnan(fills[0]) & np.isnan(np.hstack(damaged)) & np.isfinite(truth)).any():
            np.copyto(fills[0], filled_by(substitute), where=left)
    misses = dict(zip((name, DRAW), fills, strict=False))
    for rival in table.rivals(model.sensors):
        if rival.name not in misses:
            misses[rival.name] = filled_by(rival.name)
    for values in misses.values():
        values -= truth
    return HeldOutErrors(model.sensors, name, truth, misses, std, group.segments, variance)


def _known_channels(
    model: GroupModel,
    truths: Sequence[np.ndarray],
    variance: np.ndarray,
    rng: np.random.Generator,
) -> tuple[HeldOutErrors, Missing] | None:
    """Each channel as it is filled when its fold is hidden, and the samples that count."""
    known = rng.permutation(np.flatnonzero(~model.dead & np.isfinite(observed_mean(truths))))
    if len(known) < 2:
        return None
    rows, joined = np.arange(len(model.dead))[:, None], None
    folds = np.array_split(known, min(_FOLDS, len(known)))

    def without(fold: np.ndarray) -> HeldOutErrors:
        damaged = [np.where(np.isin(rows, fold) | model.dead[:, None], np.nan, x) for x in truths]
        return _held_out_errors(model, truths, damaged, (), variance)

    for fold, held_out in zip(folds, threads.in_order(without, folds), strict=True):
        joined = joined.with_rows(held_out, fold) if joined else held_out
    mask = np.isin(rows, known) & np.isfinite(np.hstack(truths))
    return (joined, mask) if joined else None


def _held_out_from(evidence: Evidence) -> list[int]:
    """The sample of each excerpt from which it is held out. That may be its first or its end."""
    lengths = np.array([excerpt.shape[1] for excerpt in evidence.excerpts])
    if lengths.sum() < _LEAST_SECONDS_TO_HOLD_OUT * evidence.sensors.sfreq:
        return lengths.tolist()
    cuts = round((1 - _HELD_OUT_SHARE) * lengths.sum()) - (np.cumsum(lengths) - lengths)
    if len(lengths) > 3:  # a whole number of excerpts comes near enough
        cuts = np.where(cuts > lengths / 2, lengths, 0)
    return cuts.clip(0, lengths).tolist()


def _stand_ins(
    evidence: Evidence, dead: Rows, spans: Sequence[holdout.GapShape], rng: np.random.Generator
) -> Rows:
    """Good channels to treat as dead: enough to average over, too few to make the task harder."""
    chosen = np.zeros(len(dead), bool)
    seen = np.sum([np.isfinite(excerpt).sum(axis=1) for excerpt in evidence.excerpts], axis=0)
    live = int(np.sum(seen > 0))
    if dead.any() and live >= 3:
        located = evidence.sensors.located
        unlike = ~located & located[dead].any()
        # A stand-in has no samples left in which to hide copies of its spans.
        has_spans = np.isin(range(len(dead)), [row for shape in spans for row in shape.rows])
        order = np.lexsort((rng.random(len(dead)), has_spans, unlike, seen < 0.6 * seen.max()))
        chosen[order[: min(max(live // 8, 3), max(live // 4, 1))]] = True
    return chosen & (seen > 0)


def _as_if_dead(evidence: Evidence, stand_ins: Rows, dead: Rows) -> Evidence:
    """Takes from the stand-ins what most of the repairable dead channels lack."""
    sensors, remembered = evidence.sensors, evidence.remembered
    repairable = dead & (remembered | sensors.located)
    if 2 * np.sum(repairable & remembered) <= repairable.sum():
        history = [np.where(stand_ins[:, None], np.nan, part) for part in evidence.history]
        evidence = replace(evidence, history=history)
    if 2 * np.sum(repairable & sensors.located) <= repairable.sum():
        positions = np.where(stand_ins[:, None], np.nan, sensors.positions)
        evidence = replace(evidence, sensors=replace(sensors, positions=positions, poles=None))
    return evidence
