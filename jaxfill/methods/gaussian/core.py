"""Spans in the channels that are mostly there, filled from their own cross-spectrum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfill.methods.base import Signal, observed_mean
from jaxfill.methods.covariance import covariance_with_gaps, pick_columns
from jaxfill.methods.drift import slow_part
from jaxfill.methods.gaussian import solver, spectrum
from jaxfill.methods.gaussian.windows import Windows

_FIT_STEPS = 20
_FILL_STEPS = 50


@dataclass(frozen=True)
class Core:
    windows: Windows
    spectrum: spectrum.Spectrum
    mean: Float[np.ndarray, " channel"]
    spread: Float[np.ndarray, " channel"]
    # Filled samples are smoother than real ones, so the fitted power is short by this factor.
    shortfall: float


def well_observed(excerpts: Sequence[Signal]) -> np.ndarray:
    """The channels with samples enough for alternating fill and fit to settle quickly."""
    count = np.sum([np.isfinite(excerpt).sum(axis=1) for excerpt in excerpts], axis=0)
    return count >= (0.55 * np.percentile(count[count > 0], 75) if count.any() else 1)


def fit(excerpts: Sequence[Signal], windows: Windows) -> tuple[Core, list[Signal]]:
    """Alternates between filling the excerpts and fitting their spectrum; returns both."""
    mean = observed_mean(excerpts)
    missing = [np.isnan(excerpt) for excerpt in excerpts]
    slow = [_slow_part(excerpt, windows.sfreq, mean[:, None]) for excerpt in excerpts]
    fast = [excerpt - drift for excerpt, drift in zip(excerpts, slow, strict=True)]
    spread = np.sqrt(observed_mean([part**2 for part in fast]))
    # A constant channel holds rounding error only, which must not be scaled up.
    spread = np.maximum(spread, np.maximum(1e-9 * np.abs(mean), 1e-9 * spread.max() + 1e-100))
    trust = [windows.trust(gaps) for gaps in missing]
    seen = sum(
        (~gaps).mean(axis=0) @ weight**2 for gaps, weight in zip(missing, trust, strict=True)
    )

    def model_of(signals: Sequence[Signal]) -> Core:
        scaled = [(x - slow_part(x, windows.sfreq)) / spread[:, None] for x in signals]
        stack, samples = windows.tapered(scaled, trust)
        knots = spectrum.smoothing_knots(windows.frequencies, len(mean), samples / windows.sfreq)
        fitted = spectrum.estimate(stack, samples, knots)
        return Core(windows, fitted, mean, spread, float(np.clip(samples / max(seen, 1), 1, 4)))

    if not any(gaps.any() for gaps in missing):
        return model_of(excerpts), list(excerpts)
    precision = _first_precision([part / spread[:, None] for part in fast])
    guesses = [
        _guess(excerpt, drift, spread, precision, windows)
        for excerpt, drift in zip(excerpts, slow, strict=True)
    ]
    core = model_of(guesses)
    filled = [
        _refine(core, guess, gaps, None, _FIT_STEPS)[0]
        for guess, gaps in zip(guesses, missing, strict=True)
    ]
    return model_of(filled), filled


def fill(
    core: Core, signal: Signal, level: Signal | None, noise: Signal | None
) -> tuple[Signal, Signal]:
    """The filled signal and its variance. `level` is the slow part of a channel that is empty."""
    missing = np.isnan(signal)
    if not missing.any():
        return signal, np.zeros_like(signal)
    level = (
        core.mean[:, None]
        if level is None
        else np.where(np.isnan(level), core.mean[:, None], level)
    )
    slow = _slow_part(signal, core.windows.sfreq, level)
    guess = _guess(signal, slow, core.spread, core.spectrum.broadband, core.windows)
    return _refine(core, guess, missing, noise, _FILL_STEPS)


def _slow_part(signal: Signal, sfreq: float, otherwise: np.ndarray) -> Signal:
    slow = slow_part(signal, sfreq)
    return np.where(np.isnan(slow), otherwise, slow)


def _first_precision(scaled: Sequence[Signal]) -> np.ndarray:
    # Differences are nearly independent in time, so even a short recording has many of them.
    columns = pick_columns([part[:, 1:] - 0.95 * part[:, :-1] for part in scaled])
    size = np.sqrt(np.nansum(columns**2) / max(np.isfinite(columns).sum(), 1)) or 1.0
    covariance = covariance_with_gaps((columns / size).astype(np.float32), 1e-3)
    return np.linalg.inv(np.asarray(covariance, np.float64)).astype(np.float32)


def _guess(
    signal: Signal, slow: Signal, spread: np.ndarray, precision: ArrayLike, windows: Windows
) -> Signal:
    scaled = ((signal - slow) / spread[:, None]).astype(np.float32)
    pieces = [
        solver.first_guess(precision, window, windows.sfreq) if np.isnan(window).any() else window
        for window in windows.cut(scaled)
    ]
    joined = windows.join([np.asarray(piece) for piece in pieces], signal.shape[1])
    return np.where(np.isnan(signal), slow + spread[:, None] * joined, signal)


def _refine(
    core: Core, guess: Signal, missing: np.ndarray, noise: Signal | None, steps: int
) -> tuple[Signal, Signal]:
    windows, spread = core.windows, core.spread[:, None]
    # Taken from the filled signal, the slow part no longer depends on where the gaps are.
    slow = slow_part(guess, windows.sfreq)
    scaled = ((guess - slow) / spread).astype(np.float32)
    noise = np.zeros_like(scaled) if noise is None else noise * np.float32(core.shortfall**0.5)
    closing = windows.closing
    pieces = [
        solver.solve(core.spectrum, window * closing, gaps, push, windows.sfreq, steps)
        if gaps.any()
        else (window, np.zeros_like(window))
        for window, gaps, push in zip(*map(windows.cut, (scaled, missing, noise)), strict=True)
    ]
    values, variance = windows.join([np.asarray(piece) for piece in pieces], guess.shape[1])
    return np.where(missing, slow + spread * values, guess), core.shortfall * spread**2 * variance
