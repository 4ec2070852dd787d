"""A filter bank, to measure covariances and to mix channels band by band.

Band 0 is the slow drift. Then come what lies below 1 Hz, the octaves above it, and last the narrow
lines of the mains. The gains of all bands after the drift sum to one at every frequency.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from array_api_compat import is_lazy_array
from jaxtyping import Float
from scipy import ndimage

from jaxfill.core.late import ArrayLike
from jaxfill.methods.gaussian.hum import LOWEST_HZ
from jaxfill.methods.gaussian.spectral import SpectralModel
from jaxfill.methods.gaussian.spectrum_fit import gram, real_spectra
from jaxfill.methods.gaussian.windows import Instants, Windows, coarsen, end_taper
from jaxfill.numerics import drift, fourier
from jaxfill.numerics.arrays import AnyArray
from jaxfill.numerics.drift import KNOT_SECONDS, Samples
from jaxfill.numerics.pytrees import pytree, static

_MOST_OCTAVES = 8
# Soft edges keep the filters short, so that they end within a window's margin.
_EDGE_OCTAVES = 0.5
_LINE_PROMINENCE = 5.0  # a line's power over the median around it
_LINE_SURROUNDINGS_HZ = 3.0  # on each side
_LINE_BINS, _LINE_EDGE_BINS = 9, 5
_DRIFT_HZ = 50.0  # The covariance of the drift needs no higher rate.
_VALUES_AT_ONCE = 1 << 19  # Many small products would keep other threads waiting for the GIL.

Weights = Float[AnyArray, "band out channel"]


@pytree("gaussian.bands")
class Bands:
    sfreq: float = static()
    gains: Float[AnyArray, "filter frequency"]  # of the bands after the drift
    power: Float[AnyArray, " frequency"]  # a typical channel's spectrum, given all the others

    @property
    def windows(self) -> Windows:
        return Windows(2 * (self.gains.shape[1] - 1), self.sfreq)


def suited_to(model: SpectralModel) -> Bands:
    spectrum, frequencies = model.spectrum, model.windows.frequencies
    power = np.median(np.asarray(spectrum.partial_power, float)[: len(model.trend.mean)], axis=0)
    octaves = int(np.clip(np.log2(frequencies[-1] / 1.5), 0, _MOST_OCTAVES - 1)) + 1
    past_edge = np.log2(frequencies.clip(1e-3)) - np.arange(octaves)[:, None]
    high_pass = np.clip(past_edge / _EDGE_OCTAVES + 0.5, 0, 1)
    gains = -np.diff(high_pass, axis=0, prepend=1.0, append=0.0)

    total = np.sum(np.asarray(spectrum.whitening, float) ** -2, axis=0)
    around = ndimage.median_filter(total, 2 * round(_LINE_SURROUNDINGS_HZ / frequencies[1]) + 1)
    peaks = (total > _LINE_PROMINENCE * around) & (frequencies > LOWEST_HZ)
    peaks[np.searchsorted(frequencies, model.trend.hum_hz)] = True
    lines = ndimage.maximum_filter1d(peaks.astype(float), _LINE_BINS)
    lines = ndimage.uniform_filter1d(lines, _LINE_EDGE_BINS).clip(0, 1)
    gains = np.vstack([gains * (1 - lines), lines]).astype(np.float32)
    return Bands(model.trend.sfreq, gains, power)


def covariances(
    bands: Bands, signals: Sequence[np.ndarray], weights: Sequence[np.ndarray]
) -> tuple[Float[np.ndarray, "band channel channel"], Float[np.ndarray, " band"]]:
    """Each band's covariance, and the number of independent samples behind it."""
    channels, passed = len(signals[0]), _pass_bands(bands.gains)
    step = max(round(bands.sfreq / _DRIFT_HZ), 1)
    sums, samples, drifts = np.zeros((len(passed), channels, channels)), 0.0, []
    for signal, weight in zip(signals, weights, strict=True):
        knots, length = drift.fit_knots(signal, bands.sfreq), signal.shape[1]
        detrended = drift.subtract(signal, knots, 1.0, np.dtype(np.float32))
        stack, own = bands.windows.tapered([detrended], [weight])
        spectra, samples = real_spectra(stack), samples + own
        for total, gain, at in zip(sums, bands.gains, passed, strict=True):
            total += gram(spectra[:, at], gain[at] ** 0.5) / (len(gain) - 1)
        drifts.append(drift.evaluate(knots, -(-length // step)))
    slow = np.concatenate(drifts, axis=1)
    slow -= slow.mean(axis=1, keepdims=True)
    counts = samples * np.r_[1 / (KNOT_SECONDS * bands.sfreq), bands.gains.mean(axis=1)]
    return np.concatenate([[slow @ slow.T / slow.shape[1]], sums / samples]), counts


def mix(
    bands: Bands,
    weights: Weights,
    signal: Samples,
    unit: Float[ArrayLike, ""],
    wanted: Instants | None = None,
) -> Float[AnyArray, "*epoch out time"]:
    """Applies each band's weights to that band of a signal, whose size is about `unit`."""
    knots = drift.fit_knots(signal, bands.sfreq)
    detrended = drift.subtract(signal, knots, unit, bands.gains.dtype)
    mixed = _filter(bands, weights[1:], bands.gains, detrended, wanted).astype(signal.dtype)
    return drift.evaluate(weights[0] @ knots, signal.shape[-1]) + unit * mixed


def colour(
    bands: Bands, roots: Weights, noise: Samples, wanted: Instants | None
) -> Float[AnyArray, "*epoch out time"]:
    """Turns white noise into noise with the covariance `root @ root.T` in each band."""
    band_power = (bands.gains * bands.power).mean(axis=1, keepdims=True)
    gains = bands.gains * (bands.power / band_power.clip(1e-30)) ** 0.5
    return _filter(bands, roots[1:], gains.astype(noise.dtype), noise, wanted)


def _filter(
    bands: Bands, weights: Weights, gains: AnyArray, signal: Samples, wanted: Instants | None
) -> Float[AnyArray, "*epoch out time"]:
    windows = bands.windows.shortened_to(signal.shape[-1])
    gains = fourier.for_parts(coarsen(gains, windows.size))
    passed = None if is_lazy_array(signal) else _pass_bands(gains)
    function = partial(_mix_windows, weights.astype(signal.dtype), gains, passed)
    return windows.apply(function, [signal], wanted, values_at_once=_VALUES_AT_ONCE)


def _mix_windows(
    weights: Float[AnyArray, "filter out channel"],
    gains: Float[AnyArray, "filter part"],
    passed: Sequence[slice] | None,
    windows: Float[AnyArray, "*window channel time"],
) -> Float[AnyArray, "*window out time"]:
    """On the host, each filter works only within what it has `passed`."""
    taper = end_taper(windows.shape[-1]).astype(windows.dtype)
    if passed is None:
        spectra = fourier.transform(windows * taper)[..., None, :, :]
        return fourier.inverse(((weights @ spectra) * gains[:, None]).sum(axis=-3))
    windows *= taper  # They are a copy.
    spectra = fourier.transform(windows)
    mixed = np.zeros((*spectra.shape[:-2], weights.shape[1], spectra.shape[-1]), spectra.dtype)
    for weight, gain, at in zip(weights, gains, passed, strict=True):
        mixed[..., at] += (weight @ spectra[..., at]) * gain[at]
    return fourier.inverse(mixed)


def _pass_bands(gains: Float[np.ndarray, "filter frequency"]) -> list[slice]:
    """The frequencies outside which each filter passes nothing."""
    passes = gains > 0
    stops = np.where(passes.any(axis=1), passes.shape[1] - passes[:, ::-1].argmax(axis=1), 0)
    return list(map(slice, passes.argmax(axis=1).tolist(), stops.tolist()))
