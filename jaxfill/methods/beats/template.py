"""A channel as a sum of one waveform for each beat, at times between the samples."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from scipy import linalg, ndimage

from jaxfill.methods.beats.smoothing import Series

Beats = Float[np.ndarray, " beat"]

_EXTENT = {"ecg": (-0.48, 0.72), "ppg": (-0.35, 1.05)}  # periods around the beat
_MOST_KNOTS = {"ecg": 260, "ppg": 50}
_FINE = 4  # points of the waveform for each knot


class Waveform(NamedTuple):
    offsets: Float[np.ndarray, " point"]  # samples from the beat, evenly spaced
    values: Float[np.ndarray, " point"]

    def at(self, offsets: np.ndarray) -> np.ndarray:
        return np.interp(offsets, self.offsets, self.values, left=0, right=0)

    def derivative(self) -> "Waveform":
        return Waveform(self.offsets, np.gradient(self.values, self.offsets))

    def squared(self) -> "Waveform":
        return Waveform(self.offsets, self.values**2)

    def blurred(self, doubt: float) -> "Waveform":
        """The mean over a normal error of the beat's time."""
        step = self.offsets[1] - self.offsets[0]
        if doubt < step / 2:
            return self
        # A wide blur needs no fine grid.
        every = max(int(doubt / step / 3), 1)
        coarse = ndimage.uniform_filter1d(self.values, every | 1, mode="constant")[::every]
        margin = int(4 * doubt / step / every) + 1
        values = ndimage.gaussian_filter1d(
            np.pad(coarse, margin), doubt / step / every, mode="constant"
        )
        return Waveform(self.offsets[0] + step * every * (np.arange(len(values)) - margin), values)


class Pairs(NamedTuple):
    """Each sample with each beat whose waveform reaches it."""

    sample: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, beats: Beats, low: float, high: float, length: int) -> "Pairs":
        samples = np.ceil(beats + low).astype(int)[:, None] + np.arange(int(high - low) + 1)
        offsets = samples - beats[:, None]
        inside = (samples >= 0) & (samples < length) & (offsets < high)
        return cls(samples[inside], offsets[inside])


def fit(signal: Series, weights: Series, beats: Beats, period: float, kind: str) -> Waveform:
    """Weighted least squares on a spline, which may bend sharply only where the data insist."""
    low, high = (period * share for share in _EXTENT[kind])
    count = int(np.clip(1.5 * (high - low), 8, _MOST_KNOTS[kind]))
    step = (high - low) / count
    knots = low + step * np.arange(-3, count + 4)
    weights = np.where(np.isnan(signal), 0.0, weights)
    pairs = Pairs.of(beats, low, high, len(signal))
    pairs = Pairs(*(each[weights[pairs.sample] > 0] for each in pairs))
    fine = np.linspace(low, high, _FINE * count + 1)
    if len(pairs.sample) < 4:
        return Waveform(fine, 0 * fine)
    basis = scipy.interpolate.BSpline.design_matrix(
        pairs.offset.clip(low, high - 1e-9), knots, 3, extrapolate=True
    )
    adding = scipy.sparse.csr_array(
        (np.ones(len(pairs.sample)), (pairs.sample, np.arange(len(pairs.sample)))),
        (len(signal), len(pairs.sample)),
    )
    design, known = adding @ basis, np.nan_to_num(signal)
    weighted = design.multiply(weights[:, None]).T.tocsr()
    gram, moments = (weighted @ design).toarray(), weighted @ known

    size = float(np.average(known**2, weights=weights)) + 1e-30
    # Where neighbours overlap, only their sum is seen. Fading ends settle who gets what.
    place = np.linspace(0, 1, count + 3)
    fading = size * 4 * (np.minimum(place, 1 - place) / 0.2).clip(0.01, 1) ** 3
    bends = np.diff(np.eye(count + 3), 2, axis=0)
    bending, noise = np.full(count + 1, 0.05 * size), 0.05 * size
    for _ in range(4):
        prior = np.diag(1 / fading) + bends.T @ (bends / bending[:, None])
        inverse = linalg.inv(gram / noise + prior, assume_a="pos")
        coefficients = inverse @ moments / noise
        freedom = max(weights.sum() - np.sum(inverse * gram) / noise, 0.2 * weights.sum())
        noise = float(weights @ (known - design @ coefficients) ** 2) / freedom + 1e-5 * size
        doubt = np.sum(bends @ inverse * bends, axis=1)
        bending = (
            ndimage.gaussian_filter1d((bends @ coefficients) ** 2 + 0.3 * doubt, 2.0) + 1e-6 * size
        )
    return Waveform(fine, scipy.interpolate.BSpline(knots, coefficients, 3)(fine))


def render(
    waveform: Waveform,
    beats: Beats,
    gains: Beats,
    length: int,
    doubts: Beats | None = None,
    power: int = 1,
) -> Series:
    """The sum of the beats, each blurred by its doubt and raised to `power`."""
    signal = np.zeros(length)
    # Doubts within a few percent of each other share a blur.
    grades = np.round(12 * np.log((0 * beats if doubts is None else doubts) + 1e-9)).tolist()
    blurs = {grade: waveform.blurred(np.exp(grade / 12)) for grade in set(grades)}
    for beat, gain, grade in zip(beats.tolist(), gains.tolist(), grades, strict=True):
        own = blurs[grade]
        start, stop = (
            max(int(beat + own.offsets[0]), 0),
            min(int(beat + own.offsets[-1]) + 1, length),
        )
        if start < stop:
            signal[start:stop] += (gain * own.at(np.arange(start, stop) - beat)) ** power
    return signal


def nearest_beat(beats: Beats, length: int, after_share: float = 0.6) -> np.ndarray:
    """For each sample, the beat that it mainly belongs to."""
    return np.searchsorted(beats[:-1] + after_share * np.diff(beats), np.arange(length))


def render_chances(waveform: Waveform, instants: Beats, chances: Beats, length: int) -> Series:
    """The mean signal, from the chance of a beat at each of evenly spaced instants."""
    step = instants[1] - instants[0]
    parts = max(round(step / (waveform.offsets[1] - waveform.offsets[0]) / _FINE), 1)
    spaced = np.zeros(len(chances) * parts)
    spaced[::parts] = chances
    blurred = waveform.blurred(step / 3)
    offsets = np.arange(blurred.offsets[0], blurred.offsets[-1], step / parts)
    mixed = scipy.signal.fftconvolve(spaced, blurred.at(offsets))
    return np.interp(
        np.arange(length), instants[0] + offsets[0] + step / parts * np.arange(len(mixed)), mixed
    )
