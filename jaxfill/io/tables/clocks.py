"""Rebuild the timeline of a table or a DataFrame from its columns of times and counts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.io import packets, timeline, units
from jaxfill.io.packets import Column
from jaxfill.io.tables import counters, order
from jaxfill.io.timeline import Timeline

_GUESSES = (1.0, 1e-3, 1e-6, 1e-9)  # seconds, for a unit that is not stated
_LEAST_RATE = 20.0  # Hz. Rates from here up span less than a factor of 1000, and so tell the unit.
_RATE_TOLERANCE = 0.05
_GIVE_RATE = "Pass its rate in Hz, as in --sfreq 250 or sfreq=250"
_LARGEST = 1e20  # beyond any stamp, even in nanoseconds


@dataclass(frozen=True)
class ClockStep:
    """How a column of times or counts goes on, for the rows that are inserted."""

    size: int = 1  # rows that share a value
    step: float = 0.0  # from one value to the next
    low: float = 0.0
    cycle: float = np.inf


@dataclass(frozen=True)
class Clock:
    values: Column  # NaN for a blank
    unit: str = ""  # what the title says of it
    is_counter: bool = False

    def of(self, rows: np.ndarray) -> Column:
        values = self.values[rows]
        return np.where(np.abs(values) < _LARGEST, values, np.nan)

    @property
    def steps(self) -> Column:
        return np.diff(self.values[np.abs(self.values) < _LARGEST])

    @property
    def runs(self) -> bool:
        """Whether the values behave as the title says. Those of `Reaction time` do not."""
        steps = self.steps
        moves = steps[steps != 0]
        if not len(moves) or np.mean(moves > 0) < 0.7:
            return False
        if self.is_counter:
            return bool(np.mean(moves == counters.cycle_of(np.cumsum(moves))[1]) > 0.5)
        # Timestamps keep rising, while a column of milliseconds wraps every second.
        return bool(np.sum(moves < -np.ptp(np.r_[0, np.cumsum(moves)]) / 2) < 3)

    @property
    def steadiness(self) -> float:
        """The share of rows whose stamp is one period after the last."""
        steps = self.steps
        usual = np.median(steps)
        return round(np.sum(np.abs(steps - usual) < 0.3 * usual) / len(self.values), 1)

    def step_in(self, rows: np.ndarray) -> ClockStep:
        values = self.of(rows)
        if np.isfinite(values).sum() < 2 or len((found := packets.group(values)).keys) < 2:
            return ClockStep()
        size = found.size if found.is_even or np.isnan(values).mean() > 0.4 else 1
        if self.is_counter:
            low, step, cycle = counters.cycle_of(found.keys)
            return ClockStep(size, step, low, cycle)
        return ClockStep(size, float(np.median(np.diff(found.keys))))


def running(found: Mapping[int, Clock]) -> dict[int, Clock]:
    """Those that do time or count the rows, by column."""
    kept = {column: clock for column, clock in found.items() if clock.runs}
    if not kept and any(not c.is_counter and Clock(-c.values).runs for c in found.values()):
        raise InputError("its times do not advance, but run backwards. Sort the rows by time")
    return kept


def best(clocks: Iterable[Clock]) -> tuple[Clock | None, Clock | None]:
    """The time and the counter. A sensor's own stamps are steadier than those of its receiver."""
    ranked = sorted(clocks, key=lambda c: (-c.steadiness, np.count_nonzero(c.steps) <= 8))
    time, counter = (next((c for c in ranked if c.is_counter == k), None) for k in (False, True))
    return time, counter


def rebuild(
    time: Clock | None,
    counter: Clock | None,
    rows: np.ndarray,
    contents: Column,
    sfreq: float | None,
) -> tuple[np.ndarray, Timeline, float]:
    """The rows in the order of time without copies, their timeline, and the time's unit in seconds.

    `rows` are those that hold samples. Without a time, `sfreq` must be given.
    """

    def is_set(clock: Clock) -> bool:
        return bool(np.isfinite(clock.of(rows)).sum() > 1)

    if key := next(filter(is_set, filter(None, (counter, time))), None):
        rows = rows[order.in_order(key.of(rows), contents[rows], key.is_counter)]
    line, unit = None, 1.0
    if time and is_set(time):
        found = packets.stamped(time.of(rows))
        unit = units.seconds_per(time.unit) or _guessed_unit(found.period(), sfreq)
        line = timeline.of(replace(found, keys=found.keys * unit), sfreq)
    counted = counters.steps(counter.of(rows), line) if counter and is_set(counter) else None
    if line:
        line = line.recounted(*counted) if counted else line
        return rows, line.with_rate(sfreq, _RATE_TOLERANCE), unit
    if not sfreq:
        raise InputError(f"it has neither times that advance nor a rate. {_GIVE_RATE}")
    return rows, Timeline(sfreq, len(rows), *(counted or (rows[:0], rows[:0]))), unit


def _guessed_unit(period: float, sfreq: float | None) -> float:
    if sfreq:
        # A column called time may also count samples.
        options = [*reversed(_GUESSES), 1 / sfreq]
        return min(options, key=lambda seconds: round(abs(np.log(period * seconds * sfreq)), 1))
    if period == 1:
        raise InputError(f"its times go up by 1, in samples or milliseconds. {_GIVE_RATE}")
    return next((s for s in _GUESSES if 1 / (period * s) >= _LEAST_RATE), 1.0)
