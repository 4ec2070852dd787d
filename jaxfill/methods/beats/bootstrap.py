"""Draws of the beats in a gap, from the intervals and shapes that were observed.

This is the nearest-neighbour bootstrap of Lall and Sharma (1996, Water Resources Research 32(3)).
Each next beat is the successor of an observed one that had a similar past. So a draw has the
recording's own ectopic beats, pauses and jitter, and nothing in between. Of many such paths, those
count that reach the next observed beat, and put none where the signal shows none.

Each draw also reweights the observed beats at random, since they are only a sample of the rhythm.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfill.core import spans
from jaxfill.core.spans import Spans
from jaxfill.methods.beats.channel import Train
from jaxfill.methods.beats.observed import Observed
from jaxfill.methods.beats.trains import SAME_BEAT, Trains

# Intervals are compared in the logarithm. All of these are empirical.
_LEAST_DONORS = 20
_IRREGULAR = 0.2  # a change from one interval to the next that no breathing explains
_PATHS, _KEPT = 3000, 60
_LONGEST = 40  # intervals; a longer span says little of its beats' times
_PAST = np.array([1.0, 0.5, 0.3, 0.1])  # on two intervals, on the shape, and on a minute between
_NEIGHBOURS = 1.5  # times the root of the number of donors
_END_STD, _NEXT_STD = 0.02, 0.15  # of the span's length, and of the interval after it
_MISFIT = 9.0  # the cost of a beat where none shows, or of a wrong shape at the end
_EDGE = 4.0  # samples at 100 Hz, within which a gap may hide a beat beside it
_NONE = 0.02  # A span that is expected to hide fewer beats than this hides none.
_REWEIGHTING = 1.0  # the std of a donor's log weight
_TILT = 1.3  # the same for a path's roughness, which all gaps of a draw share


class _Paths(NamedTuple):
    """The plausible ways through one span."""

    start: float
    stop: float
    donors: Int[np.ndarray, "path step"]  # -1 after the step that reaches the end
    costs: Float[np.ndarray, " path"]
    roughness: Float[np.ndarray, "path 2"]


class Bootstrap:
    """Times are fiducial points, in samples of the signal."""

    def __init__(self, trains: Trains, observed: Observed, watched: Spans, wanted: Spans) -> None:
        """`watched` is where any heart signal was recorded, and `wanted` what is to be filled."""
        self._trains, self._margin = trains, SAME_BEAT * trains.factor
        edge = round(_EDGE * trains.factor)
        self._shown = spans.union(observed.seen + np.array([edge, -edge]))
        # Another kind of signal may give the time of a beat in a gap.
        timed = trains.timed[spans.contains(spans.difference(watched, observed.seen), trains.timed)]
        apart = np.abs(timed[:, None] - observed.times).min(axis=1, initial=np.inf)
        times = np.r_[observed.times, timed[apart > self._margin]]
        order, shapes = np.argsort(times), np.r_[observed.is_other, np.zeros(len(times))]
        self._times, self._shapes = times[order], shapes[order]
        self._lengths, starts, stops = np.diff(self._times), self._times[:-1], self._times[1:]
        between = spans.as_spans(np.c_[starts, stops])
        self._is_open = spans.overlaps(observed.seen, between) < spans.lengths(between)
        self._is_open &= trains.expected_count(starts + self._margin, stops - self._margin) > _NONE
        self._is_wanted = spans.overlaps(wanted, between) > 0
        self._logs = np.where(self._is_open, np.nan, np.log(self._lengths))
        self._donors = 1 + np.flatnonzero(np.isfinite(np.diff(self._logs)))

    def draw(self, rng: np.random.Generator) -> Train:
        fiducial, times = self._trains.fiducial, self._trains.draw(rng)
        times, is_ectopic = times + fiducial, self._trains.are_ectopic(times, rng)
        weights = np.r_[rng.normal(0, _REWEIGHTING, len(self._lengths)), 0.0]
        tilt = rng.normal(0, _TILT, 2)
        for start, stop, donors, costs, roughness in self._paths:
            scores = weights[donors].sum(axis=1) + roughness @ tilt - costs
            path = donors[np.argmax(scores + rng.gumbel(size=len(scores)))]
            path = path[path >= 0]
            steps = np.cumsum(self._lengths[path])
            inner = start + (stop - start) * steps[:-1] / steps[-1]
            is_hidden = ~spans.contains(self._shown, inner)
            is_kept = (times < start + self._margin) | (times > stop - self._margin)
            times = np.r_[times[is_kept], inner[is_hidden]]
            is_ectopic = np.r_[is_ectopic[is_kept], self._shapes[path[:-1] + 1][is_hidden] > 0]
        order = np.argsort(times)
        return Train(times[order] - fiducial, is_ectopic[order])

    @cached_property
    def _paths(self) -> list[_Paths]:
        """Empty in a regular rhythm, whose draws follow the breath, and with too few donors."""
        is_irregular = np.any(np.abs(np.diff(self._logs)) > _IRREGULAR) or self._trains.is_irregular
        if len(self._donors) < _LEAST_DONORS or not is_irregular:
            return []
        rng, longest = np.random.default_rng(0), _LONGEST * np.median(self._lengths[self._donors])
        successors = self._successors()
        which = np.flatnonzero(self._is_open & self._is_wanted & (self._lengths < longest))
        return [self._through(span, successors, rng) for span in which.tolist()]

    def _successors(self) -> Int[np.ndarray, "beat rank"]:
        """For each beat, the intervals that followed those with the most similar past."""
        logs, minutes = np.r_[np.nan, np.nan, self._logs], self._times / self._trains.factor / 6000
        pasts = _PAST * np.c_[logs[1:], logs[:-1], self._shapes, minutes]
        differences = pasts[:, None] - pasts[self._donors]
        # What is unknown of a past counts as much as it usually differs.
        usual = np.nanmedian(np.abs(differences[self._donors]), axis=(0, 1))
        distances = np.sum(
            np.where(np.isnan(differences), np.nan_to_num(usual), differences) ** 2, 2
        )
        count = round(_NEIGHBOURS * len(self._donors) ** 0.5)
        return self._donors[np.argsort(distances, axis=1)[:, :count]]

    def _through(
        self, span: int, successors: Int[np.ndarray, "beat rank"], rng: np.random.Generator
    ) -> _Paths:
        start, length = self._times[span], self._lengths[span]
        steps, reached, beyond = [np.full(_PATHS, span - 1)], np.zeros(_PATHS), 0
        while beyond < 2:  # every path gets one step past the end
            steps.append(successors[steps[-1] + 1, rng.integers(successors.shape[1], size=_PATHS)])
            reached += self._lengths[steps[-1]]
            beyond += reached.min() >= length
        donors, each = np.array(steps[1:]).T, np.arange(_PATHS)
        ends = np.cumsum(self._lengths[donors], axis=1)
        last = np.abs(ends[:, :-1] - length).argmin(axis=1)
        stretch, is_inner = length / ends[each, last], np.arange(ends.shape[1]) < last[:, None]
        misfits = np.sum(
            is_inner & spans.contains(self._shown, start + stretch[:, None] * ends), axis=1
        )
        misfits += self._shapes[donors[each, last] + 1] != self._shapes[span + 1]
        costs = _MISFIT * misfits + 0.5 * (np.log(stretch) / _END_STD) ** 2
        if span + 1 < len(self._logs) and np.isfinite(after := self._logs[span + 1]):
            costs += 0.5 * ((self._logs[donors[each, last + 1]] - after) / _NEXT_STD) ** 2
        best = np.argsort(costs - rng.gumbel(size=_PATHS))[:_KEPT]
        # Where no path fits, as if the end were less exact, so that one path does not get all.
        costs = costs[best] - costs[best].min()
        costs /= max(np.median(costs), 1.0)
        kept = np.where(np.arange(ends.shape[1]) <= last[:, None], donors, -1)[best]
        return _Paths(start, start + length, kept, costs, self._roughness(span, kept))

    def _roughness(
        self, span: int, donors: Int[np.ndarray, "path step"]
    ) -> Float[np.ndarray, "path 2"]:
        """Standard scores of the changes of each path's intervals: of all, and of normal ones."""
        lengths = np.where(donors >= 0, self._lengths[donors], np.nan)
        lengths *= self._lengths[span] / np.nansum(lengths, axis=1, keepdims=True)
        before = np.full(len(donors), np.exp(self._logs[span - 1]) if span else np.nan)
        changes = np.diff(np.c_[before, lengths]) ** 2
        is_normal = self._shapes[donors + 1] + self._shapes[donors] + self._shapes[donors - 1] == 0
        is_normal &= changes < (_IRREGULAR * lengths) ** 2
        sizes = np.sqrt(np.c_[np.nansum(changes, axis=1), np.nansum(changes * is_normal, axis=1)])
        return np.asarray((sizes - sizes.mean(axis=0)) / sizes.std(axis=0).clip(1e-6))
