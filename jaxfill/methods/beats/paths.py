"""Weighted samples of the beats that each span between two observed beats may hide.

They are drawn from the tracker's chain, and weighted by the rhythm of their own half minute. Times
are in samples at 100 Hz.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfill.methods.beats import hsmm, succession
from jaxfill.methods.beats.smoothing import gaussian
from jaxfill.methods.beats.template import PerBeat
from jaxfill.methods.beats.timing import BeatTimes
from jaxfill.methods.beats.tracking import Track

# All of these are empirical.
_PATHS = 384
_PEAK_STD, _PEAK_STEPS = 2.5, 3  # of the mean shift that moves a beat to its likeliest time
_NEARBY, _LEAST_NEARNESS = 2000.0, 0.05  # an interval counts less by e over the first
_MOST_REWEIGHTED = 20  # beats; with more, a few paths would get all the weight
_LEAST_DENSITY = 1e-4
_MOST_TRAIT = 2.0
TRAITS = 2  # of a path: its number of beats, and how much its intervals change


class Paths(NamedTuple):
    times: Float[np.ndarray, "path beat"]  # rising, and padded with NaN at the end
    weights: Float[np.ndarray, " path"]  # they sum to one
    traits: Float[np.ndarray, "path trait"]  # standard scores

    def draw(self, rng: np.random.Generator, tilt: Float[np.ndarray, " trait"]) -> PerBeat:
        """`tilt` favours the paths that have more of each trait."""
        weights = self.weights * np.exp(self.traits @ tilt)
        path = self.times[rng.choice(len(self.times), p=weights / weights.sum())]
        return np.asarray(path[np.isfinite(path)])

    def central(self) -> PerBeat:
        """The train that most others agree with, of the expected number of beats."""
        is_beat = np.isfinite(self.times)
        counts, every = is_beat.sum(axis=1), self.times[is_beat]
        count = counts[np.abs(counts - self.weights @ counts).argmin()]
        if not count:
            return np.zeros(0)
        alike, weights = self.times[counts == count, :count], self.weights.repeat(counts)
        low, radius = int(every.min()) - 1, round(8 * _PEAK_STD)
        density = np.bincount(np.rint(every - low).astype(int), weights)
        density = np.convolve(density, gaussian(2 * _PEAK_STD, radius))[radius:]
        times = alike[density[np.rint(alike - low).astype(int)].sum(axis=1).argmax()]
        grid = low + np.arange(len(density) - radius)
        masses = np.bincount(np.rint(every - low).astype(int), weights) + 1e-12
        for _ in range(_PEAK_STEPS):
            pulls = masses * np.exp(-0.5 * ((grid - times[:, None]) / _PEAK_STD) ** 2)
            times = pulls @ grid / pulls.sum(axis=1)
        return np.asarray(times)


def observed_intervals(posterior: BeatTimes) -> Float[np.ndarray, " span"]:
    """NaN for a span that is not one interval."""
    lengths = np.diff(posterior.times[posterior.anchors])
    return np.where(np.diff(posterior.anchors) == 1, lengths, np.nan)


def by_span(posterior: BeatTimes, track: Track) -> dict[int, Paths]:
    """For the spans that may hide a beat. Number -1 lies before the first observed one."""
    chain, nodes = track.chain, track.beats[posterior.tracked] + track.padding
    margin = 3 * chain.intervals[0] // 4  # within which a beat is the observed one itself
    starts, stops = np.r_[-1, nodes] + margin, np.r_[nodes, chain.end]
    cumulative = np.r_[0, np.cumsum(posterior.marginals)]
    low, high = (x.clip(0, len(cumulative) - 1) for x in (starts, stops - margin))
    is_open = cumulative[high] - cumulative[low] > 1 / _PATHS
    is_open |= np.r_[True, np.diff(posterior.anchors) > 1, True]
    rng, found = np.random.default_rng(0), {}
    for span in (np.flatnonzero(is_open) - 1).tolist():
        times = chain.paths(int(starts[span + 1]), int(stops[span + 1]), _PATHS, rng)
        times += rng.uniform(-0.5, 0.5, times.shape) + posterior.grid[0]
        logs, traits = np.zeros(_PATHS), np.zeros((_PATHS, TRAITS))
        if 0 <= span < len(nodes) - 1 and 0 < times.shape[1] <= _MOST_REWEIGHTED:
            logs, traits = _weighed(posterior, chain, span, times)
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        traits -= weights @ traits
        traits /= np.sqrt(weights @ traits**2).clip(1e-9)
        found[span] = Paths(times, weights, traits.clip(-_MOST_TRAIT, _MOST_TRAIT))
    return found


def _weighed(
    posterior: BeatTimes, chain: hsmm.Chain, span: int, times: Float[np.ndarray, "path beat"]
) -> tuple[Float[np.ndarray, " path"], Float[np.ndarray, "path trait"]]:
    """Each path's log weight, and its traits."""
    seen, each = posterior.times[posterior.anchors], np.ones((len(times), 1))
    intervals = np.pad(observed_intervals(posterior), 2, constant_values=np.nan)
    triples = np.c_[intervals[:-4], intervals[1:-3], intervals[2:-2]]
    nearness = np.exp(-np.abs(seen[1:] - seen[span : span + 2].mean()) / _NEARBY)
    used = np.isfinite(triples).all(axis=1) & (nearness > _LEAST_NEARNESS)
    # Each train runs from two intervals before the span to one after it.
    ends = each * [seen[span], seen[span + 1], seen[span + 1] + intervals[span + 3]]
    trains = np.c_[each * intervals[span : span + 2], np.diff(np.sort(np.c_[times, ends]))]
    states = np.nan_to_num(trains).round().astype(int) - chain.intervals[0]
    states = states.clip(0, len(chain.intervals) - 1)
    overall = np.exp(chain.log_matrix[states[:, 1:-1], states[:, 2:]]).clip(_LEAST_DENSITY)
    logs = succession.local_log_ratios(trains, overall, triples[used], nearness[used])
    traits = np.isfinite(times).sum(axis=1), np.nansum(np.diff(trains[:, 1:]) ** 2, axis=1) ** 0.5
    return logs, np.column_stack(traits)
