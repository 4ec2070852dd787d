"""A channel as a sum of one waveform for each beat, at times between the samples."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from scipy import linalg, ndimage

from jaxfill.methods.beats.smoothing import Series

Beats = Float[np.ndarray, " beat"]

_EXTENT = {"ecg": (-0.48, 0.72), "ppg": (-0.35, 1.05)}  # periods around the beat
_MOST_KNOTS = {"ecg": 260, "ppg": 50}
_TEACHERS = 60  # beats
_BEND = (1, -2, 1)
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
        coarse = np.convolve(self.values, np.full(every | 1, 1 / (every | 1)))[every // 2 :]
        width = doubt / step / every
        margin = int(4 * width + 0.5)
        bell = np.exp(-0.5 * (np.arange(-margin, margin + 1) / width) ** 2)
        values = np.convolve(coarse[: len(self.values) : every], bell / bell.sum())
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
    weights = weights * _teaching(weights, beats)
    counted = np.r_[0, np.cumsum(weights > 0)]
    reached = counted[(beats[:, None] + [low - 1, high + 1]).astype(int).clip(0, len(signal))]
    pairs = Pairs.of(beats[reached[:, 1] > reached[:, 0]], low, high, len(signal))
    used = weights[pairs.sample] > 0
    pairs = Pairs(counted[pairs.sample[used]], pairs.offset[used])
    known, weights = signal[weights > 0], weights[weights > 0]
    fine = np.linspace(low, high, _FINE * count + 1)
    if len(pairs.sample) < 4:
        return Waveform(fine, 0 * fine)
    basis = scipy.interpolate.BSpline.design_matrix(
        pairs.offset.clip(low, high - 1e-9), knots, 3, extrapolate=True
    )
    entries = basis.data, (pairs.sample.repeat(4), basis.indices)
    design = scipy.sparse.csr_array(entries, (len(known), count + 3))
    weighted = design.copy()
    weighted.data *= weights.repeat(np.diff(design.indptr))
    gram, moments = (weighted.T @ design).toarray(), known @ weighted

    size = float(np.average(known**2, weights=weights)) + 1e-30
    # Where neighbours overlap, only their sum is seen. Fading ends settle who gets what.
    place = np.linspace(0, 1, count + 3)
    fading = size * 4 * (np.minimum(place, 1 - place) / 0.2).clip(0.01, 1) ** 3
    bending, noise = np.full(count + 1, 0.05 * size), 0.05 * size
    total, squares, bends = weights.sum(), weights @ known**2, np.arange(count + 1)
    for _ in range(4):
        precision = gram / noise + np.diag(1 / fading)
        for (row, one), (column, other) in itertools.product(enumerate(_BEND), repeat=2):
            precision[bends + row, bends + column] += one * other / bending
        root = linalg.lapack.dtrtri(np.linalg.cholesky(precision), lower=1)[0]
        inverse = root.T @ root
        coefficients = inverse @ moments / noise
        freedom = max(total - np.vdot(inverse, gram) / noise, 0.2 * total)
        misfit = squares - coefficients @ (2 * moments - gram @ coefficients)
        noise = max(float(misfit), 0.0) / freedom + 1e-5 * size
        own, beside, apart = (inverse.diagonal(lag) for lag in range(3))
        doubt = own[:-2] + 4 * own[1:-1] + own[2:] - 4 * (beside[:-1] + beside[1:]) + 2 * apart
        bending = (
            ndimage.gaussian_filter1d(np.diff(coefficients, 2) ** 2 + 0.3 * doubt, 2.0)
            + 1e-6 * size
        )
    return Waveform(fine, scipy.interpolate.BSpline(knots, coefficients, 3)(fine))


def _teaching(weights: Series, beats: Beats) -> Series | float:
    """A factor on the weights that leaves an even sample of the beats, since more teach little."""
    every = int(np.count_nonzero(weights) / len(weights) * len(beats) / _TEACHERS)
    if every < 2:
        return 1.0
    # In runs of three, so that every second beat of a bigeminy is not all that is left.
    return np.where(nearest_beat(beats, len(weights)) // 3 % every == 0, float(every), 0.0)


def render(
    waveform: Waveform,
    beats: Beats,
    gains: Beats,
    length: int,
    doubts: Beats | None = None,
    power: int = 1,
) -> Series:
    """The sum of the beats, each blurred by its doubt and raised to `power`."""
    # Doubts within a few percent of each other share a blur, and small ones need none.
    sharp = (waveform.offsets[1] - waveform.offsets[0]) / 2
    blurs = np.exp(np.round(12 * np.log((0 * beats if doubts is None else doubts) + 1e-9)) / 12)
    blurs[blurs < sharp] = 0
    samples, values = [np.zeros(0, int)], [np.zeros(0)]
    for blur in np.unique(blurs).tolist():
        own, times = waveform.blurred(blur), beats[blurs == blur, None]
        at = (times + own.offsets[0]).astype(int) + np.arange(
            int(own.offsets[-1] - own.offsets[0]) + 2
        )
        samples.append(at.ravel())
        values.append((gains[blurs == blur, None] * own.at(at - times)).ravel() ** power)
    places = np.concatenate(samples).clip(-1, length) + 1
    return np.bincount(places, np.concatenate(values), length + 2)[1:-1]


def nearest_beat(beats: Beats, length: int, after_share: float = 0.6) -> np.ndarray:
    """For each sample, the beat that it mainly belongs to."""
    borders = np.floor(beats[:-1] + after_share * np.diff(beats)).clip(-1, length - 1).astype(int)
    counts = np.diff(np.sort(borders), prepend=-1, append=length - 1)
    return np.repeat(np.arange(len(beats)), counts)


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
