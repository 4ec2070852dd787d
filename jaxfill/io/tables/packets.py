"""Wireless devices send rows in packets, which may come twice or out of order."""

from dataclasses import dataclass

import numpy as np

from jaxfill.io.tables import timeline
from jaxfill.io.tables.timeline import Column

_DUPLICATE_WINDOW = 1024  # packets between a copy and its original, at most


@dataclass(frozen=True)
class Packets:
    """The rows that share a stamp or a count. Where each row has its own, each is a packet."""

    keys: np.ndarray
    starts: np.ndarray  # rows
    sizes: np.ndarray
    size: int  # the usual one

    @property
    def is_even(self) -> bool:
        """Whether the device sends packets of one size. The first and last may be cut."""
        inner = self.sizes[1:-1] if len(self.sizes) > 2 else self.sizes
        # Rows that merely arrive together often come in twos or threes.
        return bool(
            np.mean(inner == self.size) > (0.8 if self.size == 1 or self.size > 3 else 0.97)
        )


def group(values: Column, near: float = 0.0) -> Packets:
    """A packet's stamp is repeated on its rows, or stands on its first or its last row alone.

    Stamps that differ by no more than `near` count as one.
    """
    known = np.flatnonzero(np.isfinite(values))
    if np.median(np.diff(known)) < 2:
        values = _completed(values, known)
        starts = np.flatnonzero(np.r_[True, np.abs(np.diff(values)) > near])
        keys = values[starts]
    else:
        is_last = known[0] > 0 and known[-1] == len(values) - 1
        starts, keys = np.r_[0, known[:-1] + 1 if is_last else known[1:]], values[known]
    sizes = np.diff(np.r_[starts, len(values)])
    return Packets(keys, starts, sizes, int(np.quantile(sizes, 0.5, method="lower")))


def by_row(values: Column) -> Column:
    """With a value for each blank."""
    return _completed(values, np.flatnonzero(np.isfinite(values)))


def _completed(values: Column, known: np.ndarray) -> Column:
    if len(known) == len(values):
        return values
    step, rows = np.median(np.diff(values[known]) / np.diff(known)), np.arange(len(values))
    last = known[(np.searchsorted(known, rows, side="right") - 1).clip(0)]
    return np.asarray(values[last] + step * (rows - last))


def in_order(values: Column, contents: Column, is_counter: bool) -> np.ndarray:
    """The rows in the order of sending, without copies. `contents` is equal for equal rows.

    Only a steady clock can show either. Where it is unsteady, the rows are trusted.
    """
    packets = _split(group(values))
    keys, steps = packets.keys, np.diff(packets.keys)
    if not np.any(steps > 0):
        return np.arange(len(values))
    low, step, cycle = -np.inf, float(np.median(steps[steps > 0])), np.inf
    if is_counter:
        low, step, cycle = timeline.counter_cycle(keys)
    if np.mean(_is_odd(_signed(steps, cycle) / step)) > 0.25:
        return np.arange(len(values))
    place = np.arange(len(values)) - np.repeat(packets.starts, packets.sizes)
    sums = np.add.reduceat(contents * np.sqrt(place + 2), packets.starts)
    if cycle < np.inf:
        sums[(keys < low) | (keys >= low + cycle)] = np.nan  # a stray count proves nothing
    is_copy = _copies(keys, sums, step, cycle)
    if (
        not is_counter
        and packets.size == 1
        and np.mean(is_copy[1:][steps == 0].tolist() or 1) < 0.9
    ):
        is_copy[1:][steps == 0] = False  # a coarse clock repeats, and so may a sample
    kept = np.flatnonzero(~is_copy)
    kept = kept[_sorted(np.r_[0, np.cumsum(_signed(np.diff(keys[kept]), cycle))] / step)]
    sizes = packets.sizes[kept]
    shifts = packets.starts[kept] - (np.cumsum(sizes) - sizes)
    return np.asarray(np.repeat(shifts, sizes) + np.arange(sizes.sum()))


def _split(packets: Packets) -> Packets:
    """A packet and the copy that follows it have one stamp, and look like one of twice the size."""
    parts = np.where(packets.sizes % packets.size, 1, packets.sizes // packets.size)
    sizes = np.repeat(packets.sizes // parts, parts)
    return Packets(np.repeat(packets.keys, parts), np.cumsum(sizes) - sizes, sizes, packets.size)


def _signed(steps: np.ndarray, cycle: float) -> np.ndarray:
    return steps if cycle == np.inf else (steps + cycle / 2) % cycle - cycle / 2


def _is_odd(steps: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(steps - 1) > 0.5)


def _copies(keys: np.ndarray, sums: np.ndarray, step: float, cycle: float) -> np.ndarray:
    """A run of packets is a copy if it repeats earlier ones, and the clock then goes on."""
    is_copy = np.zeros(len(keys), bool)
    is_odd = np.r_[False, _is_odd(_signed(np.diff(keys), cycle) / step), True]
    last = 0  # the latest packet that is no copy
    for at in np.flatnonzero(is_odd[:-1]).tolist():
        if is_copy[at]:
            continue
        last = last if is_copy[at - 1] else at - 1
        low = max(at - _DUPLICATE_WINDOW, 0)
        same = np.flatnonzero((keys[low:at] == keys[at]) & (sums[low:at] == sums[at]))
        if not len(same):
            continue
        first = low + int(same[-1])
        new, old = slice(at, 2 * at - first), slice(first, first + min(at - first, len(keys) - at))
        end = at + int(np.r_[(keys[new] == keys[old]) & (sums[new] == sums[old]), False].argmin())
        # A counter comes round again, and a flat signal then looks the same.
        is_flat = cycle < np.inf and at - first > 1 and np.all(sums[first:at] == sums[at])
        is_whole = is_odd[end] or end - at == at - first
        goes_on = end == len(keys) or _signed(keys[end] - keys[last], cycle) / step < 1.5
        is_copy[at:end] = is_whole and not is_flat and (goes_on or end - at > 2 or at - first == 1)
    return is_copy


def _sorted(places: np.ndarray) -> np.ndarray:
    """Sorts each stretch in which late packets fill the gaps of the sequence."""
    order = np.arange(len(places))
    crossed = np.maximum.accumulate(places)[:-1] > np.minimum.accumulate(places[::-1])[-2::-1]
    for start, stop in np.flatnonzero(np.diff(np.r_[False, crossed, False])).reshape(-1, 2):
        around = places[max(start - 1, 0) : stop + 2]
        before, after = np.diff(around), np.diff(np.sort(around))
        if after.min() > 0.6 and _is_odd(after).sum() <= _is_odd(before).sum() - 2:
            order[start : stop + 1] = start + np.argsort(places[start : stop + 1])
    return order
