"""Channels that are dead or mostly lost, predicted band by band from the filled core channels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxfill.methods.base import Evidence
from jaxfill.methods.gaussian import prior
from jaxfill.methods.gaussian.bands import Bands
from jaxfill.methods.gaussian.windows import Windows
from jaxfill.numerics import edges
from jaxfill.numerics.drift import slow_part
from jaxfill.numerics.pytrees import pytree
from jaxfill.numerics.signals import Signal, observed_mean

_MEMORY_SECONDS = 0.08


@pytree("gaussian.regression")
class Outer:
    bands: Bands
    unit: float  # weights and leftover apply to signals divided by this
    core_mean: Float[np.ndarray, " core"]
    mean: Float[np.ndarray, " outer"]
    weights: Float[np.ndarray, "band outer core"]
    leftover: Float[np.ndarray, "band outer outer"]  # covariance of the prediction's error
    reachable: Bool[np.ndarray, " outer"]  # whether anything ties the channel to the others


def fit(
    evidence: Evidence, is_core: prior.Rows, filled: Sequence[Signal], bands: Bands, unit: float
) -> Outer:
    """Learns from positions, history and own samples. `filled` holds the completed core."""
    sensors, mean = evidence.sensors, observed_mean(filled)
    scaled = [(signal - mean[:, None]) / unit for signal in filled]
    trust = [bands.windows.trust(np.isnan(excerpt[is_core])) for excerpt in evidence.excerpts]
    measured, counts = bands.covariances(scaled, trust)
    informative = is_core.copy()
    informative[is_core] = prior.varying(filled)
    own = [excerpt[~is_core] for excerpt in evidence.excerpts]
    seen = np.isfinite(observed_mean(own))
    if not informative.any():
        shape = (len(counts), len(seen))
        empty = np.zeros((*shape, len(mean))), np.zeros((*shape, len(seen)))
        return Outer(bands, unit, mean, observed_mean(own), *empty, seen)

    earlier = prior.history_covariances([part / unit for part in evidence.history], bands)
    whole = prior.embed(measured, is_core)
    joint = prior.joint_covariances(whole, counts, informative, sensors, earlier)
    remembered = np.zeros_like(is_core) if earlier is None else earlier[1]
    weights, variance = np.zeros_like(joint), np.zeros(joint.shape[:2])
    solved, leftover = prior.conditional(joint, ~is_core, informative)
    weights[np.ix_(np.arange(len(joint)), ~is_core, informative)] = solved
    variance[:, ~is_core] = np.diagonal(leftover, axis1=1, axis2=2)
    pull = prior.pull_to_spline(weights, variance, whole, informative, sensors)
    weights = prior.block(weights + pull * ~remembered[:, None], ~is_core, is_core)
    ties = sensors.placed, remembered
    tied = np.any([rows & (rows & informative).any() for rows in ties], axis=0)
    level = _guess_level(mean, is_core, evidence.history)
    outer = Outer(bands, unit, mean, level, weights, leftover, tied[~is_core] | seen)
    if seen.any():
        outer = _learn_from_own(outer, own, filled, trust, prior.block(joint, is_core, is_core))
    return outer


def fill(
    outer: Outer,
    signal: Signal,
    core: Signal,
    core_std: Signal | None,
    level: Signal | None,
    noise: Signal | None,
) -> tuple[Signal, Signal]:
    """Estimates for `signal` and their std; NaN for a channel out of reach."""
    values, windows = _predict(outer, core), outer.bands.windows
    band_variance = np.diagonal(outer.leftover, axis1=1, axis2=2).clip(0)
    variance = np.repeat(outer.unit**2 * band_variance.sum(axis=0)[:, None], core.shape[1], axis=1)
    if noise is not None:
        scales, axes = np.linalg.eigh(outer.leftover)
        roots = axes * np.sqrt(scales.clip(0))[:, None] @ axes.mT
        values += outer.unit * outer.bands.colour(roots, noise)

    missing = np.isnan(signal)
    rows = ~missing.all(axis=1)
    if level is not None:
        absent = ~rows & np.isfinite(level[:, 0])
        if absent.any():
            values[absent] += level[absent] - slow_part(values[absent], windows.sfreq)
    if rows.any():
        error = signal[rows] - values[rows]
        slow = slow_part(error, windows.sfreq)
        memory = _MEMORY_SECONDS * windows.sfreq
        values[rows] += slow + outer.unit * _bridge(windows, (error - slow) / outer.unit, memory)
        nearness = _bridge(windows, np.where(missing[rows], np.nan, 1.0), memory / 2)
        variance[rows] *= 1 - nearness.clip(0, 0.95)

    if core_std is not None:  # errors of the filled core channels pass through the weights
        importance = band_variance[1:] / band_variance[1:].sum(axis=0).clip(1e-30)
        variance += (np.einsum("bo,boc->oc", importance, outer.weights[1:]) @ core_std) ** 2
    values[~outer.reachable] = np.nan
    return values, np.sqrt(variance)


def _bridge(windows: Windows, signal: Signal, memory: float) -> Signal:
    """Row by row and in windows, so that one compilation serves any count and length."""

    def bridge(stack: np.ndarray) -> ArrayLike:
        return edges.bridge(stack, np.isnan(stack), memory)

    everywhere = np.ones(signal.shape[1], bool)
    return np.array([windows.apply(bridge, [row], everywhere) for row in signal.astype(np.float32)])


def _predict(outer: Outer, core: Signal) -> Signal:
    level = outer.mean - outer.weights[0] @ outer.core_mean
    return level[:, None] + outer.bands.mix(outer.weights, core, outer.unit)


def _guess_level(mean: np.ndarray, is_core: prior.Rows, history: Sequence[Signal]) -> np.ndarray:
    """The others' median level, moved by the channel's earlier offset as far as offsets last."""
    level = np.full(np.sum(~is_core), np.median(mean))
    earlier = observed_mean(history) if history else np.full(len(is_core), np.nan)
    both = np.isfinite(earlier[is_core])
    if both.sum() < 3:
        return level
    earlier = earlier - np.median(earlier[is_core][both])
    then, now = earlier[is_core][both], mean[both] - np.median(mean)
    lasting = np.clip(then @ now / (then @ then or 1.0), 0, 1)
    return level + lasting * np.nan_to_num(earlier[~is_core])


def _learn_from_own(
    outer: Outer,
    own: Sequence[Signal],
    filled: Sequence[Signal],
    trust: Sequence[np.ndarray],
    expected: prior.Covariances,
) -> Outer:
    """Corrects the prediction of each channel that has good samples, by ridge regression."""
    bands, sfreq = outer.bands, outer.bands.windows.sfreq
    errors = [part - _predict(outer, core) for part, core in zip(own, filled, strict=True)]
    offset = observed_mean(errors)
    weights, leftover = outer.weights.copy(), outer.leftover.copy()
    fast = [np.nan_to_num(error - slow_part(error, sfreq)) for error in errors]
    for row in np.flatnonzero(np.isfinite(offset)):
        joined = [np.vstack([c, e[row]]) / outer.unit for c, e in zip(filled, fast, strict=True)]
        seen = [weight * np.isfinite(e[row]) for weight, e in zip(trust, errors, strict=True)]
        measured, counts = bands.covariances(joined, seen)
        change, variance = _regress(measured[1:], counts[1:], expected[1:], leftover[1:, row, row])
        weights[1:, row] += change
        leftover[1:, row], leftover[1:, :, row] = 0.0, 0.0
        leftover[1:, row, row] = variance
    mean = outer.mean + np.nan_to_num(offset)
    return replace(outer, mean=mean, weights=weights, leftover=leftover)


def _regress(
    measured: prior.Covariances, counts: np.ndarray, expected: np.ndarray, variance: np.ndarray
) -> tuple[Float[np.ndarray, "band core"], Float[np.ndarray, " band"]]:
    """Weights for the last row of `measured` on the others, and the variance that they leave."""
    inputs, cross, target = measured[:, :-1, :-1], measured[:, :-1, -1:], measured[:, -1, -1]
    size = inputs.shape[1]
    scale = np.trace(expected, axis1=1, axis2=2)[:, None, None] / size
    count, ridge = counts[:, None, None], 0.5 * size * (expected / scale + 1e-6 * np.eye(size))
    # First one set of weights for all bands, since together they have samples enough.
    pooled = np.linalg.solve(
        np.sum(count * inputs / scale, axis=0) + ridge.mean(axis=0),
        np.sum(count * cross / scale, axis=0),
    )
    weights = pooled + np.linalg.solve(
        count * inputs / scale + 2 * ridge, count * (cross - inputs @ pooled) / scale
    )
    left = target - (weights.mT @ (2 * cross - inputs @ weights)).ravel()
    unseen = left.clip(0) * (1 + 2 * size / (counts + size))
    return weights[..., 0], (counts * unseen + variance) / (counts + 1)
