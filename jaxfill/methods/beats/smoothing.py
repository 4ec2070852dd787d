"""Kernel smoothers and other statistics of a signal with gaps.

    smooth(x)[t] = sum_s k(t - s) w[s] x[s] / sum_s k(t - s) w[s]

The kernel k is a Gaussian, and the weight w is zero in the gaps (the Nadaraya-Watson estimator).
"""

import numpy as np
import scipy
from jaxtyping import Float
from scipy import ndimage

from jaxfill.numerics.signals import bridged

Series = Float[np.ndarray, " time"]  # NaN where missing

MAD_TO_STD = 1.48  # for a normal distribution

_POINTS_PER_STD = 12  # a wider kernel is applied to sums of several samples, which is faster
_MIN_WEIGHT = 1e-5
_MIN_PAIR_SHARE = 0.15  # of the best observed lag; a covariance from fewer pairs is shrunk
_MIN_OBSERVED_SHARE = 0.3  # of the kernel's mass, for a baseline to be measured
# A slope needs samples on both sides: their mean offset and their variance, in kernel stds.
_MAX_OFFSET, _MIN_VARIANCE = 0.5, 0.1


def gaussian(std: float, radius: float) -> Float[np.ndarray, " tap"]:
    """A Gaussian of height one, from -`radius` to `radius`, which is a whole number."""
    return np.exp(-0.5 * (np.arange(-radius, radius + 1) / std) ** 2)


def smooth(values: Series, std: float, weights: Series | float = 1.0) -> Series:
    """A Gaussian mean of the observed samples; NaN where none is within four `std`."""
    weight, length = np.isfinite(values) * weights, len(values)
    total = np.where(np.isnan(values), 0.0, weight * values)
    pool = max(int(std / _POINTS_PER_STD), 1)
    # Pooling and interpolation smooth too, so the kernel is narrower by their variance.
    narrow = np.sqrt(std**2 - (pool**2 - 1) / 4) / pool
    kernel = gaussian(narrow, np.ceil(4 * narrow))

    def convolved(series: np.ndarray) -> np.ndarray:
        pooled = np.add.reduceat(series, np.arange(0, length, pool)) if pool > 1 else series
        return np.convolve(pooled, kernel)[len(kernel) // 2 :][: len(pooled)]

    count = convolved(1.0 * weight)
    mean = convolved(total) / np.where(count > _MIN_WEIGHT, count, np.nan)
    if pool == 1:
        return mean
    return np.interp(np.arange(length), pool * np.arange(len(mean)) + (pool - 1) / 2, mean)


def baseline(values: Series, std: float) -> Series:
    """A smooth level everywhere. Deep in a gap it is a line between the levels on both sides."""
    share = smooth(1.0 * np.isfinite(values), std)
    is_measured = share >= min(_MIN_OBSERVED_SHARE, share.max())
    return bridged(np.where(is_measured, smooth(values, std), np.nan))


def local_slope(values: Series, std: float) -> Series:
    """The slope of a local linear regression; NaN where its samples lie mostly to one side."""
    radius = np.ceil(3 * std)
    offsets, kernel = np.arange(-radius, radius + 1), gaussian(std, radius)
    observed, known = np.isfinite(values), np.nan_to_num(values)

    def moment(array: np.ndarray, power: int) -> np.ndarray:
        return np.convolve(array, kernel * (-offsets) ** power)[len(offsets) // 2 :][: len(values)]

    count = moment(observed, 0).clip(1e-9)
    centre = moment(observed, 1) / count
    variance = moment(observed, 2) / count - centre**2
    covariance = (moment(known, 1) - centre * moment(known, 0)) / count
    is_balanced = (np.abs(centre) < _MAX_OFFSET * std) & (variance > _MIN_VARIANCE * std**2)
    return covariance / np.where(is_balanced, variance, np.nan)


def cross_covariance(one: Series, other: Series, max_lag: int) -> Float[np.ndarray, " lag"]:
    """The mean of one[t + lag] * other[t], for lags from -`max_lag` to `max_lag`."""

    def by_lag(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return scipy.signal.correlate(np.pad(first, max_lag), second, "valid", method="fft")

    pairs = by_lag(1.0 * np.isfinite(one), 1.0 * np.isfinite(other))
    sums = by_lag(np.nan_to_num(one), np.nan_to_num(other))
    return sums / np.maximum(pairs, _MIN_PAIR_SHARE * pairs.max() + 1e-9)


def running_median(values: np.ndarray, count: int) -> np.ndarray:
    """Of `count` values, or of all if there are fewer."""
    size = min(count, (len(values) - 1) | 1)
    return np.asarray(ndimage.median_filter(values, size, mode="reflect")) if size > 0 else values


def robust_std(values: np.ndarray) -> float:
    """From the median absolute deviation of the finite values; zero if there are none."""
    known = values[np.isfinite(values)]
    return float(MAD_TO_STD * np.median(np.abs(known - np.median(known)))) if len(known) else 0.0
