"""Signals on the host: float64 arrays with NaN in the gaps."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float

Signal = Float[np.ndarray, "channel time"]
Flags = Bool[np.ndarray, "channel time"]
# With or without a leading axis of epochs.
Signals = Float[np.ndarray, "*epoch channel time"]
Masks = Bool[np.ndarray, "*epoch channel time"]

Z90 = 1.6449  # half-width of a central 90% normal interval, in standard deviations


def observed_mean(signals: Iterable[np.ndarray]) -> Float[np.ndarray, " channel"]:
    """Each channel's mean over signals of any lengths, or NaN for a channel without samples."""
    count, total = np.zeros((2, 1))
    for signal in signals:
        sums, counts = signal.sum(axis=1, dtype=float), np.full(len(signal), signal.shape[1])
        # Most rows have no gap, and need no mask.
        if len(rows := np.flatnonzero(~np.isfinite(sums))):
            part = signal[rows]
            sums[rows], counts[rows] = np.nansum(part, axis=1), np.isfinite(part).sum(axis=1)
        count, total = count + counts, total + sums
    return total / np.where(count > 0, count, np.nan)


def bridged(signal: Float[np.ndarray, "*channel time"]) -> Float[np.ndarray, "*channel time"]:
    """A copy with straight lines across the NaN, and zeros in a row that has nothing else."""
    whole = signal.copy()
    rows = whole.reshape(-1, whole.shape[-1]) if whole.size else np.zeros((0, 0))
    for row in (rows[index] for index in np.flatnonzero(~np.isfinite(rows).all(axis=1))):
        gaps = ~np.isfinite(row)
        known = np.flatnonzero(~gaps)
        row[gaps] = np.interp(np.flatnonzero(gaps), known, row[known]) if len(known) else 0.0
    return whole
