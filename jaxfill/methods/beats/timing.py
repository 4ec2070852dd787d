"""The times of all beats, lost ones included, given those that were observed.

    t[j] - t[i] = sum(period + f[k] for k in range(i, j)) + the errors of t[i] and t[j]

The deviations f of the RR intervals are a Gaussian process (`beat_series`). Two successive observed
beats i and j bound a *span*, which measures a sum of intervals. The posterior of f then gives the
beats within a span a joint normal distribution, for each plausible number of them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfill.methods.beats import beat_series
from jaxfill.methods.beats.beat_series import OUTLIER_VARIANCES, Kernel, Sums
from jaxfill.methods.beats.smoothing import robust_std, smooth
from jaxfill.methods.beats.template import PerBeat
from jaxfill.methods.beats.tracking import Track
from jaxfill.numerics.signals import bridged

# All of these are empirical.
_MIN_SINGLE_INTERVALS = 3  # with fewer, the period is taken from the longer spans too
_PRIOR_STD = 0.025  # periods; of an interval, and counts as one measurement
_OUTLIER_SHARE = 0.1  # of the outliers' excess variance is added to every interval
_DRIFT_STD = 0.007  # periods; however steady the rate has been, it may drift by this much
_DRIFT_BEATS, _DRIFT_EXPONENT = 25, 1.5  # of that drift's powered exponential kernel
_MARGIN = 1.3  # times the beats expected between an end of the signal and the nearest observed one
_SURE_COUNT = 3  # a span with at most so many intervals keeps the tracker's count
_EXACT_COUNT = 2  # with at most so many, no other count gets any probability
_COUNT_RANGE = (0.7, 1.4)  # times the tracker's count
_COUNT_DOF = 6  # of Student's t for a span's length
_MIN_SPAN_VARIANCE, _MIN_TIME_VARIANCE = 1.0, 1e-3  # squared samples at 100 Hz
_ABSENT_VARIANCE = 9.0  # of the place that the rhythm gives an absent beat
_MIN_PROBABILITY = 0.02  # of a count that is kept
_SIZE_STD = 0.4  # of the log of the process's std, which is itself an estimate
_OFFSET_STD = 1.0  # beats; of the kernel that smooths the observed beats' offsets from the rhythm
# The weight of the forward-backward marginals rises between these two irregularities.
_IRREGULARITIES, _MARGINAL_WEIGHTS = (0.02, 0.12), (0.15, 0.8)

PerSpan = Float[np.ndarray, " span"]
Counts = Int[np.ndarray, " span"]  # of intervals
Positions = Int[np.ndarray, " observed"]  # of the observed beats among all
CountProbabilities = Float[np.ndarray, "span 3"]  # of one interval fewer, as many, and one more


class BeatTimes(NamedTuple):
    """The posterior of the beats' times, in samples."""

    times: PerBeat  # the means, for the most probable count in each span
    stds: PerBeat
    covariance: Float[np.ndarray, "lost lost"]  # of the lost beats, given the observed ones
    probabilities: PerBeat  # of that count
    # The beats that the other plausible counts would have instead.
    other_times: Float[np.ndarray, " other"]
    other_stds: Float[np.ndarray, " other"]
    other_probabilities: Float[np.ndarray, " other"]
    period: float
    # The tracker's probability of a beat at each instant of a grid. It ignores breathing but sums
    # over all paths, so it gets more weight in an irregular rhythm.
    grid: Float[np.ndarray, " instant"]
    marginals: Float[np.ndarray, " instant"]
    marginal_weight: float
    anchors: Positions  # the observed beats, which bound the spans
    tracked: Positions  # the same beats among the tracker's
    absent: Bool[np.ndarray, " beat"]  # the rhythm has a place for it, but the leads show a pause
    count_probabilities: CountProbabilities

    def scaled(self, factor: float) -> "BeatTimes":
        """The same beats at `factor` times the sampling rate."""
        return self._replace(
            times=factor * self.times,
            stds=factor * self.stds,
            covariance=factor**2 * self.covariance,
            other_times=factor * self.other_times,
            other_stds=factor * self.other_stds,
            period=factor * self.period,
            grid=factor * self.grid,
        )

    def without_absent(self) -> "BeatTimes":
        """Only for rendering, since `anchors` and `covariance` still count the absent beats."""
        kept = ~self.absent
        return self._replace(
            times=self.times[kept],
            stds=self.stds[kept],
            probabilities=self.probabilities[kept],
        )

    def components(self) -> Float[np.ndarray, "3 _"]:
        """The time, the std and the probability of the beats of all plausible counts."""
        own = self.times, self.stds, self.probabilities
        return np.c_[np.array(own), [self.other_times, self.other_stds, self.other_probabilities]]

    def draw(self, rng: np.random.Generator) -> Float[np.ndarray, " _"]:
        """All beats. The observed ones keep their times."""
        times, index, anchors = self.times.copy(), np.arange(len(self.times)), self.anchors
        root = np.linalg.cholesky(self.covariance + 1e-4 * np.eye(len(self.covariance)))
        size = np.exp(rng.normal(-(_SIZE_STD**2), _SIZE_STD))  # whose mean square is one
        times[np.delete(index, anchors)] += size * root @ rng.normal(size=len(root))
        passed = self.count_probabilities.cumsum(axis=1) < rng.random((len(anchors) - 1, 1))
        # A span with another count has its beats spread evenly along these.
        drawn = anchors + np.r_[0, np.cumsum(passed.sum(axis=1) - 1)]
        places = np.interp(np.arange(drawn[0], drawn[-1]), drawn, anchors)
        return np.r_[times[: anchors[0]], np.interp(places, index, times), times[anchors[-1] :]]


class _Observed(NamedTuple):
    """The observed beats, and what they say of the intervals."""

    times: Float[np.ndarray, " observed"]
    variances: Float[np.ndarray, " observed"]
    period: float
    interval_variance: float
    outlier_variance: float  # the mean excess over `OUTLIER_VARIANCES` times that
    before: int  # the intervals that are modelled before the first observed beat
    after: int

    def positions(self, counts: Counts) -> Positions:
        return self.before + np.r_[0, np.cumsum(counts)]

    def sums(self, counts: Counts, extra_variance: PerSpan | float = 0.0) -> Sums:
        """The spans as measurements of the intervals' deviations from the period."""
        positions, values = self.positions(counts), np.diff(self.times) - self.period * counts
        # A span around an ectopic beat gets more noise, so that it does not bend its neighbours.
        excess = (values**2 - OUTLIER_VARIANCES * self.interval_variance * counts**2).clip(0)
        own = np.diag(self.variances[1:] + self.variances[:-1] + excess + extra_variance)
        shared = np.diag(self.variances[1:-1], 1)  # a beat ends one span and starts the next
        return Sums(positions[:-1], positions[1:], values, own - shared - shared.T)


def infer(times: PerBeat, variances: PerBeat, track: Track, length: int) -> BeatTimes | None:
    """From measured times, whose variance is inf for a lost beat. None if under two are known."""
    is_absent = track.in_pause[(track.beats + track.padding).clip(0)]
    variances = np.where(is_absent, _ABSENT_VARIANCE, variances)
    known = np.flatnonzero(np.isfinite(variances))
    if np.sum(~is_absent[known]) < 2:
        return None
    counts = np.diff(known)
    observed = _summarised(times[known], variances[known], counts, length)
    # The tracker may have miscounted a long span, so the kernel is fitted without it.
    uncounted = observed.sums(counts, np.where(counts > _SURE_COUNT, observed.period**2, 0.0))
    kernel = _interval_kernel(observed, uncounted)
    counts, count_probabilities = _recount(uncounted, kernel, np.diff(observed.times))
    means, stds, covariance = _posterior(observed, counts, kernel)
    anchors = observed.positions(counts)
    probabilities, others = _other_counts(means, stds, anchors, count_probabilities)
    offset = np.median(observed.times - track.beats[known])
    return BeatTimes(
        means,
        stds,
        covariance,
        probabilities,
        other_times=others[0],
        other_stds=others[1],
        other_probabilities=others[2],
        period=observed.period,
        grid=np.arange(len(track.probabilities)) - track.padding + offset,
        marginals=track.probabilities * ~track.in_pause,
        marginal_weight=float(np.interp(track.irregularity, _IRREGULARITIES, _MARGINAL_WEIGHTS)),
        anchors=anchors,
        tracked=known,
        absent=np.isin(np.arange(len(means)), anchors[is_absent[known]]),
        count_probabilities=count_probabilities,
    )


def _summarised(times: PerBeat, variances: PerBeat, counts: Counts, length: int) -> _Observed:
    spans, is_single = np.diff(times), counts == 1
    intervals = spans[is_single] if is_single.sum() >= _MIN_SINGLE_INTERVALS else spans / counts
    period, count = float(np.median(intervals)), len(intervals)
    variance = (count * robust_std(intervals) ** 2 + (_PRIOR_STD * period) ** 2) / (count + 1)
    excess = float(((intervals - period) ** 2 - OUTLIER_VARIANCES * variance).clip(0).mean())
    before, after = (int(max(x, 0) / period * _MARGIN) + 2 for x in (times[0], length - times[-1]))
    return _Observed(times, variances, period, variance, excess, before, after)


def _interval_kernel(observed: _Observed, sums: Sums) -> Kernel:
    # There are lags to spare, since `_recount` may find more intervals.
    lags = observed.before + observed.after + int(1.5 * (sums.stops[-1] - sums.starts[0])) + 9
    kernel = beat_series.fit_kernel(sums, lags, observed.interval_variance)
    kernel[0] += _OUTLIER_SHARE * observed.outlier_variance  # an ectopic beat may lie in any gap
    drift = np.exp(-((np.arange(lags) / _DRIFT_BEATS) ** _DRIFT_EXPONENT))
    return kernel + (_DRIFT_STD * observed.period) ** 2 * drift


def _recount(sums: Sums, kernel: Kernel, spans: PerSpan) -> tuple[Counts, CountProbabilities]:
    """Each span's most probable count, given the rate that all the other spans predict for it."""
    counts = sums.stops - sums.starts
    # These are the leave-one-out mean and variance (Rasmussen and Williams 2006, section 5.4.2).
    precision = np.linalg.inv(sums.covariance(kernel) + sums.noise)
    interval = (spans - precision @ sums.values / precision.diagonal()) / counts
    variance = (1 / precision.diagonal() - sums.noise.diagonal()).clip(0) + _MIN_SPAN_VARIANCE
    nearest = np.round(spans / interval).clip(_COUNT_RANGE[0] * counts, _COUNT_RANGE[1] * counts)
    best = np.where(counts > _SURE_COUNT, nearest, counts).astype(int)
    options = best[:, None] + np.arange(-1, 2)
    errors = spans[:, None] - options * interval[:, None]
    density = (1 + errors**2 / (_COUNT_DOF * variance[:, None])) ** (-(_COUNT_DOF + 1) / 2)
    density = np.where((counts[:, None] > _EXACT_COUNT) | (options == best[:, None]), density, 0.0)
    return best, density / density.sum(axis=1, keepdims=True)


def _posterior(
    observed: _Observed, counts: Counts, kernel: Kernel
) -> tuple[PerBeat, PerBeat, Float[np.ndarray, "lost lost"]]:
    """The mean and std of all times, and the covariance of the lost ones."""
    positions = observed.positions(counts)
    deviations, covariance = beat_series.posterior(
        observed.sums(counts), kernel[: positions[-1] + observed.after]
    )
    times = np.r_[0, np.cumsum(observed.period + deviations)]
    index = np.arange(len(times))
    offsets = _shrunk_times(observed, times[positions]) - times[positions]
    times += np.interp(index, positions, offsets)
    lost = np.delete(index, positions)
    bridge = _bridge(positions, lost, len(deviations))
    own = np.interp(index, positions, np.minimum(observed.variances, observed.interval_variance))
    covariance = bridge @ covariance @ bridge.T
    own[lost] += covariance.diagonal()
    return times, np.sqrt(own.clip(0)), covariance


def _bridge(
    positions: Positions, index: Int[np.ndarray, " lost"], count: int
) -> Float[np.ndarray, "lost interval"]:
    """Maps intervals to times, less the line between observed beats, as in a Brownian bridge."""
    left = positions[(np.searchsorted(positions, index, side="right") - 1).clip(0)]
    right = positions[np.searchsorted(positions, index).clip(max=len(positions) - 1)]
    share = np.where(right > left, (index - left) / (right - left).clip(1), 0)[:, None]
    own, before, after = (x[:, None] > np.arange(count) for x in (index, left, right))
    return own - ((1 - share) * before + share * after)


def _shrunk_times(observed: _Observed, expected: PerBeat) -> PerBeat:
    """The observed times, each shrunk towards the rhythm's as far as it is imprecise."""
    offsets, precision = observed.times - expected, 1 / (observed.variances + _MIN_TIME_VARIANCE)
    local = bridged(smooth(offsets, _OFFSET_STD, precision))
    shrunk = (offsets - local) * precision / (precision + 1 / observed.interval_variance)
    return expected + local + shrunk


def _other_counts(
    times: PerBeat,
    stds: PerBeat,
    positions: Positions,
    count_probabilities: CountProbabilities,
) -> tuple[PerBeat, Float[np.ndarray, "3 other"]]:
    """Each beat's probability, and the time, std and probability of those of the other counts."""
    probabilities = np.ones(len(times))
    others = [np.zeros((3, 0))]
    for span in np.flatnonzero(count_probabilities[:, 1] < 1):
        (first, last), own = positions[span : span + 2], count_probabilities[span]
        own = np.where(own > _MIN_PROBABILITY, own, 0) / own[own > _MIN_PROBABILITY].sum()
        probabilities[first + 1 : last] = own[1]
        for change in (-1, 1):
            if own[1 + change]:
                index = np.linspace(first, last, last - first + change + 1)[1:-1]
                moved = [np.interp(index, np.arange(len(times)), x) for x in (times, stds)]
                others.append(np.array([*moved, np.full(len(index), own[1 + change])]))
    return probabilities, np.concatenate(others, axis=1)
