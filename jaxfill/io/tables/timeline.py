"""The rate of a table's rows, and where rows were lost, from its timestamps or its counter."""

import re

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from jaxfill.core.errors import InputError

Column = Float[np.ndarray, " row"]
Losses = Int[np.ndarray, " row-1"]  # rows lost after each

_UNITS = {
    r"ns|nano\w*": 1e-9,
    r"us|μs|micro\w*": 1e-6,
    r"ms|msec|milli\w*": 1e-3,
    r"s|secs?|seconds?": 1.0,
}
_LEAST_RATE = 20.0  # Hz. Rates from here up span less than a factor of 1000, and so tell the unit.
_BEFORE, _AFTER = 48, 1024  # rows


def period(times: Column) -> float:
    """In the timestamps' unit. Lost rows must not lengthen it, nor bursts shorten it."""
    steps = np.diff(times[:200_000])
    usual = np.median(steps)
    if usual > 0 and np.mean(steps < 0.5 * usual) < 0.01:
        return float(steps[np.abs(steps - usual) < 0.55 * usual].mean())
    lag = int(np.clip(len(steps) // 4, 1, 250))
    found = float(np.median(times[lag:200_000] - times[:200_000][:-lag]) / lag)
    if not found > 0:
        raise InputError("its time column does not advance. Remove it, and give --sfreq")
    return found


def seconds_per_unit(step: float, title: str, sfreq: float | None) -> float:
    for pattern, seconds in _UNITS.items():
        if re.fullmatch(pattern, title.lower()):
            return seconds
    if sfreq:
        # A column called time may also count samples.
        options = [*_UNITS.values(), 1 / sfreq]
        return min(options, key=lambda seconds: round(abs(np.log(step * seconds * sfreq)), 1))
    if step == 1:
        raise InputError(
            "its time column goes up by 1, which may be samples or milliseconds. Give --sfreq"
        )
    return next((s for s in reversed(_UNITS.values()) if 1 / (step * s) >= _LEAST_RATE), 1.0)


def lost_by_time(times: Column, step: float) -> Losses:
    """A late row is no loss if later ones catch up. Only a lasting delay is."""
    delay = (times - times[0]) / step - np.arange(len(times))
    ahead = ndimage.minimum_filter1d(delay, _AFTER, mode="nearest", origin=-(_AFTER // 2))
    lost = np.zeros(len(times) - 1, int)
    for row in np.flatnonzero((np.diff(delay) > 0.5) & (ahead[1:] > delay[:-1] + 0.5)).tolist():
        first = max(row + 1 - _BEFORE, 0)
        before = delay[first : row + 1] + np.cumsum(lost[first : row + 1][::-1])[::-1]
        jitter, rise = np.ptp(before), ahead[row + 1] - np.median(before)
        # At the very end, nothing is left that could catch up.
        if rise > 0.5 + (jitter if row + _BEFORE > len(times) or row < _BEFORE else 0):
            exact = jitter < 0.5
            lost[row] = round(
                delay[row + 1] - delay[row] if exact else ahead[row + 1] - before.min()
            )
    return lost


def counter_cycle(counts: Column) -> tuple[float, float]:
    """The counter's step, and the value by which it wraps; inf if it never does."""
    steps = np.diff(counts)
    step = float(np.median(steps[steps > 0])) if np.any(steps > 0) else 1.0
    size = np.ptp(counts) + step
    if not np.any(steps < -size / 2):
        return step, np.inf
    # The highest counts may have been lost each time.
    power = 2 ** np.ceil(np.log2(size))
    return step, float(power if size > 0.9 * power and np.sum(steps < -size / 2) < 3 else size)


def lost_by_counter(counts: Column, by_time: Losses | None) -> Losses:
    step, cycle = counter_cycle(counts)
    steps = np.diff(counts) % cycle if cycle < np.inf else np.diff(counts)
    # A count that repeats, or goes back a little, is a packet sent twice or out of turn.
    lost = np.where(steps >= cycle - step * (cycle > 32), 0, np.round(steps / step) - 1).clip(0)
    if by_time is not None and cycle < np.inf:
        lost += np.round((by_time - lost) * step / cycle).clip(0) * round(cycle / step)
    return lost.astype(int)
