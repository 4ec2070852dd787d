"""The channels that the fit saw well, as a process with their own cross-spectrum.

A fill makes an initial guess from the other channels at each instant, takes the trend of the signal
so completed, and then solves for the conditional mean of the residual. The fit is one round of
imputation: it guesses, estimates the spectrum, fills under that spectrum, and estimates it again.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import array_api_extra as xpx
import numpy as np
from array_api_compat import is_lazy_array
from jaxtyping import Bool, Float

from jaxfill.core.late import Array, ArrayLike, jax
from jaxfill.methods.gaussian import robust, solver, spectrum_fit
from jaxfill.methods.gaussian import trend as trends
from jaxfill.methods.gaussian.spectrum import Spectrum
from jaxfill.methods.gaussian.trend import Trend
from jaxfill.methods.gaussian.windows import Instants, Windows, widen
from jaxfill.numerics import drift
from jaxfill.numerics.arrays import (
    AnyArray,
    in_any_epoch,
    in_stacks,
    may_have_any,
    namespace,
    pad_rows,
    possibly_true,
    replace_rows,
)
from jaxfill.numerics.covariance import covariance_with_gaps, pick_columns
from jaxfill.numerics.drift import Anchors, Samples
from jaxfill.numerics.edges import with_edges
from jaxfill.numerics.pytrees import pytree

# The conjugate gradients stop at this share of their first residual, or after so many steps.
TOLERANCE = 2e-2
MAX_STEPS = 50
_IN_FIT = 0.1, 20
_IN_A_DRAW = 0.15, MAX_STEPS  # Noise needs less accuracy than the mean.
_LEAST_OBSERVED = 0.55  # of the samples that the better channels have
_MOST_VARIANCE_FACTOR = 4.0
_PRE_EMPHASIS = 0.95

Mask = Bool[AnyArray, "*epoch channel time"]


@pytree("gaussian.spectral_model")
class SpectralModel:
    trend: Trend
    spectrum: Spectrum  # of the trend's residual. A stored one may end in channels of zeros.
    # Filled samples are smoother than real ones, so the true power is larger by this factor.
    variance_factor: Float[ArrayLike, ""]

    @property
    def windows(self) -> Windows:
        return Windows(2 * (self.spectrum.whitening.shape[1] - 1), self.trend.sfreq)


class Fitted(NamedTuple):
    model: SpectralModel
    filled: list[np.ndarray]  # the excerpts, as they were filled for the fit
    weights: list[np.ndarray]  # of their instants; a covariance counts each by the square


def well_observed(excerpts: Sequence[np.ndarray]) -> Bool[np.ndarray, " channel"]:
    """The channels with so many samples that one round of imputation estimates their spectrum."""
    count = np.sum([np.isfinite(excerpt).sum(axis=1) for excerpt in excerpts], axis=0)
    return count >= (_LEAST_OBSERVED * np.percentile(count[count > 0], 75) if count.any() else 1)


def fit(excerpts: Sequence[np.ndarray], windows: Windows) -> Fitted:
    trend = trends.fit(excerpts, windows.sfreq)
    missing = [np.isnan(excerpt) for excerpt in excerpts]
    fades = [windows.sample_weights(gaps) for gaps in missing]

    def estimate(signals: list[np.ndarray]) -> Fitted:
        parts = trends.residuals(trend, signals)
        t_weights = robust.weights(parts, windows.sfreq)
        weights = [fade * np.sqrt(w) for fade, w in zip(fades, t_weights, strict=True)]
        observed = sum((~m).mean(axis=0) @ w**2 for m, w in zip(missing, weights, strict=True))
        stack, samples = windows.tapered(parts, weights)
        del parts  # The estimate needs several arrays of their size.
        seconds = samples / windows.sfreq
        places = spectrum_fit.smoothing_places(windows.frequencies, len(trend.mean), seconds)
        spectrum = spectrum_fit.estimate(stack, samples, places)
        factor = np.clip(samples / max(observed, 1), 1, _MOST_VARIANCE_FACTOR)
        return Fitted(SpectralModel(trend, spectrum, float(factor)), signals, weights)

    filled = list(excerpts)
    if any(gaps.any() for gaps in missing):
        precision = _precision_of_differences(trends.residuals(trend, excerpts))
        filled = in_stacks(
            lambda x, gaps: _guess(trend, precision, x.copy(), gaps)[0], excerpts, missing
        )
        # More rounds would let the model learn its own fills, and they gain nothing.
        model = estimate(filled).model
        filled = in_stacks(
            lambda x, gaps: _solve(model, x, gaps, None, *_IN_FIT)[0], filled, missing
        )
    fitted = estimate(filled)
    return fitted._replace(model=replace(fitted.model, trend=trends.with_levels(trend, filled)))


def fill(
    model: SpectralModel,
    signal: Samples,
    anchors: Anchors | None,
    wanted: Instants | None,
    in_gaps: Bool[AnyArray, "*epoch time"] | None,
    tolerance: float | Array,
    max_steps: int | Array,
) -> tuple[Samples, Samples]:
    """The signal with its NaN filled, and the standard deviation, which is zero elsewhere.

    Outside the instants `in_gaps`, a NaN is a screened sample that only a regression will read.
    The initial guess is good enough for that. On the host, the signal is overwritten.
    """
    xp, windows = namespace(signal), model.windows
    missing = xp.isnan(signal)
    if not may_have_any(missing):
        return signal, xp.zeros(signal.shape)
    # A wanted instant depends on the guess in its whole window, and a regression on this fill reads
    # a margin around it.
    near, far = widen(wanted, windows.margin), widen(wanted, windows.size)
    precision = model.spectrum.instant_precision
    guess, level_std = _guess(model.trend, precision, signal, missing, anchors, far)
    solved = missing
    if in_gaps is not None:
        near = in_any_epoch(in_gaps) & (True if near is None else near)
        solved = missing.copy()
        solved[~in_gaps.any(axis=-1)] = False
    values, variance = _solve(model, guess, solved, near, tolerance, max_steps)

    def as_std(
        variance: AnyArray, scale: AnyArray, level_std: AnyArray, *screened: Any
    ) -> AnyArray:
        if screened:
            is_missing, is_in_gaps, stationary = screened
            variance = np.where(is_missing & ~is_in_gaps, stationary, variance)
        std = model.variance_factor**0.5 * scale * xp.sqrt(variance)
        return xp.hypot(std, level_std) if may_have_any(level_std > 0) else std

    std, parts = xp.zeros(signal.shape, signal.dtype), [variance, model.trend.scale, level_std]
    if in_gaps is not None:
        stationary = model.spectrum.partial_forecast_variance[: len(model.trend.scale), -1:]
        parts += [missing, in_gaps[..., None, :], stationary]
    return values, replace_rows(std, missing.any(axis=-1), as_std, *parts, in_place=True)


def error(model: SpectralModel, missing: Mask, white: Samples, wanted: Instants | None) -> Samples:
    """A draw of the error of `fill`, in units of each channel's scale."""
    near = widen(wanted, model.windows.margin)
    noise = np.multiply(white, model.variance_factor**0.5, dtype=model.spectrum.components.dtype)
    return _in_windows(model, noise, missing, near, *_IN_A_DRAW, draws=True)[0]


def _precision_of_differences(residuals: Sequence[np.ndarray]) -> np.ndarray:
    """The precision between channels for the first guess of all, when there is no spectrum yet."""
    # Differences are nearly independent in time, so even a short recording has many of them.
    columns = pick_columns([x[:, 1:] - _PRE_EMPHASIS * x[:, :-1] for x in residuals])
    size = np.sqrt(np.nansum(columns**2) / max(np.isfinite(columns).sum(), 1)) or 1.0
    covariance = covariance_with_gaps(columns / size, ridge=1e-3, rounds=5)
    return np.linalg.inv(covariance).astype(np.float32)


def _guess(
    trend: Trend,
    precision: Float[AnyArray, "padded padded"],
    signal: Samples,
    missing: Mask,
    anchors: Anchors | None = None,
    wanted: Instants | None = None,
) -> tuple[Samples, Float[AnyArray, "*epoch channel 1"]]:
    """The signal with an initial guess in its gaps, and the standard deviation of its levels.

    On the host, the signal is overwritten.
    """
    xp = namespace(signal)
    if signal.ndim > 2 and not (some := missing.any(axis=(1, 2))).all() and some.any():
        level_std, ends = np.zeros_like(signal[..., :1]), None if anchors is None else anchors[some]
        signal[some], level_std[some] = _guess(
            trend, precision, signal[some], missing[some], ends, wanted
        )
        return signal, level_std
    damaged = in_any_epoch(missing.any(axis=-2))
    # An instant's guess reads no other instant but those at the edges of its gap.
    times = possibly_true(with_edges(damaged if wanted is None else damaged & wanted))
    split = trends.split(trend, signal, precision.dtype, anchors, times)
    if not split.residual.size:
        return signal, split.level_std
    guess = solver.initial_guess(precision, trend.sfreq, pad_rows(split.residual, len(precision)))

    def merged(*parts: AnyArray) -> AnyArray:
        own, gaps, guess, hum, scale, knots = parts
        values, guess = drift.evaluate(knots, own.shape[1]), guess if hum is None else guess + hum
        return xp.where(gaps, xpx.at(values)[:, times].add(scale * guess, xp=xp), own)

    parts = signal, missing, guess[..., : len(trend.scale), :], split.hum, trend.scale, split.knots
    guessed = replace_rows(signal, missing.any(axis=-1), merged, *parts, in_place=True)
    return guessed, split.level_std


def _solve(
    model: SpectralModel,
    guess: Samples,
    missing: Mask,
    wanted: Instants | None,
    tolerance: float | Array,
    max_steps: int | Array,
) -> tuple[Samples, Samples]:
    """The fill, and the variance of its residual. On the host, `guess` is overwritten."""
    xp, trend, components = namespace(guess), model.trend, model.spectrum.components
    if not may_have_any(missing) or (wanted is not None and not wanted.any()):
        return guess, xp.zeros(guess.shape, components.dtype)
    # The trend of the completed signal no longer depends on where the gaps are.
    residual = trends.split(trend, guess, components.dtype).residual
    change, variance = _in_windows(model, residual, missing, wanted, tolerance, max_steps)

    def changed(guess: AnyArray, scale: AnyArray, change: AnyArray) -> AnyArray:
        return guess + scale * change

    parts = guess, trend.scale, change
    filled = replace_rows(guess, missing.any(axis=-1), changed, *parts, in_place=True)
    # The variance depends on the gaps' places alone, and its root has no derivative at zero.
    return filled, jax.lax.stop_gradient(variance) if is_lazy_array(variance) else variance


def _in_windows(
    model: SpectralModel,
    signal: Samples,
    missing: Mask,
    wanted: Instants | None,
    tolerance: float | Array,
    max_steps: int | Array,
    draws: bool = False,
) -> list[AnyArray]:
    """What a `Solver` gives, for a signal of any length."""
    windows, count = model.windows.shortened_to(signal.shape[-1]), len(model.spectrum.components)
    solved = windows.apply(
        solver.Solver(model.spectrum, windows.size, windows.sfreq, tolerance, max_steps, draws),
        [pad_rows(signal, count), pad_rows(missing, count), missing.all(axis=-2, keepdims=True)],
        in_any_epoch(missing.any(axis=-2)),
        wanted,
    )
    return [each[..., : signal.shape[-2], :] for each in solved]
