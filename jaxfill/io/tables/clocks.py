"""Rebuild the timeline of a table or a DataFrame from its columns of times and counts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.io.tables import packets, timeline
from jaxfill.io.tables.timeline import Column, Losses

PAUSE_SECONDS = 10.0
_LARGEST = 1e20  # beyond any stamp, even in nanoseconds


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
            return bool(np.mean(moves == timeline.counter_cycle(np.cumsum(moves))[1]) > 0.5)
        # Timestamps keep rising, while a column of milliseconds wraps every second.
        return bool(np.sum(moves < -np.ptp(np.r_[0, np.cumsum(moves)]) / 2) < 3)

    @property
    def steadiness(self) -> float:
        """The share of rows whose stamp is one period after the last."""
        steps = self.steps
        usual = np.median(steps)
        return round(np.sum(np.abs(steps - usual) < 0.3 * usual) / len(self.values), 1)


@dataclass(frozen=True)
class Timeline:
    sfreq: float
    rows: np.ndarray  # in the order of time, without copies
    lost: Losses  # after each of those
    unit: float = 1.0  # of the time column, in seconds


def best(clocks: Sequence[Clock], is_counter: bool) -> Clock | None:
    """A sensor's own stamps are steadier than those of the phone that received them."""
    running = [clock for clock in clocks if clock.is_counter == is_counter and clock.runs]
    return max(running, key=lambda c: (c.steadiness, np.count_nonzero(c.steps) > 8), default=None)


def rebuild(
    time: Clock | None,
    counter: Clock | None,
    rows: np.ndarray,
    contents: Column,
    sfreq: float | None,
) -> Timeline:
    """`rows` are those that hold samples. Without a time, `sfreq` must be given."""
    time, counter = (
        c if c and np.isfinite(c.of(rows)).sum() > 1 else None for c in (time, counter)
    )
    if key := counter or time:
        rows = rows[packets.in_order(key.of(rows), contents[rows], key.is_counter)]
    lost, unit = None, 1.0
    if time:
        step, lost, elapsed = _by_time(time.of(rows))
        unit = timeline.seconds_per_unit(step, time.unit, sfreq)
    if counter and np.isfinite(counter.of(rows)).sum() > 1:
        lost = _by_counter(counter.of(rows), lost)
    lost = np.zeros(len(rows) - 1, int) if lost is None else lost
    if time:
        sfreq = _rate(elapsed, lost, step, unit, sfreq)
    if not sfreq:
        raise InputError("it has neither a time column nor a rate. Give that, as in --sfreq 250")
    return Timeline(sfreq, rows, lost, unit)


def _by_time(times: Column) -> tuple[float, Losses, Column]:
    """The period, the rows lost after each row, and a time for each row."""
    if np.isfinite(times).sum() < 2:
        raise InputError("its time column does not advance. Remove it, and give --sfreq")
    # A program that stamps each row of a packet as it unpacks it takes a little time for each.
    known = times[np.isfinite(times)]
    found = packets.group(times, 0.3 * timeline.period(known))
    if len(found.keys) > 2 and (found.size > 3 or (found.size > 1 and found.is_even)):
        # A stamp is that of its packet's first sample, or of its last.
        firsts, lasts = found.starts.copy(), found.starts + found.sizes - 1
        if found.is_even:  # the file may begin and end within a packet
            firsts[0], lasts[-1] = firsts[1] - found.size, lasts[-2] + found.size
        options = [_by_packet(found, stamped) for stamped in (firsts, lasts)]
        misfit, step, delay = min(options, key=lambda option: option[0])
        is_exact = np.quantile(np.abs(np.diff(delay)), 0.75) < 0.25
        if misfit < np.inf and (is_exact or found.is_even):
            rises = timeline.lasting_rises(delay / found.size, found.size)
            is_full = found.sizes % found.size == 0
            is_whole = found.is_even & ((is_full[:-1] & is_full[1:]) | ~is_exact)
            rises = np.where(is_whole, rises.round(), rises)
            lost = np.zeros(len(times) - 1, int)
            lost[found.starts[1:] - 1] = np.round(rises * found.size)
            return step, lost, step * (np.repeat(delay, found.sizes) + np.arange(len(times)))
    times = packets.by_row(times)
    step = timeline.period(times)
    return step, timeline.lost_by_time(times, step), times


def _by_packet(found: packets.Packets, stamped: np.ndarray) -> tuple[float, float, Column]:
    """How badly the stamps fit these rows, the period, and each packet's delay in periods."""
    spans, sizes = np.diff(found.keys), np.diff(stamped)
    usual = np.median(spans / sizes)
    error = np.abs(spans / sizes - usual)
    # A coarse clock ticks evenly, and its ticks hold now more rows and now fewer.
    ticks = np.mean(np.abs(spans - np.median(spans)) < 0.1 * np.median(spans))
    if np.mean(error < 0.1 * usual) > max(0.7, ticks - 0.01):
        # Where a packet is short, the rounding of its stamp alone moves it by more than a tenth.
        is_usual = error < max(0.1, 0.4 / found.size) * usual
        step = float(spans[is_usual].sum() / sizes[is_usual].sum())
    else:
        # Stamps of arrival jitter, which matters less over many packets.
        lag = min(max(256 // found.size, 8), len(spans) // 4 + 1)
        periods = (found.keys[lag:] - found.keys[:-lag]) / (stamped[lag:] - stamped[:-lag])
        low, middle, high = np.quantile(periods, [0.1, 0.5, 0.6])
        step = float(periods[periods <= max(high, 2 * middle - low + 0.5 * middle / lag)].mean())
    if not step > 0:
        return np.inf, 0.0, spans
    delay = (found.keys - found.keys[0]) / step - stamped
    return float(np.abs(np.diff(delay)).clip(0, found.size / 2).mean()), step, delay


def _by_counter(counts: Column, by_time: Losses | None) -> Losses | None:
    found = packets.group(counts)
    if len(found.keys) < 2 or not found.is_even:
        return by_time
    ends, timed = found.starts[1:] - 1, None
    if by_time is not None:
        timed = np.round(np.add.reduceat(by_time, found.starts[:-1]) / found.size).astype(int)
    lost = np.zeros(len(counts) - 1, int)
    lost[ends] = timeline.lost_by_counter(found.keys, timed) * found.size
    return lost


def _rate(times: Column, lost: Losses, step: float, unit: float, stated: float | None) -> float:
    """Stamps are rounded, so a stated rate that is near theirs is the more exact."""
    steps = np.diff(times)
    steady = (lost == 0) & (np.abs(steps) * unit < PAUSE_SECONDS)
    period = steps[steady].mean() if steady.any() else step
    # A clock that stepped back has lost time which the rows have not.
    measured = float(1 / (unit * (period if abs(period / step - 1) < 0.02 else step)))
    if stated and abs(stated / measured - 1) < 0.05:
        return stated
    whole = float(np.round(measured))
    return whole if abs(whole / measured - 1) < 5e-4 else measured
