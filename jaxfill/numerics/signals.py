"""Signals on the host: float64 arrays with NaN in the gaps."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

Signal = Float[np.ndarray, "channel time"]

Z90 = 1.6449  # half-width of a central 90% normal interval, in standard deviations


def observed_mean(signals: Sequence[np.ndarray]) -> Float[np.ndarray, " channel"]:
    """Each channel's mean over signals of any lengths, or NaN for a channel without samples."""
    count = np.sum([np.isfinite(signal).sum(axis=1) for signal in signals], axis=0)
    total = np.sum([np.nansum(signal, axis=1) for signal in signals], axis=0)
    return total / np.where(count > 0, count, np.nan)
