"""Whole trains of beats for the gaps: the likeliest one, regular draws, and each beat's confidence.

    p(beats in a span) = (1 - w) * Gaussian process + w * Markov chain

A *span* lies between two observed beats. The Gaussian process of `timing` models breathing, and
suits a sinus rhythm. The tracker's Markov chain models ectopic beats and fibrillation, so w rises
with the rhythm's irregularity.

The chain is fitted to the whole signal, but rhythms come in episodes. So its paths are importance
samples, whose weight is their likelihood under the intervals nearby over that under the chain.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxfill.methods.beats import ectopy, hsmm
from jaxfill.methods.beats.smoothing import gaussian
from jaxfill.methods.beats.template import PerBeat
from jaxfill.methods.beats.timing import BeatTimes
from jaxfill.methods.beats.tracking import Track

# Times are in samples at 100 Hz. All of these are empirical.
_IRREGULARITIES = (0.04, 0.1)  # between which w rises from 0 to 1
_TOLERANCE = 5.0  # a beat's confidence is the probability of a real one within this distance
SAME_BEAT = 15.0  # two beats that lie nearer are one
_NEGLIGIBLE = 6  # stds

# The importance samples.
_PATHS = 384
_PEAK_STD, _PEAK_STEPS = 2.5, 3  # of the mean shift that moves a beat to its likeliest time
_PROXIMITY_DECAY, _MIN_PROXIMITY = 2000.0, 0.05  # an interval's weight falls by e over the first
_LOCAL_BANDWIDTHS = (0.15, 0.1, 0.06)  # of the logarithms of three successive intervals
_LOCAL_PRIOR = 2.0  # the weight of the chain's density, in observed triples
_MAX_REWEIGHTED = 20  # beats; with more, a few paths would get all the weight
_MIN_DENSITY = 1e-4

Times = Float[np.ndarray, " _"]


class _Paths(NamedTuple):
    """Weighted samples of the beats in one span."""

    times: Float[np.ndarray, "path beat"]  # rising, and padded with NaN at the end
    weights: Float[np.ndarray, " path"]  # they sum to one

    def consensus(self) -> PerBeat:
        """The path of the expected count whose beats have the highest marginal density."""
        is_beat = np.isfinite(self.times)
        counts, every = is_beat.sum(axis=1), self.times[is_beat]
        count = counts[np.abs(counts - self.weights @ counts).argmin()]
        if not count:
            return np.zeros(0)
        same_count, weights = self.times[counts == count, :count], self.weights.repeat(counts)
        low, radius = int(every.min()) - 1, round(8 * _PEAK_STD)
        masses = np.bincount(np.rint(every - low).astype(int), weights) + 1e-12
        density = np.convolve(masses, gaussian(2 * _PEAK_STD, radius))[radius:]
        times = same_count[density[np.rint(same_count - low).astype(int)].sum(axis=1).argmax()]
        grid = low + np.arange(len(masses))
        for _ in range(_PEAK_STEPS):
            kernel = masses * np.exp(-0.5 * ((grid - times[:, None]) / _PEAK_STD) ** 2)
            times = kernel @ grid / kernel.sum(axis=1)
        return np.asarray(times)


@dataclass(frozen=True)
class Trains:
    """The beats of one signal. Its methods take and give times in samples of that signal."""

    posterior: BeatTimes  # with the absent beats, and at 100 Hz
    track: Track
    factor: float  # samples of the signal in one at 100 Hz
    fiducial: float = 0.0  # from a beat's time to the middle of its QRS complex or of its upstroke

    def aligned(self, observed: Times) -> "Trains":
        """With the fiducial point of these beats, so that no interval at a gap's edge is biased."""
        own = self.factor * self.posterior.times[self.posterior.anchors]
        offsets = observed - own[np.abs(observed[:, None] - own).argmin(axis=1)]
        offsets = offsets[np.abs(offsets) < SAME_BEAT * self.factor]
        return replace(self, fiducial=float(np.median(offsets))) if len(offsets) else self

    def lacks(self, observed: Times) -> ectopy.Flags:
        """Which of these fiducial points have no beat in the likeliest train."""
        distances = np.abs(observed[:, None] - self.likeliest - self.fiducial)
        return np.asarray(distances.min(axis=1, initial=np.inf) > SAME_BEAT * self.factor)

    def are_ectopic(self, times: Times, rng: np.random.Generator | None = None) -> ectopy.Flags:
        """Which beats of a train have another shape: the likelier choice, or a draw."""
        if self.ectopic is None:
            return np.zeros(len(times), bool)
        probabilities = self.ectopic.probabilities(times, self.smooth.period)
        return probabilities > (rng.random(len(times)) if rng else 0.5)

    @cached_property
    def smooth(self) -> BeatTimes:
        """The posterior in samples of the signal, from which the mean waveform is rendered."""
        return self.posterior.without_absent().scaled(self.factor)

    @property
    def _chain_weight(self) -> float:
        return float(np.interp(self.track.irregularity, _IRREGULARITIES, (0, 1)))

    @cached_property
    def likeliest(self) -> Times:
        posterior = self.posterior
        if not self.is_irregular:
            return self._without_absent(posterior.times)
        hidden = [own.consensus() for own in self._paths.values()]
        return self._without_absent(np.concatenate([posterior.times[posterior.anchors], *hidden]))

    @cached_property
    def ectopic(self) -> ectopy.Classifier | None:
        """None if too few beats had another shape."""
        times, posterior = self.likeliest, self.posterior
        seen = self.factor * posterior.times[posterior.anchors]
        ectopic = seen[self.track.is_ectopic[posterior.tracked]]
        return ectopy.Classifier.of(times, np.isin(times, seen), np.isin(times, ectopic))

    @property
    def is_irregular(self) -> bool:
        return self._chain_weight >= 0.5

    @property
    def timed(self) -> Times:
        """The fiducial points of the beats whose times were measured."""
        anchors = self.posterior.anchors[~self.posterior.absent[self.posterior.anchors]]
        return self.factor * self.posterior.times[anchors] + self.fiducial

    def draw(self, rng: np.random.Generator) -> Times:
        """From the Gaussian process alone."""
        return self._without_absent(self.posterior.draw(rng))

    def listed(self, times: Times) -> Float[np.ndarray, "beat 2"]:
        """Each beat's fiducial point, and the chance that a real beat lies within 50 ms of it."""
        posterior, at = self.posterior, times / self.factor
        centres, stds, weights = posterior.components()
        beat, near = np.nonzero(np.abs(at[:, None] - centres) < _TOLERANCE + _NEGLIGIBLE * stds)
        distances, stds = at[beat] - centres[near], stds[near].clip(1e-6)
        late, early = (special.ndtr((distances + s * _TOLERANCE) / stds) for s in (1, -1))
        normal = np.bincount(beat, weights[near] * (late - early), len(at))
        fiducial, reach = times + self.fiducial, _TOLERANCE * self.factor
        chain = self.expected_count(fiducial - reach, fiducial + reach)
        share = max(self._chain_weight, posterior.marginal_weight)
        return np.c_[fiducial, ((1 - share) * normal + share * chain).clip(0, 1)]

    def expected_count(self, starts: Times, stops: Times) -> Times:
        return np.interp(stops, *self._counted) - np.interp(starts, *self._counted)

    @cached_property
    def _counted(self) -> tuple[Times, Times]:
        """Fiducial points, and the expected number of beats up to each."""
        grid = self.factor * (self.posterior.grid + 0.5) + self.fiducial
        return grid, np.cumsum(self.posterior.marginals)

    def _without_absent(self, times: Times) -> Times:
        """Without those that an observed lead rules out."""
        at = (
            np.rint(times - self.posterior.grid[0])
            .astype(int)
            .clip(0, len(self.track.in_pause) - 1)
        )
        absent = self.posterior.times[self.posterior.absent]
        is_seen = np.isin(times, self.posterior.times[self.posterior.anchors])
        return self.factor * np.sort(
            times[np.where(is_seen, ~np.isin(times, absent), ~self.track.in_pause[at])]
        )

    @cached_property
    def _paths(self) -> dict[int, _Paths]:
        return _paths_by_span(self.posterior, self.track)


def _observed_intervals(posterior: BeatTimes) -> Float[np.ndarray, " span"]:
    """NaN for a span that is not one interval."""
    lengths = np.diff(posterior.times[posterior.anchors])
    return np.where(np.diff(posterior.anchors) == 1, lengths, np.nan)


def _paths_by_span(posterior: BeatTimes, track: Track) -> dict[int, _Paths]:
    """For the spans that may hide a beat. Number -1 lies before the first observed one."""
    chain, nodes = track.chain, track.beats[posterior.tracked] + track.padding
    margin = 3 * chain.intervals[0] // 4  # within which a beat is the observed one itself
    starts, stops = np.r_[-1, nodes] + margin, np.r_[nodes, track.beats[-1] + track.padding]
    cumulative = np.r_[0, np.cumsum(posterior.marginals)]
    low, high = (x.clip(0, len(cumulative) - 1) for x in (starts, stops - margin))
    is_open = cumulative[high] - cumulative[low] > 1 / _PATHS
    is_open |= np.r_[True, np.diff(posterior.anchors) > 1, True]
    rng, found = np.random.default_rng(0), {}
    for span in (np.flatnonzero(is_open) - 1).tolist():
        times = chain.paths(int(starts[span + 1]), int(stops[span + 1]), _PATHS, rng)
        times += rng.uniform(-0.5, 0.5, times.shape) + posterior.grid[0]
        logs = np.zeros(_PATHS)
        if 0 <= span < len(nodes) - 1 and 0 < times.shape[1] <= _MAX_REWEIGHTED:
            logs = _importance(posterior, chain, span, times)
        weights = np.exp(logs - logs.max())
        found[span] = _Paths(times, weights / weights.sum())
    return found


def _importance(
    posterior: BeatTimes, chain: hsmm.Chain, span: int, times: Float[np.ndarray, "path beat"]
) -> Float[np.ndarray, " path"]:
    """Each path's log weight."""
    seen, each = posterior.times[posterior.anchors], np.ones((len(times), 1))
    intervals = np.pad(_observed_intervals(posterior), 2, constant_values=np.nan)
    triples = np.c_[intervals[:-4], intervals[1:-3], intervals[2:-2]]
    proximity = np.exp(-np.abs(seen[1:] - seen[span : span + 2].mean()) / _PROXIMITY_DECAY)
    used = np.isfinite(triples).all(axis=1) & (proximity > _MIN_PROXIMITY)
    # Each train runs from two intervals before the span to one after it.
    ends = each * [seen[span], seen[span + 1], seen[span + 1] + intervals[span + 3]]
    trains = np.c_[each * intervals[span : span + 2], np.diff(np.sort(np.c_[times, ends]))]
    states = np.nan_to_num(trains).round().astype(int) - chain.intervals[0]
    states = states.clip(0, len(chain.intervals) - 1)
    overall = np.exp(chain.log_matrix[states[:, 1:-1], states[:, 2:]]).clip(_MIN_DENSITY)
    return _local_log_ratios(trains, overall, triples[used], proximity[used])


def _local_log_ratios(
    trains: Float[np.ndarray, "path interval"],
    overall: Float[np.ndarray, "path interval-2"],
    triples: Float[np.ndarray, "triple 3"],
    proximity: Float[np.ndarray, " triple"],
) -> Float[np.ndarray, " path"]:
    """The log-likelihood ratio of each train: a kernel estimate from `triples`, over `overall`.

    The estimate conditions on two intervals, as trigeminy needs. `overall` is the chain's density
    of each interval from the third on. A train is NaN where it has no interval.
    """
    logs, seen = np.log(trains.clip(1)), np.log(triples.clip(1))
    earlier, last, own = (
        (logs[:, at : logs.shape[1] - 2 + at, None] - seen[:, at]) / width
        for at, width in enumerate(_LOCAL_BANDWIDTHS)
    )
    weights = proximity * np.exp(-0.5 * (np.nan_to_num(earlier, nan=1.0) ** 2 + last**2))
    densities = np.exp(-0.5 * own**2) / (
        np.sqrt(2 * np.pi) * _LOCAL_BANDWIDTHS[2] * trains[:, 2:, None]
    )
    ratios = np.vecdot(weights, densities) / overall + _LOCAL_PRIOR
    return np.nansum(np.log(ratios / (weights.sum(axis=2) + _LOCAL_PRIOR)), axis=1)
