"""PulseImpute's test of ECG at 100 Hz: a steady rhythm has evenly spaced harmonics."""

import numpy as np
from jaxtyping import Float, Int
from scipy import signal as dsp

Series = Float[np.ndarray, " time"]

_SFREQ = 100
_TEN_HZ = 103  # bins
_LEAST_BEATS = 126


def fault(ecg: Series) -> str | None:
    frequency, power = dsp.welch(ecg, _SFREQ, nperseg=1024, noverlap=0, detrend="linear")
    power = power[frequency < 20]
    if found := spectrum_fault(power / power.max()):
        return found
    return "too few beats" if len(pan_tompkins(ecg)) < _LEAST_BEATS else None


def spectrum_fault(power: Float[np.ndarray, " bin"]) -> str | None:
    peaks, finer = (dsp.find_peaks(power, prominence=0.03, distance=bins)[0] for bins in (9, 3))
    if len(peaks) < 2 or peaks[-1] <= _TEN_HZ:
        return "no harmonic above 10 Hz"
    unevenness = np.diff(peaks).std()
    if unevenness < 1:
        return None
    if unevenness >= 5:
        return "uneven harmonics"
    new = np.setxor1d(peaks, finer)
    if len(new) <= len(peaks) / 2:
        return None
    nearest = peaks[np.abs(new[:, None] - peaks).argmin(axis=1)]
    is_minor = np.abs(power[new] - power[nearest]).mean() > 0.25
    return None if is_minor else "strong peaks between the harmonics"


def pan_tompkins(ecg: Series) -> Int[np.ndarray, " beat"]:
    """Peaks of the slope's energy between 5 and 15 Hz, above a threshold that adapts."""
    band = dsp.sosfiltfilt(dsp.butter(2, (5, 15), "bandpass", fs=_SFREQ, output="sos"), ecg)
    energy = np.convolve(np.gradient(band) ** 2, np.ones(round(0.15 * _SFREQ)), "same")
    beats = []
    beat_level, noise_level = energy[: 2 * _SFREQ].max() / 3, energy[: 2 * _SFREQ].mean() / 2
    for peak in dsp.find_peaks(energy, distance=0.25 * _SFREQ)[0]:
        if energy[peak] > noise_level + (beat_level - noise_level) / 4:
            beats.append(peak)
            beat_level += (energy[peak] - beat_level) / 8
        else:
            noise_level += (energy[peak] - noise_level) / 8
    return np.array(beats, int)
