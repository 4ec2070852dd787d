"""Scores of a fill against the known truth, over the missing samples."""

import numpy as np
from jaxtyping import Bool

from jaxfill.methods.base import Z90, Signal

Missing = Bool[np.ndarray, "channel time"]


def nmse(fill: Signal, truth: Signal, missing: Missing) -> float:
    """Squared error over the channel's variance, averaged over the damaged channels."""
    rows = missing.any(axis=1)
    squares = np.mean((fill - truth)[rows] ** 2, axis=1, where=missing[rows])
    return float(np.mean(squares / truth[rows].var(axis=1)))


def coverage(fill: Signal, std: Signal, truth: Signal, missing: Missing) -> float:
    """The share of samples inside the central 90% interval."""
    return float(np.mean((np.abs(fill - truth) <= Z90 * std)[missing]))
