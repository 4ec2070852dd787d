"""The transitions of the hidden semi-Markov model: how one RR interval follows another.

    r[k] = period + correlation * (r[k - 1] - period) + noise

This is an autoregression of order one. Its noise is a mixture of two normal distributions, and a
share of the intervals, such as those around an ectopic beat, ignore the one before.

It is mixed with kernel density estimates of P(r[k] | r[k - 1]) from the observed pairs. The mixture
weights maximise the leave-one-out likelihood. So a sinus rhythm keeps its autoregression, bigeminy
alternates, and fibrillation gets its own skew.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfill.methods.beats.hsmm import Transitions
from jaxfill.methods.beats.smoothing import robust_std

# All of these are empirical.
_INITIAL_CORRELATION, _MAX_CORRELATION = 0.6, 0.95
_INITIAL_STD = 0.06  # periods
_INITIAL_OUTLIER_RATE, _MIN_OUTLIER_RATE = 0.1, 0.01
_PRIOR_PAIRS = 3  # pairs of intervals that the present values count as, when they are refitted
_PRIOR_OUTLIERS, _PRIOR_TRIALS = 0.3, 10  # the same for the rate of outliers
_TAIL_SHARE, _TAIL_WIDTH = 0.15, 3  # of the noise's wider component; its width is in stds
_OUTLIER_STD = 0.3  # periods
_OUTLIER_THRESHOLD = 4  # stds
_OUTLIER_IRREGULARITY = 0.3  # periods that an outlier adds to the irregularity
_RESOLUTION = 1.0  # samples; intervals are whole numbers, so no std is taken to be smaller
_SQRT_TWO_PI = 2.5  # rounded, as it was when the corrector was trained

# The kernel estimates. Bandwidths are stds of an interval's logarithm.
_BANDWIDTHS_BEFORE = (0.04, 0.15, np.inf)  # the last ignores the interval before
_BANDWIDTHS_AFTER = (0.02, 0.05, 0.12)
_MIN_PAIRS = 8
_MARGINAL_PAIRS = 0.5  # the weight of the marginal density, to which a rare interval's row shrinks
_PARAMETRIC_PAIRS = 4.0  # the prior weight of the autoregression
_EM_STEPS = 25

Matrix = Float[np.ndarray, "interval interval"]  # P(column | row)


class Rhythm(NamedTuple):
    period: float
    correlation: float
    std: float
    outlier_rate: float
    pairs: Float[np.ndarray, "pair 2"] = np.zeros((0, 2))  # of successive intervals

    @classmethod
    def initial(cls, period: float) -> "Rhythm":
        return cls(period, _INITIAL_CORRELATION, _INITIAL_STD * period, _INITIAL_OUTLIER_RATE)

    @classmethod
    def unknown(cls, period: float) -> "Rhythm":
        """Any interval may follow any other."""
        return cls(period, 0.0, _OUTLIER_STD * period, _INITIAL_OUTLIER_RATE)

    @property
    def irregularity(self) -> float:
        """The typical error of predicting an interval from the one before, in periods."""
        return self.std / self.period + _OUTLIER_IRREGULARITY * self.outlier_rate

    def transitions(self, intervals: Int[np.ndarray, " interval"]) -> Transitions:
        def normal(mean: np.ndarray | float, std: float) -> np.ndarray:
            return np.exp(-0.5 * ((intervals - mean) / std) ** 2) / (_SQRT_TWO_PI * std)

        expected = self.period + self.correlation * (intervals[:, None] - self.period)
        # Wider tails would let one long interval bridge a gap more cheaply than its beats do.
        core, tail = np.minimum([self.std, _TAIL_WIDTH * self.std], _OUTLIER_STD * self.period)
        regular = (1 - _TAIL_SHARE) * normal(expected, core) + _TAIL_SHARE * normal(expected, tail)
        outlier = normal(self.period, _OUTLIER_STD * self.period)
        parametric = (1 - self.outlier_rate) * regular + self.outlier_rate * outlier
        return np.log(_with_kernel_estimates(parametric, self.pairs, intervals) + 1e-12)

    def refitted(self, intervals: Float[np.ndarray, " beat"]) -> "Rhythm":
        """Robust estimates from successive intervals, NaN where unknown, shrunk towards these."""
        if np.isfinite(intervals).sum() < 2:
            return self
        period, steps = float(np.nanmedian(intervals)), np.diff(intervals)
        pairs = int(np.isfinite(steps).sum())
        weight = pairs / (pairs + _PRIOR_PAIRS)
        # The variance of the steps is 2 (1 - correlation) times that of the intervals.
        step_std, interval_std = (robust_std(x) + _RESOLUTION for x in (steps, intervals))
        measured = float(np.clip(1 - 0.5 * step_std**2 / interval_std**2, 0, _MAX_CORRELATION))
        correlation = weight * measured + (1 - weight) * self.correlation
        errors = (intervals[1:] - period) - correlation * (intervals[:-1] - period)
        std = weight * max(robust_std(errors), _RESOLUTION) + (1 - weight) * self.std
        outliers = int(np.sum(np.abs(errors) > _OUTLIER_THRESHOLD * std))
        rate = (outliers + _PRIOR_OUTLIERS) / (pairs + _PRIOR_TRIALS)
        known = np.c_[intervals[:-1], intervals[1:]][np.isfinite(steps)]
        return Rhythm(period, correlation, std, max(rate, _MIN_OUTLIER_RATE), known)


def _with_kernel_estimates(
    parametric: Matrix, pairs: Float[np.ndarray, "pair 2"], intervals: Int[np.ndarray, " interval"]
) -> Matrix:
    indices = pairs.round().astype(int) - intervals[0]
    before, after = indices[((indices >= 0) & (indices < len(intervals))).all(axis=1)].T
    if len(before) < _MIN_PAIRS:
        return parametric
    counts = np.zeros(parametric.shape)
    np.add.at(counts, (before, after), 1)
    matrices, likelihoods = [parametric], [parametric[before, after]]
    distances = np.log(intervals[:, None] / intervals)
    for one, other in itertools.product(_BANDWIDTHS_BEFORE, _BANDWIDTHS_AFTER):
        # Intervals are whole numbers, so no kernel is narrower than one of them.
        spread = np.exp(-0.5 * distances**2 / (other**2 + 1 / intervals[:, None] ** 2))
        spread /= spread.sum(axis=1, keepdims=True)
        similarity, each = np.exp(-0.5 * (distances / one) ** 2), counts @ spread
        sums, marginal, own = similarity @ each, each.sum(axis=0), spread[after, after]
        totals = sums.sum(axis=1, keepdims=True) + _MARGINAL_PAIRS
        matrices.append((sums + _MARGINAL_PAIRS * marginal / len(after)) / totals)
        others = _MARGINAL_PAIRS * (marginal[after] - own) / (len(after) - 1)
        likelihoods.append((sums[before, after] - own + others).clip(0) / (totals[before, 0] - 1))
    return np.tensordot(_mixture_weights(np.array(likelihoods)), np.array(matrices), 1)


def _mixture_weights(likelihoods: Float[np.ndarray, "model pair"]) -> Float[np.ndarray, " model"]:
    """By expectation-maximisation."""
    weights = np.full(len(likelihoods), 1 / len(likelihoods))
    for _ in range(_EM_STEPS):
        weights = weights * (likelihoods @ (1 / (weights @ likelihoods + 1e-300)))
        weights[0] += _PARAMETRIC_PAIRS
        weights /= weights.sum()
    return weights
