"""Wireless devices send rows in packets, which may come twice or out of order."""

import numpy as np

from jaxfill.io.packets import Column, Packets, group
from jaxfill.io.tables import counters

_DUPLICATE_WINDOW = 1024  # packets between a copy and its original, at most


def contents_of(columns: np.ndarray) -> Column:
    """A number for each row, which is equal for equal rows."""
    known = (np.nan_to_num(column).clip(-1e100, 1e100) for column in columns)
    return np.asarray(sum(column * np.sqrt(at + 2.5) for at, column in enumerate(known)))


def in_order(values: Column, contents: Column, is_counter: bool) -> np.ndarray:
    """The rows in the order of sending, without copies.

    Only a steady clock can show either. Where it is unsteady, the rows are trusted.
    """
    packets = _split(group(values))
    keys, steps = packets.keys, np.diff(packets.keys)
    if not np.any(steps > 0):
        return np.arange(len(values))
    low, step, cycle = -np.inf, float(np.median(steps[steps > 0])), np.inf
    if is_counter:
        low, step, cycle = counters.cycle_of(keys)
    if np.mean(_is_odd(_signed(steps, cycle) / step)) > 0.25:
        return np.arange(len(values))
    place = np.arange(len(values)) - np.repeat(packets.rows, packets.sizes)
    sums = np.add.reduceat(contents * np.sqrt(place + 2), packets.rows)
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
    shifts = packets.rows[kept] - (np.cumsum(sizes) - sizes)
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
