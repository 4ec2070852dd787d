"""Spans in the channels that are mostly there, filled from their own cross-spectrum."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfill.methods.gaussian import hum, solver, spectrum
from jaxfill.methods.gaussian.windows import Windows
from jaxfill.numerics.covariance import covariance_with_gaps, pick_columns
from jaxfill.numerics.drift import KNOT_SECONDS, knot_spacing, slow_part
from jaxfill.numerics.linalg import pad_channels
from jaxfill.numerics.pytrees import pytree, static
from jaxfill.numerics.signals import Signal, observed_mean

_FIT_STEPS = 20
_FILL_STEPS = 50


@pytree("gaussian.scaling")
class Frame:
    """How signals are brought to windows of zero mean and unit variance."""

    windows: Windows
    knot_seconds: float = static()
    lines: tuple[float, ...] = static()  # Hz
    mean: Float[np.ndarray, "channel 1"]
    spread: Float[np.ndarray, "channel 1"]

    def split(self, signal: Signal, level: Signal | None = None) -> tuple[Signal, Signal]:
        """Drift and hum, and the rest in float32. `level` is the drift of an empty channel."""
        slow = slow_part(signal, self.windows.sfreq, self.knot_seconds)
        for otherwise in (level, self.mean):
            if otherwise is not None and np.isnan(slow[:, 0]).any():
                slow = np.where(np.isnan(slow), otherwise, slow)
        if self.lines:
            slow += _hum(signal - slow, self.windows.sfreq, self.lines)
        scaled = np.empty(signal.shape, np.float32)
        return slow, np.multiply(signal - slow, 1 / self.spread, out=scaled)


@pytree("gaussian.spectral")
class Core:
    frame: Frame
    spectrum: spectrum.Spectrum
    # Filled samples are smoother than real ones, so the fitted power is short by this factor.
    shortfall: float


def well_observed(excerpts: Sequence[Signal]) -> np.ndarray:
    """The channels with samples enough for alternating fill and fit to settle quickly."""
    count = np.sum([np.isfinite(excerpt).sum(axis=1) for excerpt in excerpts], axis=0)
    return count >= (0.55 * np.percentile(count[count > 0], 75) if count.any() else 1)


def fit(excerpts: Sequence[Signal], windows: Windows) -> tuple[Core, list[Signal]]:
    """The model, and the excerpts as they were filled to fit it."""
    frame = _frame(excerpts, windows)
    missing = [np.isnan(excerpt) for excerpt in excerpts]
    trust = [windows.trust(gaps) for gaps in missing]
    seen = sum((~m).mean(axis=0) @ weight**2 for m, weight in zip(missing, trust, strict=True))

    def model_of(signals: Sequence[Signal]) -> Core:
        stack, samples = windows.tapered([frame.split(signal)[1] for signal in signals], trust)
        seconds = samples / windows.sfreq
        knots = spectrum.smoothing_knots(windows.frequencies, len(frame.mean), seconds)
        fitted = spectrum.estimate(pad_channels(stack), samples, knots)
        return Core(frame, fitted, float(np.clip(samples / max(seen, 1), 1, 4)))

    filled = list(excerpts)
    if any(gaps.any() for gaps in missing):
        precision = _first_precision([frame.split(excerpt)[1] for excerpt in excerpts])
        filled = [_guess(frame, precision, excerpt, None) for excerpt in excerpts]
        # One round: more let the model learn its own fills, and gain nothing.
        core = model_of(filled)
        pairs = zip(filled, missing, strict=True)
        filled = [_refine(core, *pair, None, _FIT_STEPS)[0] for pair in pairs]
    return model_of(filled), filled


def fill(
    core: Core, signal: Signal, level: Signal | None, noise: Signal | None
) -> tuple[Signal, Signal | None]:
    """The filled signal, and its std if it had gaps. With white `noise` the fill is a draw."""
    missing = np.isnan(signal)
    if not missing.any():
        return signal, None
    guess = _guess(core.frame, core.spectrum.broadband, signal, level)
    return _refine(core, guess, missing, noise, _FILL_STEPS)


def _frame(excerpts: Sequence[Signal], windows: Windows) -> Frame:
    mean, sfreq = observed_mean(excerpts)[:, None], windows.sfreq
    # A constant channel holds rounding error only, which must not be scaled up.
    size = np.nanmax([np.fmax.reduce(np.abs(x - mean), axis=None) for x in excerpts])
    least = np.maximum(1e-9 * np.abs(mean), 1e-9 * size + 1e-100)
    rough = Frame(windows, KNOT_SECONDS, (), mean, np.full_like(mean, size or 1.0))
    lines = hum.find_lines([rough.split(excerpt)[1] for excerpt in excerpts], sfreq)
    # Hum would hide the drift from a comparison of sizes.
    plain = (
        [x - _hum(x - slow_part(x, sfreq), sfreq, lines) for x in excerpts] if lines else excerpts
    )
    frame = replace(rough, knot_seconds=knot_spacing(plain, sfreq), lines=lines)
    squares = observed_mean([frame.split(x)[1].astype(np.float64) ** 2 for x in excerpts])
    return replace(frame, spread=np.maximum(rough.spread * np.sqrt(squares)[:, None], least))


def _hum(centred: Signal, sfreq: float, lines: Sequence[float]) -> Signal:
    total = np.zeros(centred.shape)
    for line in lines:
        total += hum.hum_part(centred - total, sfreq, line)
    return total


def _first_precision(scaled: Sequence[Signal]) -> np.ndarray:
    # Differences are nearly independent in time, so even a short recording has many of them.
    columns = pick_columns([part[:, 1:] - 0.95 * part[:, :-1] for part in scaled])
    size = np.sqrt(np.nansum(columns**2) / max(np.isfinite(columns).sum(), 1)) or 1.0
    inverse = np.linalg.inv(covariance_with_gaps(columns / size, ridge=1e-3, rounds=5))
    precision = np.eye(len(pad_channels(inverse)), dtype=np.float32)
    precision[: len(inverse), : len(inverse)] = inverse
    return precision


def _guess(frame: Frame, precision: ArrayLike, signal: Signal, level: Signal | None) -> Signal:
    missing = np.isnan(signal)
    if not missing.any():
        return signal
    slow, scaled = frame.split(signal, level)
    guess = partial(solver.first_guess, precision, sfreq=frame.windows.sfreq)
    joined = frame.windows.apply(guess, [pad_channels(scaled)], missing.any(axis=0))
    return _with_fills(signal, missing, slow, frame.spread, joined)


def _refine(
    core: Core, guess: Signal, missing: np.ndarray, noise: Signal | None, steps: int
) -> tuple[Signal, Signal]:
    windows, spread = core.frame.windows, core.frame.spread
    if not missing.any():
        return guess, np.zeros(guess.shape)
    # Taken from the filled signal, the slow part no longer depends on where the gaps are.
    slow, scaled = core.frame.split(guess)
    noise = np.zeros_like(scaled) if noise is None else noise * np.float32(core.shortfall**0.5)

    def solve(window: np.ndarray, *rest: np.ndarray) -> ArrayLike:
        return solver.solve(core.spectrum, window * windows.closing, *rest, windows.sfreq, steps)

    lost = np.count_nonzero(missing, axis=0)
    arrays = [*map(pad_channels, (scaled, missing, noise)), lost == len(missing)]
    values, variance = windows.apply(solve, arrays, lost > 0)
    filled = _with_fills(guess, missing, slow, spread, values)
    return filled, core.shortfall**0.5 * spread * np.sqrt(variance[: len(guess)])


def _with_fills(
    signal: Signal, missing: np.ndarray, slow: Signal, spread: np.ndarray, scaled: np.ndarray
) -> Signal:
    """Writes over `slow`, which saves copies of a whole chunk."""
    slow += spread * scaled[: len(signal)]
    np.copyto(slow, signal, where=~missing)
    return slow
