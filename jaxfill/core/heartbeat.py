"""Tell an ECG or a pulse that has no label from EEG.

A heart's signal is one wave over and over: a brief spike, or a pulse. Rhythms of the brain are too
like a sine wave, blinks are rare and unsteady, and discharges are less alike.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxfill.core import spans
from jaxfill.core.recording import Recording

_SECONDS, _LEAST_SECONDS = 20.0, 5.0
_RATES = (20.0, 5000.0)  # Hz, at which hearts are recorded
_WORKING_RATE = 100.0
_SMOOTHING_SECONDS = 0.015  # removes the mains
_INTERVALS = (0.3, 2.0)  # seconds between beats
_QRS_SECONDS = 0.075  # between its steepest slopes, at most
_KURTOSIS = (1.8, 5.0)  # of a pulse's slope; a sine wave's is 1.5, and that of blinks is far higher
_STEADY = 0.12  # the usual change from one interval to the next, as a share
# The median beat's correlation with the usual one: for a channel alone, and for half of all.
_ALIKE, _ALIKE_TOGETHER = 0.97, 0.93


def among(recording: Recording, picks: Sequence[int]) -> list[int]:
    """Those of the channels that beat. If half of them do, the others are noisy leads."""
    found = []
    for sfreq in {recording.channels[pick].sfreq for pick in picks}:
        alike = [pick for pick in picks if recording.channels[pick].sfreq == sfreq]
        length = recording.channels[alike[0]].n_samples
        if not _RATES[0] <= sfreq <= _RATES[1] or length < _LEAST_SECONDS * sfreq:
            continue
        start = max(length - round(_SECONDS * sfreq), 0) // 2
        signal = recording.source.read(alike, start, length - start)
        for row, pick in zip(signal, alike, strict=True):
            marked = recording.marked.get(pick, spans.as_spans())
            row[spans.to_mask(marked, start, length - start) | ~(np.abs(row) < 1e100)] = np.nan
        scores = np.array([likeness(row, sfreq) for row in signal])
        are_all = 0 < np.sum(scores > _ALIKE_TOGETHER) >= np.sum(scores < _ALIKE_TOGETHER)
        found += alike if are_all else [alike[row] for row in np.flatnonzero(scores > _ALIKE)]
    return found


def likeness(samples: Float[np.ndarray, " time"], sfreq: float) -> float:
    """How alike the beats are; 0 if there are none, and NaN if there is too little to tell."""
    steps = np.diff(samples)
    steps = steps[np.isfinite(steps)]
    if len(steps) < 0.9 * _LEAST_SECONDS * sfreq or not steps.any():
        return np.nan
    stride = max(int(sfreq / _WORKING_RATE), 1)
    slope = ndimage.gaussian_filter1d(steps, _SMOOTHING_SECONDS * sfreq)[::stride]
    slope, rate = (slope - np.median(slope)) / np.abs(steps).max(), sfreq / stride
    low, high = np.quantile(slope, [0.02, 0.98])
    slope, height = (slope, high) if high > -low else (-slope, -low)
    reach = round(_INTERVALS[0] * rate)
    is_top = (slope == ndimage.maximum_filter1d(slope, 2 * reach - 1)) & (slope > 0.6 * height)
    beats = np.flatnonzero(is_top[reach:-reach]) + reach
    intervals = np.diff(beats, prepend=0, append=len(slope)) / rate
    if len(beats) < 4 or np.sum(intervals[intervals > _INTERVALS[1]]) > intervals.sum() / 4:
        return 0.0
    waves = slope[beats[:, None] + np.arange(-reach // 2, reach)]
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    usual = np.median(waves, axis=0)
    rise, fall = usual.argmax(), usual.argmin()
    away = np.abs(np.arange(len(usual)) - (rise + fall) / 2) > _QRS_SECONDS * rate
    is_qrs = abs(rise - fall) <= _QRS_SECONDS * rate and usual[away].std() < usual[rise] / 5
    is_steady = np.median(np.abs(np.diff(np.log(intervals[1:-1])))) < _STEADY
    kurtosis = np.mean(slope**4) / np.mean(slope**2) ** 2
    is_pulse = kurtosis > _KURTOSIS[0] and (is_steady or kurtosis < _KURTOSIS[1])
    return float(np.median(waves @ usual) / np.linalg.norm(usual)) if is_qrs or is_pulse else 0.0
