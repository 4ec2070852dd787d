"""A change of sampling rate for signals with gaps."""

from fractions import Fraction

import numpy as np
import scipy
from jaxtyping import Float

from jaxfill.numerics.signals import Signal


def rate_ratio(sfreq: float, new_sfreq: float) -> Fraction:
    """New samples per old one, as the nearest fraction that a filter can afford."""
    if new_sfreq < sfreq:
        return 1 / Fraction(sfreq / new_sfreq).limit_denominator(200)
    return Fraction(new_sfreq / sfreq).limit_denominator(200)


def resample(signal: Signal, ratio: Fraction) -> Float[np.ndarray, "channel new_time"]:
    """Polyphase resampling, in which no gap is lost.

    A new sample is NaN if an old one beside it is, or one of those that it replaces.
    """
    if ratio == 1:
        return signal
    missing, time = np.isnan(signal), np.arange(signal.shape[1])
    whole = np.zeros(signal.shape)
    for row in np.flatnonzero(~missing.all(axis=1)):
        whole[row] = np.interp(time, time[~missing[row]], signal[row, ~missing[row]])
    # The filter's phases differ slightly in gain, which would turn an offset into a ripple.
    level = whole.mean(axis=1, keepdims=True)
    resampled = level + scipy.signal.resample_poly(
        whole - level, ratio.numerator, ratio.denominator, axis=1, padtype="edge"
    )
    old = (np.arange(resampled.shape[1]) * ratio.denominator / ratio.numerator).clip(0, time[-1])
    beside_gap = missing[:, np.floor(old).astype(int)] | missing[:, np.ceil(old).astype(int)]
    rows, gaps = np.nonzero(missing)
    nearest = np.round(gaps * float(ratio)).astype(int).clip(0, len(old) - 1)
    beside_gap[rows, nearest] = True
    return np.where(beside_gap, np.nan, resampled)
