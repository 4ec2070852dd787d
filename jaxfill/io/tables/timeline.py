"""The period of timestamps, the cycle of a counter, and the losses that each of them shows."""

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
    r"ms|msecs?|milli\w*": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"min|minutes?": 60.0,
    r"h|hours?": 3600.0,
}
_GUESSES = (1.0, 1e-3, 1e-6, 1e-9)  # for a unit that is not stated
_LEAST_RATE = 20.0  # Hz. Rates from here up span less than a factor of 1000, and so tell the unit.
_BEFORE, _AFTER = 48, 1024  # rows
_LONGEST = 1e12  # rows of one loss; so many keep the sums within 64 bits


def period(times: Column) -> float:
    """In the timestamps' unit. Lost rows must not lengthen it, nor bursts shorten it."""
    steps = np.diff(times[:200_000])
    usual = np.median(steps)
    lag = int(np.clip(len(steps) // 4, 1, 250))
    found = float(np.median(times[lag:200_000] - times[:200_000][:-lag]) / lag)
    if usual > max(found / 3, 0) and np.mean(steps < 0.5 * usual) < 0.01:
        return float(steps[np.abs(steps - usual) < 0.55 * usual].mean())
    if not found > 0:
        raise InputError("its time column does not advance. Remove it, and give --sfreq")
    return found


def seconds_per_unit(step: float, title: str, sfreq: float | None) -> float:
    for pattern, seconds in _UNITS.items():
        if re.fullmatch(pattern, title.lower()):
            return seconds
    if sfreq:
        # A column called time may also count samples.
        options = [*reversed(_GUESSES), 1 / sfreq]
        return min(options, key=lambda seconds: round(abs(np.log(step * seconds * sfreq)), 1))
    if step == 1:
        raise InputError(
            "its time column goes up by 1, which may be samples or milliseconds. Give --sfreq"
        )
    return next((s for s in _GUESSES if 1 / (step * s) >= _LEAST_RATE), 1.0)


def lost_by_time(times: Column, step: float) -> Losses:
    """For rows that each have a stamp of their own."""
    return lasting_rises((times - times[0]) / step - np.arange(len(times))).astype(int)


def lasting_rises(delay: Column, size: int = 1) -> np.ndarray:
    """A late packet is no loss if later ones catch up. Only a lasting delay is.

    The delay and its rises count packets of `size` rows. A rise is a whole number of rows.
    """
    after, end = max(_AFTER // size, 16), max(_BEFORE // size, 2)
    ahead = ndimage.minimum_filter1d(delay, after, mode="nearest", origin=-(after // 2))
    lost = np.zeros(len(delay) - 1)
    for at in np.flatnonzero((np.diff(delay) > 0.5) & (ahead[1:] > delay[:-1] + 0.5)).tolist():
        first = max(at + 1 - _BEFORE, 0)
        before = delay[first : at + 1] + np.cumsum(lost[first : at + 1][::-1])[::-1]
        jitter, rise = np.ptp(before), ahead[at + 1] - np.median(before)
        # At the very end, nothing is left that could catch up.
        if rise > 0.5 + (jitter if at + end > len(delay) or at < end else 0):
            rise = delay[at + 1] - delay[at] if jitter < 0.5 else ahead[at + 1] - before.min()
            lost[at] = min(round(rise * size) / size, _LONGEST)
    return lost


def counter_cycle(counts: Column) -> tuple[float, float, float]:
    """The counter's least value, its step, and the value by which it wraps; inf if it does not."""
    steps = np.diff(counts)
    step = float(np.quantile(steps[steps > 0], 0.5, method="lower")) if np.any(steps > 0) else 1.0
    # Only counts that follow each other tell the range. Emotiv puts its battery's level among them.
    regular = np.flatnonzero(steps == step)
    known = counts[np.r_[regular, regular + 1]] if len(regular) else counts
    low, size = float(known.min()), float(np.ptp(known) + step)
    wraps = np.sum(steps < -size / 2)
    if not wraps:
        return low, step, np.inf
    # The highest or the lowest counts may have been lost each time.
    power = float(2 ** np.ceil(np.log2(size)))
    if size > 0.9 * power and wraps < 3:
        return (0.0 if known.max() < power else low), step, power
    return low, step, size


def lost_by_counter(counts: Column, by_time: Losses | None) -> Losses:
    """The counter gives each loss modulo its range. The time gives wraps and restarts."""
    low, step, cycle = counter_cycle(counts)

    def apart(later: Column, earlier: Column) -> Column:
        return np.round(((later - earlier) % cycle if cycle < np.inf else later - earlier) / step)

    lost = (apart(counts[1:], counts[:-1]) - 1).clip(0, _LONGEST)
    is_stray = (counts < low) | (counts >= low + cycle) if cycle < np.inf else counts < -np.inf
    is_stray[1:-1] |= apart(counts[2:], counts[:-2]) == 2
    is_stray[1:-1] &= (lost[1:] + lost[:-1]) > 0
    lost[is_stray[1:] | is_stray[:-1]] = 0
    if 260 < cycle / step < np.inf and np.log2(cycle) % 1 and np.log10(cycle) % 1:
        lost[counts[1:] == low] = 0  # no device wraps there, so it was started again
    if by_time is None or cycle == np.inf:
        return lost.astype(int)
    # A stamp is set on arrival, so it may jump a few rows from where the counter does.
    timed, jumps = np.zeros(len(lost)), np.flatnonzero(lost)
    for at in np.flatnonzero(by_time).tolist():
        near = jumps[slice(*np.searchsorted(jumps, [at - _BEFORE, at + _BEFORE]))]
        timed[near[np.abs(near - at).argmin()] if len(near) else at] += by_time[at]
    turn = max(round(cycle / step), 1)
    return (lost + np.round((timed - lost) / turn) * turn).clip(0, _LONGEST).astype(int)
