"""Data augmentation: simulated gaps, motion artifacts and irregular pulses.

A pair of constants is a range to draw from. All were chosen by judgement, and not fitted to data.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import signal as dsp

from jaxfill.methods.beats.smoothing import Series, smooth
from jaxfill.numerics.signals import Signal

_PACKET_SECONDS, _PACKET_LOSS = (0.03, 0.1), (0.1, 0.55)
_DROPOUT_LOSS, _MAX_LOSS = (0.15, 0.45), 0.6
_HIGH_PASS_HZ, _HIGH_PASS_ORDER = 0.5, 4

_MAX_BURSTS = 4
_BURST_SECONDS, _MOTION_SECONDS = (0.3, 4), (0.05, 0.4)  # a half-width, and a kernel's std
_MOTION_SIZE = (0.4, 2.5)  # stds of the signal

_SLOPE_SECONDS = 0.02  # the std of the kernel that smooths the slope
_UPSTROKE_SHARE, _UPSTROKE_QUANTILE = 0.5, 0.97  # an upstroke reaches this share of that quantile
_REFRACTORY_SECONDS = 0.35
_ONSET_SECONDS = 0.12  # from a pulse's foot to its steepest rise
_MIN_PULSES = 20
_FIBRILLATION_PROBABILITY = 0.6  # and otherwise there are premature beats
_FIBRILLATION_LOG_STD, _INTERVAL_LIMITS = (0.05, 0.25), (0.6, 1.8)
_PREMATURE_RATE, _PREMATURITY = (0.03, 0.2), (0.2, 0.4)  # the second is a share of the interval
_FILLING_EXPONENT, _MAX_GAIN = (0.4, 1.6), 1.5  # a pulse grows with the interval before it
_RUNOFF_SECONDS = 0.3  # the time constant of the fall that lengthens a pulse
_MONITOR_SECONDS = (0.6, 3)  # the time constant of a monitor's high-pass filter

Mask = Bool[np.ndarray, " time"]


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def packets(length: int, sfreq: float, rng: np.random.Generator) -> Mask:
    """Short packets of one size, each lost independently."""
    size = max(round(log_uniform(*_PACKET_SECONDS, rng) * sfreq), 1)
    return (rng.random(length // size + 1) < rng.uniform(*_PACKET_LOSS)).repeat(size)[:length]


def dropouts(
    length: int, sfreq: float, seconds: tuple[float, float], rng: np.random.Generator
) -> Mask:
    """Gaps whose lengths lie between those `seconds`. Some reach past an end of the signal."""
    missing, share = np.zeros(length, bool), rng.uniform(*_DROPOUT_LOSS)
    while missing.mean() < share:
        size = max(round(log_uniform(*seconds, rng) * sfreq), 1)
        start = rng.integers(-size // 4, length - size + size // 4)
        trial = missing.copy()
        trial[max(start, 0) : start + size] = True
        missing = trial if trial.mean() < _MAX_LOSS else missing
    return missing


def high_passed(signal: Signal, sfreq: float) -> Signal:
    sections = dsp.butter(_HIGH_PASS_ORDER, _HIGH_PASS_HZ, "high", fs=sfreq, output="sos")
    return dsp.sosfiltfilt(sections, signal)


def with_artifacts(signal: Series, sfreq: float, rng: np.random.Generator) -> Series:
    """Bursts of movement, under which the beats may fade."""
    time = np.arange(len(signal)) / sfreq
    for _ in range(rng.integers(1, _MAX_BURSTS + 1)):
        centre, width = rng.uniform(0, time[-1]), log_uniform(*_BURST_SECONDS, rng)
        burst = np.exp(-(((time - centre) / width) ** 4))
        noise = smooth(rng.normal(size=len(signal)), log_uniform(*_MOTION_SECONDS, rng) * sfreq)
        motion = log_uniform(*_MOTION_SIZE, rng) * signal.std() * noise / noise.std()
        signal = signal + burst * (motion - rng.uniform() * (signal - signal.mean()))
    return signal


def irregular_pulse(
    signal: Series, sfreq: float, rng: np.random.Generator
) -> Float[np.ndarray, " retimed"]:
    """The same pulses, as in atrial fibrillation or with premature beats, which are weaker."""
    slope = np.diff(signal)
    smoothed = smooth(slope, _SLOPE_SECONDS * sfreq)
    height = _UPSTROKE_SHARE * np.quantile(smoothed, _UPSTROKE_QUANTILE)
    upstrokes = dsp.find_peaks(smoothed, height=height, distance=_REFRACTORY_SECONDS * sfreq)[0]
    onsets = upstrokes[upstrokes > _ONSET_SECONDS * sfreq] - round(_ONSET_SECONDS * sfreq)
    if len(onsets) < _MIN_PULSES:
        return signal
    factors = _interval_factors(len(onsets), rng)
    gains = np.roll(factors, 1) ** rng.uniform(*_FILLING_EXPONENT)
    pieces = []
    for pulse, factor, gain in zip(np.split(slope, onsets)[1:-1], factors, gains, strict=False):
        size, last_slope = round(factor * len(pulse)), np.mean(pulse[-len(pulse) // 4 :])
        runoff = last_slope * np.exp(-np.arange(size) / (_RUNOFF_SECONDS * sfreq))
        pieces.append(min(gain, _MAX_GAIN) * np.r_[pulse, runoff][:size])
    # The slopes are integrated with a leak, so that the level does not run away.
    leak = np.exp(-1 / (log_uniform(*_MONITOR_SECONDS, rng) * sfreq))
    return dsp.lfilter([1], [1, -leak], np.concatenate(pieces))


def _interval_factors(count: int, rng: np.random.Generator) -> Float[np.ndarray, " beat"]:
    if rng.random() < _FIBRILLATION_PROBABILITY:
        log_std = rng.uniform(*_FIBRILLATION_LOG_STD)
        return np.exp(log_std * rng.normal(size=count)).clip(*_INTERVAL_LIMITS)
    early = (rng.random(count) < rng.uniform(*_PREMATURE_RATE)) * rng.uniform(*_PREMATURITY, count)
    return 1 - early + np.roll(early, 1)  # each is followed by a compensatory pause
