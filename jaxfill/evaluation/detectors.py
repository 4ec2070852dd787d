"""The beat detectors by which the PulseImpute papers score a fill. Neither corrects its delay."""

import numpy as np
import pywt
from jaxtyping import Float, Int
from scipy import signal as dsp

Series = Float[np.ndarray, " time"]
Beats = Int[np.ndarray, " beat"]


def pulse_peaks(ppg: Series, sfreq: float) -> Beats:
    """Of a PPG that is scaled into [-1, 1]."""
    return dsp.find_peaks(ppg, prominence=0.1, threshold=1e-10)[0]


def wavelet(ecg: Series, sfreq: float) -> Beats:
    """Kalidas and Tamil (2017): the energy of a wavelet's detail, under an adaptive threshold."""
    detail = pywt.swt(np.pad(ecg, (0, -len(ecg) % 8), "edge"), "db3", level=3)[0][1]
    band = dsp.butter(3, (0.01, 10), "bandpass", fs=sfreq, output="sos")
    energy = dsp.sosfilt(band, detail**2)[: len(ecg)]
    peaks = dsp.argrelmax(energy)[0]
    beats, beat_level, noise_level, threshold = [0], 0.0, 0.0, 0.0
    for peak in peaks.tolist():
        if energy[peak] > threshold and peak - beats[-1] > 0.3 * sfreq:
            if len(beats) > 8 and peak - beats[-1] > 1.66 * (beats[-1] - beats[-9]) / 8:
                between = peaks[(peaks > beats[-1] + 0.25 * sfreq) & (peaks < peak - 0.25 * sfreq)]
                if len(between) and energy[between].max() > threshold / 2:
                    beats.append(between[energy[between].argmax()])
            beats.append(peak)
            beat_level += (energy[peak] - beat_level) / 8
        else:
            noise_level += (energy[peak] - noise_level) / 8
        threshold = noise_level + (beat_level - noise_level) / 4
    return np.array(beats[1:], int)


def christov(ecg: Series, sfreq: float) -> Beats:
    """Christov (2004): the slope, over a sum of thresholds for steepness, noise and expectancy."""

    def samples(seconds: float) -> int:
        return max(round(seconds * sfreq), 1)

    def averaged(values: Series, seconds: float) -> Series:
        return dsp.lfilter(np.ones(samples(seconds)), samples(seconds), values)

    smooth = averaged(averaged(ecg - ecg[0], 0.02), 0.028)
    slope = averaged(np.abs(np.gradient(smooth)), 0.04)
    # The noise threshold integrates how the slope's crest has changed over 0.35 s.
    crest = np.max(
        [np.r_[np.zeros(lag), slope][: len(slope)] for lag in range(samples(0.05))], axis=0
    )
    earlier = np.r_[np.zeros(samples(0.3)), crest][: len(crest)]
    noise = np.cumsum(crest - earlier) / (0.6 * sfreq)
    levels, rest = [0.6 * slope[: samples(5)].max()] * 5, samples(0.2)
    beats: list[int] = []
    start = 0
    while start < len(slope):
        time = np.arange(start, min(start + samples(3), len(slope)))
        since = (time - beats[-1]) / sfreq if beats else np.zeros(len(time))
        fall = 0.4 * np.mean(levels)
        threshold = np.mean(levels) - fall * (since - 0.2).clip(0, 1) + noise[time]
        if len(beats) > 1:
            usual = np.diff(beats[-6:]).mean() / sfreq
            threshold -= fall / 1.4 * (since.clip(max=usual) - 2 * usual / 3).clip(0)
        above = time[slope[time] > threshold]
        start = time[-1] + 1
        if len(above):
            beats.append(above[0])
            level = 0.6 * slope[above[0] : above[0] + rest].max()
            levels = [*levels[1:], 1.1 * levels[-1] if level > 1.5 * levels[-1] else level]
            start = above[0] + rest
    return np.array(beats, int)
