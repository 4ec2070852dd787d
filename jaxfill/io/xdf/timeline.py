"""Where a stream's samples lie in time, and where some were lost.

A stamp tells when a sample arrived, so it is late by a varying amount. A loss is a step in that
delay which lasts, and which stands clear of the jitter.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from jaxfill.core.errors import InputError

_LONGEST_LOSS = 10.0  # seconds; a longer silence is a pause
_RESET = 2.0  # seconds by which a clock must go back to begin anew
_CATCH_UP = 5.0  # seconds within which late samples are made up for
_LEAST_STEP, _LEAST_SCORE = 3.0, 6.0  # in standard deviations of one stamp, and of the estimate
_RATE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Timeline:
    """Places count the lost samples too, and leave out pauses."""

    sfreq: float
    length: int
    rows: np.ndarray  # the first stored sample of each run without a loss, and then their count
    places: np.ndarray  # where each run begins
    breaks: list[int]
    clocks: list[tuple[np.ndarray, np.ndarray]]  # times and their places, between pauses

    def place_of(self, time: float) -> int | None:
        """The nearest sample, unless nothing was being recorded."""
        for times, places in self.clocks:
            if times[0] - 0.5 / self.sfreq <= time <= times[-1] + 0.5 / self.sfreq:
                return round(float(np.interp(time, times, places)))
        return None


def of(stamps: np.ndarray, nominal: float) -> Timeline:
    if not np.all(np.abs(stamps) < 1e12):
        raise InputError("some of its timestamps are no times")
    steps = np.diff(stamps)
    cuts = np.flatnonzero((steps > _LONGEST_LOSS + 1.5 / nominal) | (steps < -_RESET)) + 1
    rows, places, breaks, clocks, length, periods = [], [], [], [], 0, []
    for start, stop in itertools.pairwise([0, *cuts.tolist(), len(stamps)]):
        own = stamps[start:stop]
        ends = _packet_ends(own, nominal)
        period, after, lost = _losses(ends, own[ends], nominal)
        firsts, shifts = np.r_[0, ends[after] + 1], np.r_[0, np.cumsum(lost)]
        at = length + ends + shifts[np.searchsorted(firsts, ends, "right") - 1]
        rows += (start + firsts).tolist()
        places += (length + firsts + shifts).tolist()
        breaks.append(length)
        length += len(own) + int(shifts[-1])
        clocks.append(_clock(at, own[ends], period, breaks[-1], length - 1))
        periods.append((len(own), period))
    measured = 1 / max(periods)[1]
    sfreq = nominal if abs(measured / nominal - 1) < _RATE_TOLERANCE else float(f"{measured:.6g}")
    return Timeline(sfreq, length, np.r_[rows, len(stamps)], np.array(places), breaks[1:], clocks)


def _packet_ends(stamps: np.ndarray, nominal: float) -> np.ndarray:
    """The samples whose stamps were measured. The others copy them, or count back from them."""
    steps = np.diff(stamps) * nominal
    is_burst, is_counted = np.abs(steps) < 0.2, np.abs(steps - 1) < 2e-3
    early = np.sum(steps[~is_counted] < 1)
    if is_burst.sum() > 0.4 * len(steps) and not is_burst.all():
        return np.flatnonzero(np.r_[~is_burst, True])
    # Exact stamps also look extrapolated, but their uneven steps are rare, or are all losses.
    if is_counted.sum() > 0.4 * len(steps) and early > max(0.2 * np.sum(~is_counted), 3):
        ends = np.flatnonzero(np.r_[~is_counted, True])
        if np.median(np.diff(ends)) > 1 and np.diff(ends).max() < _CATCH_UP * nominal:
            return ends
    return np.arange(len(stamps))


def _losses(
    rows: np.ndarray, times: np.ndarray, nominal: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """The period, the stamps after which samples were lost, and how many."""
    period, after, lost = 1 / nominal, np.zeros(0, int), np.zeros(0, int)
    if len(rows) < 2:
        return period, after, lost
    window = int(np.clip(_CATCH_UP * nominal / np.diff(rows).mean(), 16, 1 << 16))
    usual = float(np.median(np.diff(times) / np.diff(rows)))
    # The stated rate may be far off, so the period and the losses are estimated alternately.
    period = usual if len(rows) > 16 and usual > 0 else period
    for _ in range(3):
        after, lost = _steps((times - times[0]) / period - rows, window)
        runs = np.searchsorted(after, np.arange(len(rows)))
        x, y = (v - (np.bincount(runs, v) / np.bincount(runs))[runs] for v in (rows, times))
        fitted = x @ y / (x @ x) if len(rows) > 16 and x.any() else period
        period = fitted if 1e-3 < fitted * nominal < 1e3 else 1 / nominal
    return float(period), after, lost


def _steps(delay: np.ndarray, window: int) -> tuple[np.ndarray, np.ndarray]:
    changes = np.diff(delay)
    jitter = 1.05 * np.median(np.abs(changes - np.median(changes)))  # of one stamp, as an SD
    floor = ndimage.minimum_filter1d(delay, window, mode="nearest", origin=-(window // 2))
    after = np.flatnonzero((np.diff(floor) > 0.25) & (changes > 0.5))
    if np.any(changes < -0.5):
        # At the very end, nothing is left that could catch up.
        after = after[after < len(delay) - max(window // 20, 4)]
    while True:
        edges = np.r_[0, after + 1, len(delay)]
        runs = [delay[low:high] for low, high in itertools.pairwise(edges)]
        sizes = np.array(
            [np.median(b[:window]) - np.median(a[-window:]) for a, b in itertools.pairwise(runs)]
        )
        counts = np.diff(edges).clip(max=window)
        error = 1.25 * jitter * np.sqrt(1 / counts[:-1] + 1 / counts[1:])
        margin = sizes / np.maximum(_LEAST_SCORE * error, max(_LEAST_STEP * jitter, 0.5))
        # A slow drift also moves the level, but in no one step.
        margin = np.minimum(margin, 3 * changes[after] / np.abs(sizes).clip(0.5))
        # A false change point biases its neighbours' levels, so the weakest are removed first.
        is_false = (margin <= 1) & (margin <= np.r_[np.inf, margin[:-1]])
        is_false &= margin < np.r_[margin[1:], np.inf]
        if not is_false.any():
            return after, np.round(sizes).astype(int)
        after = after[~is_false]


def _clock(
    places: np.ndarray, times: np.ndarray, period: float, first: int, last: int
) -> tuple[np.ndarray, np.ndarray]:
    """Times without their jitter, at a place every few seconds. They follow a drifting clock."""
    count = int(np.clip(np.ptp(times) / _LONGEST_LOSS, 1, len(places)))
    knots = [np.mean(part) for part in np.array_split(places, count)]
    levels = [np.median(part) for part in np.array_split(times - period * places, count)]
    knots, levels = [first, *knots, last], [levels[0], *levels, levels[-1]]
    return np.array(levels) + period * np.array(knots), np.array(knots)
