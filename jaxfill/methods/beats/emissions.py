"""The emissions of the hidden semi-Markov model: the distribution of the slopes around a beat.

    slope[t] ~ Student's t(mean[t - time[k]], scale[t - time[k]])

The heavy tails, and a floor on each beat's log-likelihood, keep an ectopic or an absent beat from
breaking the path.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.methods.beats import ectopy, hsmm
from jaxfill.methods.beats.features import THRESHOLD, Indices, Slopes, at
from jaxfill.methods.beats.smoothing import Series, robust_std

# Lengths are in samples at 100 Hz. All of these are empirical.
_SHAPE_OFFSETS = np.arange(-10, 34)
_MIN_OBSERVED_ENERGY = 0.3  # of the template, for a beat to count as observed
# Floors on the log-likelihood ratio of either side of a beat. The first is for a beat that is
# absent in a pause. That for a beat of another shape rises with the envelope.
_ABSENT_SCORE, _ECTOPIC_SCORE, _ECTOPIC_GAIN = -12.0, -2.0, 11.0
_FEW_ECTOPIC = 0.03

# The template. Sizes are in stds of the slopes, and priors count as so many beats.
_OVERLAP = 3  # samples by which a beat's window reaches into its neighbour's
_MAX_SLOPE, _MIN_NOISE = 8, 0.05
_MEAN_PRIOR_BEATS, _VARIANCE_PRIOR_BEATS = 0.3, 4
_JITTER_VARIANCE, _GAIN_VARIANCE = 0.25, 0.02  # of a beat's time in samples, and of its height
_FEW_BEATS_VARIANCE = 0.5  # falls with the square of the number of beats
_MAX_VARIANCE_RATIO = 25  # of one residual's square to the prior variance
_STUDENT_VARIANCE_RATIO = 0.6  # of the squared scale of Student's t to the residuals' variance


def windows_of(
    slopes: Slopes, beats: Indices, half: int
) -> Float[np.ndarray, "feature beat offset"]:
    """The slopes around each beat, with NaN where they belong to its neighbours."""
    offsets, intervals = np.arange(-half, half), np.diff(beats)
    first = (hsmm.SHARE_AFTER_BEAT - 1) * np.r_[intervals[0], intervals][:, None] - _OVERLAP
    last = hsmm.SHARE_AFTER_BEAT * np.r_[intervals, intervals[-1]][:, None] + _OVERLAP
    windows = at(slopes, beats[:, None] + offsets).clip(-_MAX_SLOPE, _MAX_SLOPE)
    return np.where((offsets >= first) & (offsets < last), windows, np.nan)


def fit(
    windows: Float[np.ndarray, "feature beat offset"],
) -> tuple[hsmm.Emissions, hsmm.Emissions, float]:
    """The mean and scale at each offset, and the largest share of a feature that they explain."""
    count = np.isfinite(windows).sum(axis=1)
    shrunk = count + _MEAN_PRIOR_BEATS
    means = np.nansum(windows, axis=1) / shrunk
    # The residuals leave each beat out of its own mean, or noise would seem explained.
    inflation = shrunk / (shrunk - 1).clip(_MEAN_PRIOR_BEATS)
    residuals = (windows - means[:, None]) * inflation[:, None]
    residuals = np.where(count[:, None] > 1, residuals, np.nan)
    noise = np.array([max(robust_std(each), _MIN_NOISE) for each in residuals])[:, None]
    prior = (
        noise**2
        + _JITTER_VARIANCE * np.gradient(means, axis=1) ** 2
        + _GAIN_VARIANCE * means**2
        + _FEW_BEATS_VARIANCE / (count + 0.5) ** 2
    )
    squares = np.nansum(np.minimum(residuals**2, _MAX_VARIANCE_RATIO * prior[:, None]), axis=1)
    squares = _STUDENT_VARIANCE_RATIO * squares + _VARIANCE_PRIOR_BEATS * prior
    scales = np.sqrt(squares / (count + _VARIANCE_PRIOR_BEATS))
    total = np.nansum(np.where(np.isnan(residuals), np.nan, windows) ** 2, axis=2)
    left = np.nansum(np.minimum(residuals**2, windows**2 + 1), axis=2)
    # A beat's energy counts only up to the upper quartile, so that no burst of noise dominates.
    weights = 1 / np.maximum(total, np.quantile(total, 0.75, axis=1, keepdims=True)).clip(1e-9)
    total, left = np.vecdot(weights, total), np.vecdot(weights, left)
    explained = (1 - left / total.clip(1e-9)) * (total > 0)
    return means.astype(np.float32), scales.astype(np.float32), float(explained.max())


def floors(envelope: Series, ectopic_share: float) -> Series:
    """The lowest score of a beat at each instant."""
    ectopic = _ECTOPIC_SCORE + _ECTOPIC_GAIN * (envelope - THRESHOLD)
    # A lost beat may be an ectopic one too, whose T wave shows after the gap.
    lost = np.log(ectopic_share) if ectopic_share > _FEW_ECTOPIC else _ABSENT_SCORE
    return np.select([np.isnan(envelope), envelope > THRESHOLD], [lost, ectopic], _ABSENT_SCORE)


def are_observed(
    slopes: Slopes, beats: Indices, means: hsmm.Emissions
) -> Bool[np.ndarray, " beat"]:
    half = means.shape[1] // 2
    observed = np.isfinite(at(slopes, beats[:, None] + np.arange(-half, half)))
    energy = (observed * means[:, None] ** 2).sum(axis=2)
    shares = energy / (means**2).sum(axis=1, keepdims=True).clip(1e-9)
    return shares.max(axis=0) > _MIN_OBSERVED_ENERGY


def are_ectopic(slopes: Slopes, kinds: list[str], beats: Indices) -> Bool[np.ndarray, " beat"]:
    # A sharp slope depends too much on where the samples fall.
    rows = smooth_slopes(slopes, kinds)
    windows = at(rows, beats[:, None] + _SHAPE_OFFSETS).swapaxes(0, 1)
    if not len(rows):
        return np.zeros(len(beats), bool)
    return ectopy.find(windows.reshape(len(beats), -1), 1.0 * np.diff(beats, prepend=beats[0]))


def smooth_slopes(slopes: Slopes, kinds: list[str]) -> Float[np.ndarray, "lead time"]:
    """Of each ECG lead's two slopes, the smoother one."""
    return slopes[[kind == "ecg" for kind in kinds]][1::2]
