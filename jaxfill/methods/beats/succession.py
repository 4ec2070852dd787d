"""How one RR interval has followed another in this signal, whatever the rhythm.

The density of an interval given the one before is a mixture of kernel estimates over the observed
pairs, and of a given parametric model. The weights maximise the leave-one-out likelihood. So a
sinus rhythm keeps its autoregression, bigeminy alternates, and fibrillation gets its own skew.
"""

import itertools

import numpy as np
from jaxtyping import Float, Int

# The kernels' stds, in the logarithm of an interval. The last ignores the interval before.
_WIDTHS_BEFORE, _WIDTHS_AFTER = (0.04, 0.15, np.inf), (0.02, 0.05, 0.12)
_LEAST_PAIRS = 8
_MARGINAL_PAIRS = 0.5  # An interval that has few like it falls back on the density of all.
_PRIOR_PAIRS = 4.0  # for the parametric model
_STEPS = 25
_LOCAL_WIDTHS, _LOCAL_PRIOR = (0.15, 0.1, 0.06), 2.0  # the second counts triples

Matrix = Float[np.ndarray, "interval interval"]  # P(column | row)


def blended(
    parametric: Matrix, pairs: Float[np.ndarray, "pair 2"], intervals: Int[np.ndarray, " interval"]
) -> Matrix:
    indices = pairs.round().astype(int) - intervals[0]
    before, after = indices[((indices >= 0) & (indices < len(intervals))).all(axis=1)].T
    if len(before) < _LEAST_PAIRS:
        return parametric
    counts = np.zeros(parametric.shape)
    np.add.at(counts, (before, after), 1)
    matrices, likelihoods = [parametric], [parametric[before, after]]
    distances = np.log(intervals[:, None] / intervals)
    for one, other in itertools.product(_WIDTHS_BEFORE, _WIDTHS_AFTER):
        # Intervals are whole numbers, so no kernel is narrower than one of them.
        spread = np.exp(-0.5 * distances**2 / (other**2 + 1 / intervals[:, None] ** 2))
        spread /= spread.sum(axis=1, keepdims=True)
        likeness, each = np.exp(-0.5 * (distances / one) ** 2), counts @ spread
        sums, marginal, own = likeness @ each, each.sum(axis=0), spread[after, after]
        totals = sums.sum(axis=1, keepdims=True) + _MARGINAL_PAIRS
        matrices.append((sums + _MARGINAL_PAIRS * marginal / len(after)) / totals)
        others = _MARGINAL_PAIRS * (marginal[after] - own) / (len(after) - 1)
        likelihoods.append((sums[before, after] - own + others).clip(0) / (totals[before, 0] - 1))
    return np.tensordot(_weights(np.array(likelihoods)), np.array(matrices), 1)


def _weights(likelihoods: Float[np.ndarray, "model pair"]) -> Float[np.ndarray, " model"]:
    """By expectation-maximisation."""
    weights = np.full(len(likelihoods), 1 / len(likelihoods))
    for _ in range(_STEPS):
        weights = weights * (likelihoods @ (1 / (weights @ likelihoods + 1e-300)))
        weights[0] += _PRIOR_PAIRS
        weights /= weights.sum()
    return weights


def local_log_ratios(
    trains: Float[np.ndarray, "path interval"],
    overall: Float[np.ndarray, "path interval-2"],
    triples: Float[np.ndarray, "triple 3"],
    nearness: Float[np.ndarray, " triple"],
) -> Float[np.ndarray, " path"]:
    """How much likelier each train of intervals is by the `triples` seen nearby than `overall`.

    Rhythms come in episodes, and trigeminy takes two intervals to tell. `overall` is the chain's
    density of each interval from the third on. A train is NaN where it has no interval.
    """
    logs, seen = np.log(trains.clip(1)), np.log(triples.clip(1))
    earlier, last, own = (
        (logs[:, at : logs.shape[1] - 2 + at, None] - seen[:, at]) / width
        for at, width in enumerate(_LOCAL_WIDTHS)
    )
    weights = nearness * np.exp(-0.5 * (np.nan_to_num(earlier, nan=1.0) ** 2 + last**2))
    densities = np.exp(-0.5 * own**2) / (
        np.sqrt(2 * np.pi) * _LOCAL_WIDTHS[2] * trains[:, 2:, None]
    )
    ratios = np.vecdot(weights, densities) / overall + _LOCAL_PRIOR
    return np.nansum(np.log(ratios / (weights.sum(axis=2) + _LOCAL_PRIOR)), axis=1)
