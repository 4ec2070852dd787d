"""What a stretch that stands out looks like. The brain gives rhythms and brief transients."""

import numpy as np
import scipy
from jaxtyping import Float
from scipy import fft, ndimage

Wave = Float[np.ndarray, " sample"]

_FRAME_SECONDS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
_CYCLES = 4.0  # in a frame, at least
_SLOWEST = 0.9  # Hz
_TUG_SECONDS = 0.7
_RHYTHMIC = 0.7
_BRIEF_SECONDS = 0.62  # a spike with its slow wave
_SHARP_SECONDS = 0.15
_SPIKE_SECONDS = 0.05  # at half its height
_ONE_SIDED = 2.2  # a skewness
_MOST_SWINGS = 0.11  # of the energy, below about 1 Hz


def is_rhythmic(wave: Wave, sfreq: float) -> bool:
    return _periodicity(wave, sfreq) > _RHYTHMIC


def _periodicity(wave: Wave, sfreq: float) -> float:
    """The peak of the autocorrelation, in frames so short that a discharge may slow down."""
    best = 0.0
    for size in {min(round(seconds * sfreq), len(wave)) for seconds in _FRAME_SECONDS}:
        longest = int(min(size / _CYCLES, sfreq / _SLOWEST)) + 1
        if size < 24:
            continue
        starts = np.linspace(0, len(wave) - size, min(2 * len(wave) // size - 1, 40)).astype(int)
        frames = wave[starts[:, None] + np.arange(size)]
        frames = frames - frames.mean(axis=1, keepdims=True)
        # Padding the spectrum gives lags in half samples, which a fast rhythm needs.
        padded = fft.next_fast_len(size + longest + 1, real=True)
        products = 2 * fft.irfft(np.abs(fft.rfft(frames, padded)) ** 2, 2 * padded)
        lags = np.arange(2 * longest + 1) // 2
        sums = np.cumsum(frames**2, axis=1)
        early, late = sums[:, size - 1 - lags], sums[:, -1:] - np.c_[0 * starts, sums][:, lags]
        correlation = products[:, : len(lags)] / np.sqrt(early * late).clip(1e-300)
        # Steps and sways tug an electrode about once a second, but not in smooth waves.
        trough = np.where(lags < _TUG_SECONDS * sfreq, 0, -0.6)
        has_turned = np.minimum.accumulate(correlation, axis=1) < trough
        peaks = np.where(has_turned, correlation, 0).max(axis=1).clip(max=1)
        best = max(best, float(peaks @ sums[:, -1] / max(sums[:, -1].sum(), 1e-300)))
    return best


def is_transient(wave: Wave, sfreq: float, background: float = 0.0) -> bool:
    """One brief wave, or a train of spikes or sharp waves.

    A tugged electrode gives peaks of one sign too, but they are broad and ride on slow swings.
    """
    energy = np.cumsum((wave**2 - min(2 * background, 0.2 * np.abs(wave).max()) ** 2).clip(0))
    first, last = np.searchsorted(energy, np.array([0.025, 0.975]) * energy[-1])
    if last - first < _BRIEF_SECONDS * sfreq:
        return True
    rest = ndimage.median_filter(wave, round(_SHARP_SECONDS * sfreq) | 1, mode="nearest")
    sharp = wave - rest
    standard = sharp / max(sharp.std(), 1e-300)
    skew = standard**2 @ standard / len(wave)
    if abs(skew) < _ONE_SIDED:
        return False
    swings = ndimage.uniform_filter1d(wave, round(0.3 * sfreq) | 1, mode="constant")
    swings = ndimage.uniform_filter1d(swings, round(0.3 * sfreq) | 1, mode="constant")
    if swings.var() < _MOST_SWINGS * wave.var():
        return True
    upright, height, around = np.sign(skew) * wave, np.abs(sharp).max(), round(0.4 * sfreq)
    peaks = scipy.signal.find_peaks(upright, prominence=0.5 * height, width=0, wlen=around)[1]
    is_narrow = len(peaks["widths"]) and np.median(peaks["widths"]) < _SPIKE_SECONDS * sfreq
    return bool(is_narrow and height > 1.3 * np.abs(rest).max())


def is_pop(wave: Wave, sfreq: float) -> bool:
    """Its highest peak comes at once and fades slowly, as a step does behind a high-pass filter."""
    peak = int(np.abs(wave).argmax())
    low = np.flatnonzero(wave / wave[peak] < 0.3)
    before, after = low[low < peak], low[low > peak]
    if not (len(before) and len(after)):
        return False
    rise, fall = (peak - before[-1]) / sfreq, (after[0] - peak) / sfreq
    return bool(rise < 0.035 and fall > max(0.09, 5 * rise))


def share_below(wave: Wave, sfreq: float, hertz: float) -> float:
    """Of the energy."""
    power = np.abs(fft.rfft((wave - wave.mean()) * np.hanning(len(wave) + 2)[1:-1] ** 0.5)) ** 2
    return float(power[fft.rfftfreq(len(wave), 1 / sfreq) < hertz].sum() / max(power.sum(), 1e-300))


def is_white(wave: Wave) -> bool:
    """As the noise of an open input is: its autocorrelation at one sample is near zero."""
    wave = wave - wave.mean()
    return bool(abs(wave[1:] @ wave[:-1]) < 0.25 * (wave @ wave))
