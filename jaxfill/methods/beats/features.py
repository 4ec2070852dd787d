"""What beats are recognised by, at 100 Hz: the signal's slopes, and an envelope of those.

Slopes need no estimate of the baseline, which would be biased beside a gap.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfill.methods.beats.smoothing import Series, local_slope, smooth
from jaxfill.numerics.resampling import rate_ratio, resample
from jaxfill.numerics.signals import Signal

SFREQ = 100.0  # Hz; beats are found and timed at this rate
THRESHOLD = 0.45  # of the envelope; a higher peak is likelier a beat than not

# All of these are empirical. The QRS shows best in a sharp slope, and P and T in a smooth one.
_SLOPE_STDS = {"ecg": (0.7, 3.0), "ppg": (2.0,), "abp": (1.2,)}  # samples
_SLOPE_QUANTILE = 0.99  # larger slopes are clipped when their scale is measured
_ENVELOPE_STD = 2.0  # samples
_ENVELOPE_QUANTILE, _MAX_ENVELOPE = 0.975, 1.2  # the first is scaled to one
_STRETCH = 200  # samples; long enough to hold a beat
_MAX_SCALE_OVER_PEAK = 1.2  # the envelope's scale, over the typical peak of a stretch
_SKEW_CLIP = 4.0  # stds; keeps an artifact from deciding a pulse's polarity
_MAX_CHANNELS = 3
_OVERLAP_WEIGHT = 0.01  # of an instant that a chosen channel covers already

Slopes = Float[np.ndarray, "feature time"]  # in units of their std; NaN where missing
Indices = Int[np.ndarray, " beat"]  # samples at 100 Hz


def form(kind: str) -> str:
    """Arterial pressure is a pulse wave, and is treated as a PPG is."""
    return "ppg" if kind == "abp" else kind


def extract(
    signal: Signal, sfreq: float, kind: str
) -> tuple[Float[np.ndarray, "feature tick"], Float[np.ndarray, " tick"]] | None:
    """The slopes of a few channels, and one envelope. None if no channel has a second of them."""
    rows = _widest_cover(np.isfinite(signal))
    if not rows:
        return None
    slopes = [_slopes(row, kind) for row in resample(signal[rows], rate_ratio(sfreq, SFREQ))]
    slopes = [each for each in slopes if np.isfinite(each).sum(axis=1).min() > SFREQ]
    if not slopes:
        return None
    return np.concatenate(slopes), envelope(np.array([each[0] for each in slopes]), kind)


def _widest_cover(observed: Bool[np.ndarray, "channel time"]) -> list[int]:
    """A greedy choice of channels that together observe as much of the time as they can."""
    rows: list[int] = []
    for _ in range(min(_MAX_CHANNELS, observed.any(axis=1).sum())):
        gain = observed @ np.where(observed[rows].any(axis=0), _OVERLAP_WEIGHT, 1)
        gain[rows] = -1
        rows.append(int(gain.argmax()))
    return rows


def _slopes(signal: Series, kind: str) -> Slopes:
    rows = []
    for std in _SLOPE_STDS[kind]:
        if std < 1:  # too narrow for a regression
            slope = np.diff(signal, prepend=np.nan)
            slope = np.where(np.isnan(slope), np.nan, smooth(slope, std))
        else:
            slope = np.where(np.isnan(signal), np.nan, local_slope(signal, std))
        limit = np.nanquantile(np.abs(slope), _SLOPE_QUANTILE) if np.isfinite(slope).any() else 0.0
        scale = np.sqrt(np.nanmean(slope.clip(-limit, limit) ** 2)) if limit else np.nan
        rows.append(slope / scale)
    return np.array(rows)


def envelope(slopes: Slopes, kind: str) -> Series:
    """Near one at a QRS complex, or at a pulse's steeper flank whichever its sign."""
    if kind == "ecg":
        count = np.isfinite(slopes).sum(axis=0)
        power = np.nansum(slopes**2, axis=0) / np.where(count > 0, count, np.nan)
        heights = np.where(count > 0, np.sqrt(smooth(power, _ENVELOPE_STD).clip(0)), np.nan)
    else:
        skew = np.nanmean(slopes[0].clip(-_SKEW_CLIP, _SKEW_CLIP) ** 3)
        heights = (slopes[0] * np.sign(skew)).clip(0)
    scale = np.nanquantile(heights, _ENVELOPE_QUANTILE)
    # Bursts of noise may reach that quantile. The highest point of most stretches is a beat.
    peaks = np.fmax.reduceat(heights, np.arange(0, len(heights), _STRETCH))
    scale = min(scale, _MAX_SCALE_OVER_PEAK * np.nanquantile(peaks, 0.6) or scale)
    return (heights / (scale or 1.0)).clip(max=_MAX_ENVELOPE)


def at(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """`values[..., times]`, with NaN beyond the ends."""
    edge = np.full((*values.shape[:-1], 1), np.nan)
    return np.concatenate([edge, values, edge], axis=-1).take(times + 1, axis=-1, mode="clip")


def sampled(values: Series, times: np.ndarray) -> np.ndarray:
    """The same for one row, between its samples."""
    return np.asarray(np.interp(times, np.arange(len(values)), values, left=np.nan, right=np.nan))
