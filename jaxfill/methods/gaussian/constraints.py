"""Exact linear relations between channels, as an average reference or ICA leaves behind.

The solver's floors blur them. Restoring them keeps a repaired recording at its true rank.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxfill.methods.spatial import times_by_pattern
from jaxfill.numerics.pytrees import pytree
from jaxfill.numerics.signals import Signal

_EXACT = 1e-6  # variance of a relation over a channel's; leaves room for 16-bit rounding


@pytree("gaussian.constraints")
class Constraints:
    mean: Float[np.ndarray, "channel 1"]
    spread: Float[np.ndarray, "channel 1"]
    null: Float[np.ndarray, "channel relation"]
    slack: Float[np.ndarray, " relation"]  # each relation's variance


def find(excerpts: Sequence[Signal], spread: Float[np.ndarray, "channel 1"]) -> Constraints | None:
    """The relations that hold wherever all channels were observed, if that is often enough."""
    whole = np.concatenate([part[:, np.isfinite(part).all(axis=0)] for part in excerpts], axis=1)
    if whole.shape[1] < 20 * len(whole):
        return None
    mean = whole.mean(axis=1, keepdims=True)
    scaled = (whole - mean) / spread
    variances, axes = np.linalg.eigh(scaled @ scaled.T / scaled.shape[1])
    exact = variances < _EXACT
    return (
        Constraints(mean, spread, axes[:, exact], variances[exact].clip(0)) if exact.any() else None
    )


def enforce(constraints: Constraints, filled: Signal, missing: np.ndarray) -> Signal:
    """Moves the `missing` entries as little as it takes to satisfy the relations."""
    null = constraints.null
    violation = null.T @ ((filled - constraints.mean) / constraints.spread)
    change = np.zeros_like(filled)
    for times in times_by_pattern(missing, np.count_nonzero(missing, axis=0) > 0):
        lost = missing[:, times[0]]
        # The ridge spares a channel that is hardly part of any relation.
        ridged = null[lost].T @ null[lost] + np.diag(10 * constraints.slack + 1e-9)
        change[np.ix_(lost, times)] = null[lost] @ np.linalg.solve(ridged, violation[:, times])
    return filled - constraints.spread * change
