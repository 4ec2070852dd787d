"""Scores of a fill against the known truth, over the missing samples."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import stats

from jaxfill.numerics.signals import Z90, Signal

Missing = Bool[np.ndarray, "channel time"]


def nmse(fill: Signal, truth: Signal, missing: Missing) -> float:
    """Squared error over the channel's variance, averaged over the damaged channels."""
    rows = missing.any(axis=1)
    squares = np.mean((fill - truth)[rows] ** 2, axis=1, where=missing[rows])
    return float(np.mean(squares / truth[rows].var(axis=1)))


def coverage(
    fill: Float[np.ndarray, "*shape"],
    std: Float[np.ndarray, "*shape"],
    truth: Float[np.ndarray, "*shape"],
    missing: Bool[np.ndarray, "*shape"],
) -> float:
    """The share of samples inside the central 90% interval."""
    return float(np.mean((np.abs(fill - truth) <= Z90 * std)[missing]))


def correlation(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Pearson's r along the last axis. A constant scores zero."""
    one, other = (x - x.mean(axis=-1, keepdims=True) for x in (one, other))
    norms = np.linalg.norm(one, axis=-1) * np.linalg.norm(other, axis=-1)
    varies = (np.ptp(one, axis=-1) != 0) & (np.ptp(other, axis=-1) != 0)
    return np.sum(one * other, axis=-1) / np.where(varies, norms, np.inf)


def squared_error(
    fill: Float[np.ndarray, "*shape"],
    truth: Float[np.ndarray, "*shape"],
    missing: Bool[np.ndarray, "*shape"],
) -> Float[np.ndarray, " 2"]:
    """Its sum over the gaps, and their number of samples. PulseImpute pools these over signals."""
    return np.array([np.sum((fill - truth)[missing] ** 2), missing.sum()])


def beat_counts(
    found: Int[np.ndarray, " found"],
    reference: Int[np.ndarray, " true"],
    missing: Bool[np.ndarray, " time"],
    tolerance: int,
) -> Int[np.ndarray, " 3"]:
    """Beats inside the gaps: reference ones with a detection within `tolerance`, found, true."""
    found, reference = found[missing[found]], reference[missing[reference]]
    matched = (np.abs(reference[:, None] - found) <= tolerance).any(axis=1).sum()
    return np.array([min(matched, len(found)), len(found), len(reference)])


def beat_scores(counts: Int[np.ndarray, "signal 3"]) -> Float[np.ndarray, " 3"]:
    """Precision and sensitivity, each averaged over the signals that define it, and their F1."""
    matched, found, true = counts[counts[:, 2] > 0].T
    if not found.any():
        return np.array([np.nan, *[0.0 if len(true) else np.nan] * 2])
    precision, sensitivity = np.mean(matched[found > 0] / found[found > 0]), np.mean(matched / true)
    return np.array(
        [precision, sensitivity, 2 * precision * sensitivity / (precision + sensitivity or 1)]
    )


def macro_auc(
    chances: Float[np.ndarray, "record class"], truth: Bool[np.ndarray, "record class"]
) -> float:
    """The mean area under the ROC curve, of the classes that are both present and absent."""
    from sklearn.metrics import roc_auc_score

    both = truth.any(axis=0) & ~truth.all(axis=0)
    if not both.any() or not np.isfinite(chances[:, both]).all():
        return np.nan
    return float(roc_auc_score(truth[:, both], chances[:, both]))


def macro_auc_by_ranks(
    chances: Float[np.ndarray, "record class"], truth: Bool[np.ndarray, "record class"]
) -> float:
    """`macro_auc` from the Mann-Whitney U of all classes at once, for a bootstrap's resamples.

    scikit-learn takes a few milliseconds for each class, which would add hours to a protocol.
    """
    positives = truth.sum(axis=0)
    pairs = positives * (len(truth) - positives)
    wins = np.sum(stats.rankdata(chances, axis=0) * truth, axis=0) - positives * (positives + 1) / 2
    return float(np.mean(wins[pairs > 0] / pairs[pairs > 0])) if pairs.any() else np.nan
