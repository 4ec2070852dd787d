"""Figures with their 95% confidence intervals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

RESAMPLES = 1000


class Estimate(NamedTuple):
    value: float
    low: float = np.nan
    high: float = np.nan
    units: int = 1  # how many were resampled: people, signals, blocks or trials


def bootstrap(units: Any, statistic: Callable[[np.ndarray], Any] = np.mean) -> Estimate:
    """The percentile interval, over the first axis. A resample that gives NaN is skipped."""
    units = np.asarray(units)
    value = float(statistic(units)) if len(units) else np.nan
    if len(units) < 2 or np.isnan(value):
        return Estimate(value, units=len(units))
    rng = np.random.default_rng(0)
    drawn = [statistic(units[rng.integers(len(units), size=len(units))]) for _ in range(RESAMPLES)]
    low, high = np.nanquantile(drawn, [0.025, 0.975]).tolist()
    return Estimate(value, low, high, len(units))


def pooled(sums: np.ndarray) -> float:
    """From rows of (total, count)."""
    total, count = sums.sum(axis=0)
    return float(total / count) if count else np.nan
