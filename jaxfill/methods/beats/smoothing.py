"""Averages over the observed samples of a signal with gaps."""

import numpy as np
import scipy
from jaxtyping import Float

Series = Float[np.ndarray, " time"]  # NaN where missing


def smooth(values: Series, width: float, weights: Series | float = 1.0) -> Series:
    """A Gaussian mean of the observed samples; NaN where none is within four widths."""
    weight, length = np.isfinite(values) * weights, len(values)
    total = np.where(np.isnan(values), 0.0, weight * values)
    # A wide bell needs no fine grid. The pooling and the interpolation add to its width.
    pool = max(int(width / 12), 1)
    narrow = np.sqrt(width**2 - (pool**2 - 1) / 4) / pool
    time = np.arange(-np.ceil(4 * narrow), np.ceil(4 * narrow) + 1)
    bell = np.exp(-0.5 * (time / narrow) ** 2)

    def blurred(series: np.ndarray) -> Series:
        pooled = np.add.reduceat(series, np.arange(0, length, pool)) if pool > 1 else series
        return np.convolve(pooled, bell)[len(bell) // 2 :][: len(pooled)]

    count = blurred(1.0 * weight)
    mean = blurred(total) / np.where(count > 1e-5, count, np.nan)
    if pool == 1:
        return mean
    return np.interp(np.arange(length), pool * np.arange(len(mean)) + (pool - 1) / 2, mean)


def joined(values: Series) -> Series:
    """Straight lines across the NaN; zeros if there is nothing else."""
    known, time = np.isfinite(values), np.arange(len(values))
    if not known.any():
        return np.zeros(len(values))
    whole = values.copy()
    whole[~known] = np.interp(time[~known], time[known], values[known])
    return whole


def covariance(one: Series, other: Series, lags: int) -> Float[np.ndarray, " 2*lags+1"]:
    """The mean of one[t + lag] * other[t] for lags from -`lags`, shrunk where pairs are few."""

    def by_lag(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return scipy.signal.correlate(np.pad(first, lags), second, "valid", method="fft")

    pairs = by_lag(1.0 * np.isfinite(one), 1.0 * np.isfinite(other))
    return by_lag(np.nan_to_num(one), np.nan_to_num(other)) / np.maximum(
        pairs, 0.15 * pairs.max() + 1e-9
    )


def robust_spread(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(1.48 * np.median(np.abs(known - np.median(known)))) if len(known) else 0.0


def local_slope(values: Series, width: float) -> Series:
    """Of a line through the observed samples nearby; NaN where they lie mostly to one side."""
    time = np.arange(-np.ceil(3 * width), np.ceil(3 * width) + 1)
    bell, seen, known = (
        np.exp(-0.5 * (time / width) ** 2),
        np.isfinite(values),
        np.nan_to_num(values),
    )

    def moment(array: np.ndarray, power: int) -> np.ndarray:
        return np.convolve(array, bell * (-time) ** power)[len(time) // 2 :][: len(values)]

    count = moment(seen, 0).clip(1e-9)
    middle = moment(seen, 1) / count
    spread = moment(seen, 2) / count - middle**2
    rise = (moment(known, 1) - middle * moment(known, 0)) / count
    return rise / np.where(
        (np.abs(middle) < 0.5 * width) & (spread > 0.1 * width**2), spread, np.nan
    )


def baseline(values: Series, width: float) -> Series:
    """A smooth level everywhere. Deep in a gap it is a line between the levels on both sides."""
    seen = smooth(1.0 * np.isfinite(values), width)
    level = smooth(values, width)
    enough = seen >= min(0.3, seen.max())
    return joined(np.where(enough, level, np.nan))
