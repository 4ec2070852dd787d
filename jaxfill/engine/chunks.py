"""Fill a group chunk by chunk, without seams and without reaching across a segment's border."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxfill.core import progress, spans
from jaxfill.core.threads import in_order
from jaxfill.engine.group import Group
from jaxfill.engine.team import Outcome, Team
from jaxfill.methods.base import Chunk

_VALUES_AT_ONCE = 1 << 21
_CHUNKS_AT_ONCE = 2  # more would take more than a gigabyte
_LEAST_SECONDS = 30.0
_CONTEXT_SECONDS = 6.0
_FADE_SECONDS = 1.0
_LEVEL_SECONDS = 4.0


class _Place(NamedTuple):
    """A chunk's start and stop, within those of its context and of its segment."""

    start: int
    stop: int
    low: int
    high: int
    segment: tuple[int, int]


def fill_by_chunks(
    group: Group, team: Team, estimate: str, skipped: spans.Spans
) -> Iterator[tuple[int, Outcome]]:
    """Each chunk that has a gap, in the order of time: its start, and its `damaged` rows."""
    places, fade = _places(group), max(round(_FADE_SECONDS * group.sensors.sfreq), 1)
    chunks = (_read_chunk(group, place, fade, estimate, skipped) for place in places)
    fill = partial(team.fill, rows=group.damaged)
    outcomes = in_order(fill, chunks, min(len(places), _CHUNKS_AT_ONCE))
    tail, reached = None, None
    for (start, stop, low, _, segment), outcome in zip(places, outcomes, strict=True):
        progress.report("Filling", start / group.length)
        body = _cut(outcome, start - low, stop - low)
        if tail is not None and start == reached != segment[0]:
            _fade_in(tail, body)
        tail, reached = _cut(outcome, stop - low, stop - low + fade), stop
        yield start, body


def _places(group: Group) -> list[_Place]:
    sfreq = group.sensors.sfreq
    size = max(_VALUES_AT_ONCE // len(group.picks), round(_LEAST_SECONDS * sfreq))
    context, anywhere = max(round(_CONTEXT_SECONDS * sfreq), 2), spans.union(*group.gaps)
    places = []
    for first, last in group.segments.tolist():
        edges = np.linspace(first, last, -(-(last - first) // size) + 1).astype(int).tolist()
        for start, stop in pairwise(edges):
            if len(spans.within(anywhere, start, stop)):
                low, high = max(start - context, first), min(stop + context, last)
                places.append(_Place(start, stop, low, high, (first, last)))
    return places


def _cut(outcome: Outcome, start: int, stop: int) -> Outcome:
    times = outcome.beats[:, 0].round()
    return Outcome(
        outcome.values[:, start:stop],
        None if outcome.std is None else outcome.std[:, start:stop],
        {name: mask[:, start:stop] for name, mask in outcome.makers.items()},
        outcome.beats[(start <= times) & (times < stop)] - [start, 0],
    )


def _fade_in(earlier: Outcome, later: Outcome) -> None:
    length = min(earlier.values.shape[1], later.values.shape[1])
    share = np.linspace(1, 0, length)
    for old, new in ((earlier.values, later.values), (earlier.std, later.std)):
        if old is not None and new is not None:
            new[:, :length] += share * np.nan_to_num(old[:, :length] - new[:, :length])


def _read_chunk(
    group: Group, place: _Place, fade: int, estimate: str, skipped: spans.Spans
) -> Chunk:
    start, stop, segment = place.low, place.high, place.segment
    signal = group.read(start, stop)
    line, level = np.full((2, len(signal), 2), np.nan)
    for side, time in enumerate((start, stop - 1)):
        for row in np.flatnonzero(np.isnan(signal[:, time - start]) & ~group.dead).tolist():
            line[row, side], level[row, side] = _across_gap(group, row, time, segment)
    return Chunk(
        signal,
        start,
        estimate == "sample",
        line,
        level,
        estimate == "mode",
        group.helpers(start, stop),
        ~spans.to_mask(skipped, start, stop),
        (place.start - start, max(stop - place.stop - fade, 0)),
    )


def _across_gap(group: Group, row: int, time: int, segment: tuple[int, int]) -> tuple[float, float]:
    """At `time` in a gap: the line between its edge samples, and between the levels beside it."""
    gaps, reach = group.gaps[row], max(round(_LEVEL_SECONDS * group.sensors.sfreq), 1)
    start, stop = gaps[np.searchsorted(gaps[:, 1], time, side="right")].tolist()
    sides = []
    if start > segment[0]:
        before = group.read(max(start - reach, segment[0]), start, row)[0]
        sides.append((start - 1, before[-1], np.nanmean(before)))
    if stop < segment[1]:
        after = group.read(stop, min(stop + reach, segment[1]), row)[0]
        sides.append((stop, after[0], np.nanmean(after)))
    if not sides:
        return np.nan, np.nan
    times, samples, levels = zip(*sides, strict=True)
    return float(np.interp(time, times, samples)), float(np.interp(time, times, levels))
