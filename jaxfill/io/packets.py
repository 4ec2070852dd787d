"""Devices send rows in packets, and often give a stamp or a count to each packet, not each row."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jaxfill.core.errors import InputError

Column = Float[np.ndarray, " row"]

_LAG = 256  # rows, over which jitter matters little and a loss is still rare


@dataclass(frozen=True)
class Packets:
    """The rows that share a stamp or a count. Where each row has its own, each is a packet."""

    keys: np.ndarray  # the stamps or the counts
    rows: np.ndarray  # whose times the stamps tell
    sizes: np.ndarray
    size: int  # the usual one, if rows are lost by packets; else 1

    @property
    def starts(self) -> np.ndarray:
        return np.asarray(np.cumsum(self.sizes) - self.sizes)

    @property
    def is_even(self) -> bool:
        """Whether the device sends packets of one size. The first and last may be cut."""
        inner = self.sizes[1:-1] if len(self.sizes) > 2 else self.sizes
        # Rows that merely arrive together often come in twos or threes.
        return bool(np.mean(inner == self.size) > (0.97 if self.size in (2, 3) else 0.8))

    def period(self, stated: float | None = None) -> float:
        """A first estimate. Losses must not lengthen it, nor jitter shorten it."""
        spans, sizes = np.diff(self.keys), np.diff(self.rows)
        if not len(spans) or not (overall := float(np.median(_lagged(spans, sizes)))) > 0:
            raise InputError("its timestamps do not advance")
        usual = np.median(spans / sizes)
        if stated and 1.01 * usual < stated < 1.01 * overall:
            return stated
        excess = (spans / max(usual, overall / 10) - sizes) / np.median(sizes)
        is_usual = np.abs(excess) < 0.3
        if np.mean(excess < -0.3) > 0.15 or not is_usual.any() or _skips_ticks(excess > 0.3):
            return overall
        return float(spans[is_usual].sum() / sizes[is_usual].sum())

    def fitted(self, after: np.ndarray, is_loss: np.ndarray) -> float:
        """The period, given the stamps after which the clock steps. Rare jumps do not count."""
        spans, sizes = (np.delete(np.diff(each), after[is_loss]) for each in (self.keys, self.rows))
        if not len(spans):
            raise InputError("its timestamps are too uneven to tell a rate")
        usual = np.median(lagged := _lagged(spans, sizes))
        rounding = abs(usual) + 2 * np.quantile(np.abs(spans - usual * sizes), 0.95, method="lower")
        errors = np.abs(lagged - usual)
        most = 2 * np.quantile(errors, 0.8) + rounding / (_lag(sizes) * sizes.mean())
        if not (period := lagged[errors <= most].mean()) > 0:
            raise InputError("its timestamps do not advance")
        # That mean rests on the stamps at the ends. A regression within each run uses them all.
        runs = np.searchsorted(after, np.arange(len(self.keys)))
        delay = self.keys - period * self.rows
        x = self.rows - (np.bincount(runs, self.rows) / np.bincount(runs))[runs]
        y = (
            delay
            - np.array([np.sort(run)[len(run) // 2] for run in np.split(delay, after + 1)])[runs]
        )
        limit = 2 * np.quantile(np.abs(y), 0.8)
        # More than the mean's own error would come from losses that are not yet found.
        error = min(3 * most * _lag(sizes) / len(sizes), period / 2)
        return float(period + np.clip(x @ y.clip(-limit, limit) / max(x @ x, 1), -error, error))


def group(values: Column, near: float = 0.0) -> Packets:
    """A packet's key is repeated on its rows, or stands on its first or its last row alone.

    Keys that differ by no more than `near` count as one.
    """
    known, rows = np.flatnonzero(np.isfinite(values)), np.arange(len(values))
    if len(known) > 1 and np.median(np.diff(known)) >= 2:
        is_last = known[0] > 0 and known[-1] == rows[-1]
        starts, keys = np.r_[0, known[:-1] + 1 if is_last else known[1:]], values[known]
    else:
        if len(known) < len(values):  # a blank goes on from the row above
            last = known[(np.searchsorted(known, rows, "right") - 1).clip(0)]
            values = values[last] + (rows - last) * np.median(np.diff(values[known]))
        starts = np.flatnonzero(np.r_[True, np.abs(np.diff(values)) > near])
        keys = values[starts]
    sizes = np.diff(np.r_[starts, len(values)])
    return Packets(keys, starts, sizes, int(np.quantile(sizes, 0.5, method="lower")))


def stamped(times: Column, period: float | None = None) -> Packets:
    """The packets of rows with these stamps. `period` is the stated one, in their unit."""
    if len((found := group(times)).keys) > 1:
        # A program that stamps each row of a packet as it unpacks it takes a little time for each.
        overall = np.median(_lagged(np.diff(found.keys), np.diff(found.rows)))
        found = group(times, max(min(overall, period or np.inf) / 4, 0))
    if len(found.keys) < 2:
        return found
    if found.size == 1 and (counted := _counted_back(times)):
        return counted
    # A stamp is that of its packet's last sample, or of its first. The file may begin and end
    # within a packet.
    firsts, lasts = found.starts, found.starts + found.sizes - 1
    firsts[0] = min(0, firsts[1] - found.size)
    lasts[-1] = max(lasts[-1], lasts[-2] + found.size)

    def misfit(rows: np.ndarray) -> float:
        spans, sizes = np.diff(found.keys), np.diff(rows)
        usual = np.median(spans / sizes)
        return float(np.minimum(np.abs(spans - usual * sizes), usual * found.size / 2).mean())

    return replace(found, rows=min(lasts, firsts, key=misfit))


def _counted_back(times: Column) -> Packets | None:
    """Where stamps are counted back from one for each packet, they jitter only between packets."""
    usual = np.median(np.diff(times))
    excess = np.diff(times) / usual - 1 if usual > 0 else np.zeros(0)
    if np.sum(excess < -0.3) < 4 or not np.any(excess > 0.3):
        return None
    odd, rows = np.flatnonzero(np.abs(excess) > 0.3) + 1, np.arange(len(times))
    size = int(np.quantile(np.diff(odd), 0.1, method="lower"))
    if size < 4 or np.mean(np.diff(odd) % size == 0) < 0.9:
        return None
    places = rows - odd[(np.searchsorted(odd, rows, "right") - 1).clip(0)]
    firsts = np.flatnonzero((places % size == 0) | (rows == 0))
    return Packets(times[firsts], firsts, np.diff(np.r_[firsts, len(times)]), size)


def _lag(sizes: np.ndarray) -> int:
    """In stamps."""
    return max(min(max(round(_LAG / sizes.mean()), 8), len(sizes) // 16), 1)


def _lagged(spans: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The time of one row, over each run of some stamps."""
    lag = _lag(sizes)
    times, rows = np.r_[0, np.cumsum(spans)], np.r_[0, np.cumsum(sizes)]
    return np.asarray((times[lag:] - times[:-lag]) / (rows[lag:] - rows[:-lag]))


def _skips_ticks(is_long: np.ndarray) -> bool:
    """A clock whose tick is a little shorter than the period skips one at a nearly even pace.

    Losses come at random. Those that come rarely and exactly in time are also taken for losses.
    """
    apart = np.diff(np.flatnonzero(is_long))
    if len(apart) < 8:
        return False
    errors = np.abs(apart - (usual := np.median(apart)))
    is_steady = np.mean(errors <= max(1, usual / 6)) > 0.8
    return bool(is_steady and (usual < 16 or np.mean(errors == 0) < 0.9))
