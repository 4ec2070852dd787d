"""What is taken off a signal to leave a stationary process of zero mean and unit variance.

signal = drift + hum + scale * residual
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import array_api_extra as xpx
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxfill.methods.gaussian import hum, levels
from jaxfill.methods.gaussian.levels import Levels
from jaxfill.numerics import drift
from jaxfill.numerics.arrays import (
    AnyArray,
    in_stacks,
    may_have_any,
    namespace,
    possibly_true,
    take,
)
from jaxfill.numerics.drift import Anchors, Knots, Samples
from jaxfill.numerics.pytrees import pytree, static
from jaxfill.numerics.signals import observed_mean

_LEAST_SCALE = 1e-9  # of a channel's mean, and of the largest deviation in any channel
_SPARSE = 3  # If one instant in so many is wanted, it pays to leave out the others.
_TINY_SCALE = 1e-30  # in the signal's unit; float32 can still divide by it


@pytree("gaussian.trend")
class Trend:
    sfreq: float = static()
    knot_seconds: float = static()
    hum_hz: tuple[float, ...] = static()
    hum_gains: Complex[AnyArray, "line channel"]
    mean: Float[AnyArray, "channel 1"]
    scale: Float[AnyArray, "channel 1"]
    levels: Levels | None  # Without them, a channel that has no sample lies at its mean.


class Split(NamedTuple):
    """A signal's trend, and what it leaves."""

    knots: Knots
    residual: Float[AnyArray, "*epoch channel instant"]
    hum: Float[AnyArray, "*epoch channel instant"] | None  # in the residual's units
    # Of the drift's error. It is zero, except in channels with neither samples nor anchors.
    level_std: Float[AnyArray, "*epoch channel 1"]


def fit(excerpts: Sequence[np.ndarray], sfreq: float) -> Trend:
    """The trend, still without `levels`, which need filled excerpts."""
    mean = observed_mean(excerpts)[:, None]
    ends = [end.reduce(x, axis=1, keepdims=True) for x in excerpts for end in (np.fmin, np.fmax)]
    largest = np.nanmax(np.abs(ends - mean))
    no_gains, unit = np.zeros((0, len(mean)), complex), np.full_like(mean, largest or 1.0)
    trend = Trend(sfreq, drift.KNOT_SECONDS, (), no_gains, mean, unit, None)
    detrended = residuals(trend, excerpts)
    lines, gains, without_hum = hum.find_lines(detrended, sfreq), [], list(excerpts)
    for line in lines:
        gains.append(hum.fit_gains(detrended, sfreq, line))
        for index, part in enumerate(detrended):
            found = hum.estimate(part, sfreq, line)
            detrended[index], without_hum[index] = part - found, without_hum[index] - unit * found
    trend = replace(
        trend,
        # The spacing is chosen by comparing variances, which hum would dominate.
        knot_seconds=drift.knot_spacing(without_hum, sfreq),
        hum_hz=lines,
        hum_gains=np.array(gains, complex).reshape(len(lines), len(mean)),
    )
    variance = observed_mean(x**2 for x in residuals(trend, excerpts))
    # A constant channel holds rounding error only, which must not be scaled up.
    least = np.maximum(_LEAST_SCALE * np.maximum(np.abs(mean), largest), _TINY_SCALE)
    return replace(trend, scale=np.maximum(unit * np.sqrt(variance)[:, None], least))


def with_levels(trend: Trend, filled: Sequence[np.ndarray]) -> Trend:
    least_unit = 1e-3 * float(trend.scale.max())
    return replace(trend, levels=levels.fit(filled, trend.mean, trend.sfreq, least_unit))


def residuals(trend: Trend, signals: Sequence[np.ndarray]) -> list[np.ndarray]:
    return in_stacks(lambda signal: split(trend, signal, np.float32).residual, signals)


def split(
    trend: Trend,
    signal: Samples,
    dtype: Any,
    anchors: Anchors | None = None,
    times: Int[np.ndarray, " instant"] | slice = slice(None),
) -> Split:
    """The residual and the hum are of this `dtype`. They cover only the given `times`."""
    xp, length = namespace(signal), signal.shape[-1]
    knots = drift.fit_knots(signal, trend.sfreq, trend.knot_seconds, anchors)
    unknown, std = xp.isnan(knots), xp.zeros_like(knots[..., :1])
    usual = trend.mean + xp.zeros_like(knots)
    if trend.levels is not None and may_have_any(unknown):
        epochs = possibly_true(unknown.any(axis=(-2, -1)))
        deviations, variance = levels.predict(trend.levels, knots[epochs] - trend.mean)
        usual = xpx.at(usual)[epochs].add(deviations, xp=xp)
        # The small term keeps the root's gradient finite.
        std = xpx.at(std)[epochs].set(trend.levels.unit * xp.sqrt(variance + 1e-12), xp=xp)
    knots, std = xp.where(unknown, usual, knots), unknown[..., :1] * std
    if trend.hum_hz:
        unit, lines = trend.scale.max(), 0  # Hum is fitted to all channels in one unit.
        residual = drift.subtract(signal, knots, unit, dtype)
        factor = (unit / trend.scale).astype(dtype)
        for frequency, gains in zip(trend.hum_hz, trend.hum_gains, strict=True):
            line = hum.estimate(residual, trend.sfreq, frequency, gains)
            residual -= line
            lines += take(line, times)
        return Split(knots, take(residual, times) * factor, lines * factor, std)
    if isinstance(times, slice) or _SPARSE * len(times) >= length:
        residual = drift.subtract(signal, knots, trend.scale, dtype)
        return Split(knots, take(residual, times), None, std)
    rest = take(signal, times) - drift.evaluate_at(knots, length, times)
    return Split(knots, (rest / trend.scale).astype(dtype), None, std)
