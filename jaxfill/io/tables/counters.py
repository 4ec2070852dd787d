"""The cycle of a counter, and the losses that it shows."""

import numpy as np

from jaxfill.io import packets
from jaxfill.io.packets import Column
from jaxfill.io.timeline import LONGEST_STEP, Indices, Timeline

_NEAR = 48  # packets


def cycle_of(counts: Column) -> tuple[float, float, float]:
    """The counter's least value, its step, and the value by which it wraps; inf if it does not."""
    moves = np.diff(counts)
    step = float(np.quantile(moves[moves > 0], 0.5, method="lower")) if np.any(moves > 0) else 1.0
    # Only counts that follow each other tell the range. Emotiv puts its battery's level among them.
    regular = np.flatnonzero(moves == step)
    known = counts[np.r_[regular, regular + 1]] if len(regular) else counts
    low, size = float(known.min()), float(np.ptp(known) + step)
    wraps = np.sum(moves < -size / 2)
    if not wraps:
        return low, step, np.inf
    # The highest or the lowest counts may have been lost each time.
    power = float(2 ** np.ceil(np.log2(size)))
    if size > 0.9 * power and wraps < 3:
        return (0.0 if known.max() < power else low), step, power
    return low, step, size


def steps(counts: Column, timed: Timeline | None) -> tuple[Indices, Indices] | None:
    """The rows before which some were lost, and how many. None if the counts are uneven."""
    found = packets.group(counts)
    if len(found.keys) < 2 or not found.is_even:
        return None
    lost, turn = _lost(found.keys)
    rows, jumps = found.starts[1:], np.flatnonzero(lost)
    if timed is None:
        return rows[jumps], found.size * lost[jumps]
    at = (np.searchsorted(rows, timed.rows, "right") - 1).clip(0)
    if turn:
        # The counter gives each loss modulo its range, and the time gives wraps and restarts. A
        # stamp is set on arrival, so it may jump a few rows from where the counter does.
        by_time = np.zeros(len(lost))
        for place, count in zip(at.tolist(), timed.lost / found.size, strict=True):
            near = jumps[slice(*np.searchsorted(jumps, [place - _NEAR, place + _NEAR]))]
            by_time[near[np.abs(near - place).argmin()] if len(near) else place] += count
        lost = (lost + np.round((by_time - lost) / turn).astype(int) * turn).clip(0)
    lost *= found.size
    lost[at[timed.is_break]] = timed.steps[timed.is_break]
    return rows[lost != 0], lost[lost != 0]


def _lost(counts: Column) -> tuple[Indices, int]:
    """The packets lost after each, and those of one turn of the counter; 0 if it has no end."""
    low, step, cycle = cycle_of(counts)

    def apart(later: Column, earlier: Column) -> Column:
        return np.round(((later - earlier) % cycle if cycle < np.inf else later - earlier) / step)

    lost = (apart(counts[1:], counts[:-1]) - 1).clip(0, LONGEST_STEP)
    is_stray = (counts < low) | (counts >= low + cycle) if cycle < np.inf else counts < -np.inf
    is_stray[1:-1] |= apart(counts[2:], counts[:-2]) == 2
    is_stray[1:-1] &= (lost[1:] + lost[:-1]) > 0
    lost[is_stray[1:] | is_stray[:-1]] = 0
    if 260 < cycle / step < np.inf and np.log2(cycle) % 1 and np.log10(cycle) % 1:
        lost[counts[1:] == low] = 0  # no device wraps there, so it was started again
    return lost.astype(int), 0 if cycle == np.inf else max(round(cycle / step), 1)
