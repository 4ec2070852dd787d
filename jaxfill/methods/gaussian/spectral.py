"""The channels that the fit saw well, as a process with their own cross-spectrum.

A fill makes an initial guess from the other channels at each instant, takes the trend of the signal
so completed, and then solves for the conditional mean of the residual. The fit is one round of
imputation: it guesses, estimates the spectrum, fills under that spectrum, and estimates it again.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxfill.methods.gaussian import robust, solver, spectrum_fit
from jaxfill.methods.gaussian import trend as trends
from jaxfill.methods.gaussian.spectrum import Spectrum
from jaxfill.methods.gaussian.trend import Trend
from jaxfill.methods.gaussian.windows import Instants, Windows, widen
from jaxfill.numerics.arrays import AnyArray, may_have_any, namespace, pad_rows
from jaxfill.numerics.covariance import covariance_with_gaps, pick_columns
from jaxfill.numerics.drift import Anchors, Samples
from jaxfill.numerics.linalg import pad_channels
from jaxfill.numerics.pytrees import pytree

# The conjugate gradients stop at this share of their first residual, or after so many steps.
TOLERANCE = 2e-2
MAX_STEPS = 50
_MAX_STEPS_IN_FIT = 20
_LEAST_OBSERVED = 0.55  # of the samples that the better channels have
_MOST_VARIANCE_FACTOR = 4.0
_PRE_EMPHASIS = 0.95

Mask = Bool[AnyArray, "channel time"]


@pytree("gaussian.spectral_model")
class SpectralModel:
    trend: Trend
    spectrum: Spectrum  # of the trend's residual, with channels of zeros up to a round count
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

    def residuals(signals: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [np.asarray(trends.split(trend, signal, np.float32)[1]) for signal in signals]

    def estimate(signals: list[np.ndarray]) -> Fitted:
        parts = residuals(signals)
        ordinary = robust.weights(parts, windows.sfreq)
        weights = [fade * np.sqrt(w) for fade, w in zip(fades, ordinary, strict=True)]
        observed = sum((~m).mean(axis=0) @ w**2 for m, w in zip(missing, weights, strict=True))
        stack, samples = windows.tapered(parts, weights)
        seconds = samples / windows.sfreq
        places = spectrum_fit.smoothing_places(windows.frequencies, len(trend.mean), seconds)
        spectrum = spectrum_fit.estimate(pad_channels(stack), samples, places)
        factor = np.clip(samples / max(observed, 1), 1, _MOST_VARIANCE_FACTOR)
        return Fitted(SpectralModel(trend, spectrum, float(factor)), signals, weights)

    filled = list(excerpts)
    if damaged := [index for index, gaps in enumerate(missing) if gaps.any()]:
        precision = _precision_of_differences(residuals(excerpts))
        for index in damaged:
            filled[index] = np.asarray(_guess(trend, precision, windows, excerpts[index])[0])
        # More rounds would let the model learn its own fills, and they gain nothing.
        model = estimate(filled).model
        for index in damaged:
            solved = _solve(model, filled[index], missing[index], max_steps=_MAX_STEPS_IN_FIT)
            filled[index] = np.asarray(solved[0])
    fitted = estimate(filled)
    return fitted._replace(model=replace(fitted.model, trend=trends.with_levels(trend, filled)))


def fill(
    model: SpectralModel,
    signal: Samples,
    anchors: Anchors | None,
    noise: Samples | None,
    wanted: Instants | None,
    tolerance: float | Array,
    max_steps: int | Array,
) -> tuple[Samples, Samples]:
    """The signal with its NaN filled, and the standard deviation, which is zero elsewhere."""
    xp, windows = namespace(signal), model.windows
    missing = xp.isnan(signal)
    if not may_have_any(missing):
        return signal, xp.zeros(signal.shape)
    # A wanted instant depends on the guess in its whole window, and a regression on this fill reads
    # a margin around it.
    near, far = widen(wanted, windows.margin), widen(wanted, windows.size)
    precision = model.spectrum.instant_precision
    guess, level_std = _guess(model.trend, precision, windows, signal, anchors, far)
    values, std = _solve(model, guess, missing, noise, near, tolerance, max_steps)
    return values, xp.hypot(std, level_std) if may_have_any(level_std > 0) else std


def _precision_of_differences(residuals: Sequence[np.ndarray]) -> np.ndarray:
    """The precision between channels for the first guess of all, when there is no spectrum yet."""
    # Differences are nearly independent in time, so even a short recording has many of them.
    columns = pick_columns([x[:, 1:] - _PRE_EMPHASIS * x[:, :-1] for x in residuals])
    size = np.sqrt(np.nansum(columns**2) / max(np.isfinite(columns).sum(), 1)) or 1.0
    inverse = np.linalg.inv(covariance_with_gaps(columns / size, ridge=1e-3, rounds=5))
    precision = np.eye(len(pad_channels(inverse)), dtype=np.float32)
    precision[: len(inverse), : len(inverse)] = inverse
    return precision


def _guess(
    trend: Trend,
    precision: Float[AnyArray, "padded padded"],
    windows: Windows,
    signal: Samples,
    anchors: Anchors | None = None,
    wanted: Instants | None = None,
) -> tuple[Samples, Float[AnyArray, "channel 1"]]:
    """The signal with an initial guess in its gaps, and the standard deviation of its levels."""
    missing = namespace(signal).isnan(signal)
    removed, residual, level_std = trends.split(trend, signal, precision.dtype, anchors)
    guess = windows.shortened_to(signal.shape[1]).apply(
        partial(solver.initial_guess, precision, trend.sfreq),
        [pad_rows(residual, len(precision))],
        missing.any(axis=0),
        wanted,
    )[: len(signal)]
    return _merge(signal, missing, removed, trend.scale * guess), level_std


def _solve(
    model: SpectralModel,
    guess: Samples,
    missing: Mask,
    noise: Samples | None = None,
    wanted: Instants | None = None,
    tolerance: float | Array = TOLERANCE,
    max_steps: int | Array = MAX_STEPS,
) -> tuple[Samples, Samples]:
    xp, trend, components = namespace(guess), model.trend, model.spectrum.components
    # The trend of the completed signal no longer depends on where the gaps are.
    removed, residual, _ = trends.split(trend, guess, components.dtype)
    std_factor = model.variance_factor**0.5
    noise = xp.zeros_like(residual) if noise is None else noise * std_factor
    signals = [pad_rows(x, len(components)) for x in (residual, missing, noise)]
    windows = model.windows.shortened_to(guess.shape[1])
    values, variance = windows.apply(
        partial(solver.solve_windows, model.spectrum, trend.sfreq, tolerance, max_steps),
        [*signals, missing.all(axis=0)],
        missing.any(axis=0),
        wanted,
    )[:, : len(guess)]
    # The variance depends on the gaps' places alone, and its root has no derivative at zero.
    variance = variance if xp is np else jax.lax.stop_gradient(variance)
    filled = _merge(guess, missing, removed, trend.scale * values)
    return filled, std_factor * trend.scale * xp.sqrt(variance)


def _merge(signal: Samples, missing: Mask, removed: Samples, residual: Samples) -> Samples:
    """The signal, with `removed + residual` in its gaps. On the host, `removed` is overwritten."""
    if not isinstance(removed, np.ndarray):
        return namespace(removed).where(missing, removed + residual, signal)
    removed += residual
    np.copyto(removed, signal, where=~missing)
    return removed
