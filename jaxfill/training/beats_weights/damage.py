"""Simulated gaps and troubles, by which a few recordings teach much."""

import numpy as np
from jaxtyping import Bool
from scipy import signal as dsp

from jaxfill.methods.beats.smoothing import Series, smooth
from jaxfill.numerics.signals import Signal

Mask = Bool[np.ndarray, " time"]


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def packets(length: int, sfreq: float, rng: np.random.Generator) -> Mask:
    size = max(round(log_uniform(0.03, 0.1, rng) * sfreq), 1)
    return (rng.random(length // size + 1) < rng.uniform(0.1, 0.55)).repeat(size)[:length]


def dropouts(
    length: int, sfreq: float, seconds: tuple[float, float], rng: np.random.Generator
) -> Mask:
    missing, share = np.zeros(length, bool), rng.uniform(0.15, 0.45)
    while missing.mean() < share:
        size = max(round(log_uniform(*seconds, rng) * sfreq), 1)
        start = rng.integers(-size // 4, length - size + size // 4)
        trial = missing.copy()
        trial[max(start, 0) : start + size] = True
        missing = trial if trial.mean() < 0.6 else missing
    return missing


def high_passed(signal: Signal, sfreq: float) -> Signal:
    return dsp.sosfiltfilt(dsp.butter(4, 0.5, "high", fs=sfreq, output="sos"), signal)


def with_artifacts(signal: Series, sfreq: float, rng: np.random.Generator) -> Series:
    """Bursts of movement, under which the beats may fade."""
    time = np.arange(len(signal)) / sfreq
    for _ in range(rng.integers(1, 5)):
        burst = np.exp(-(((time - rng.uniform(0, time[-1])) / log_uniform(0.3, 4, rng)) ** 4))
        noise = smooth(rng.normal(size=len(signal)), log_uniform(0.05, 0.4, rng) * sfreq)
        moved = log_uniform(0.4, 2.5, rng) * signal.std() * noise / noise.std()
        signal = signal + burst * (moved - rng.uniform() * (signal - signal.mean()))
    return signal


def irregular_pulse(signal: Series, sfreq: float, rng: np.random.Generator) -> Series:
    """The same pulses in fibrillation or with early beats. An early one is weak, as in life."""
    slope = np.diff(signal)
    smoothed = smooth(slope, 0.02 * sfreq)
    rises = dsp.find_peaks(
        smoothed, height=0.5 * np.quantile(smoothed, 0.97), distance=0.35 * sfreq
    )[0]
    rises = rises[rises > 0.12 * sfreq] - round(0.12 * sfreq)
    if len(rises) < 20:
        return signal
    if rng.random() < 0.6:
        factors = np.exp(rng.uniform(0.05, 0.25) * rng.normal(size=len(rises))).clip(0.6, 1.8)
    else:
        early = (rng.random(len(rises)) < rng.uniform(0.03, 0.2)) * rng.uniform(
            0.2, 0.4, len(rises)
        )
        factors = 1 - early + np.roll(early, 1)
    gains = np.roll(factors, 1) ** rng.uniform(0.4, 1.6)
    pieces = []
    for pulse, factor, gain in zip(np.split(slope, rises)[1:-1], factors, gains, strict=False):
        size = round(factor * len(pulse))
        fall = np.mean(pulse[-len(pulse) // 4 :]) * np.exp(-np.arange(size) / (0.3 * sfreq))
        pieces.append(min(gain, 1.5) * np.r_[pulse, fall][:size])
    # A monitor's filter keeps the level from running away.
    leak = np.exp(-1 / (log_uniform(0.6, 3, rng) * sfreq))
    return dsp.lfilter([1], [1, -leak], np.concatenate(pieces))
