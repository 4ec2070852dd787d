"""A filter bank, to measure covariances and to mix channels band by band.

Band 0 is the slow drift. Then come what lies below 1 Hz, the octaves above it, and last the narrow
lines of the mains. The gains of all bands after the drift sum to one at every frequency.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float
from scipy import ndimage

from jaxfill.methods.gaussian.hum import LOWEST_HZ
from jaxfill.methods.gaussian.spectral import SpectralModel
from jaxfill.methods.gaussian.spectrum_fit import gram, real_spectra
from jaxfill.methods.gaussian.windows import Instants, Windows, coarsen, end_taper
from jaxfill.numerics import drift
from jaxfill.numerics.arrays import AnyArray, namespace, pad_rows
from jaxfill.numerics.batching import batched
from jaxfill.numerics.drift import KNOT_SECONDS, Samples, slow_part
from jaxfill.numerics.linalg import full_precision, pad_channels
from jaxfill.numerics.pytrees import pytree, static

_MOST_OCTAVES = 8
# Soft edges keep the filters short, so that they end within a window's margin.
_EDGE_OCTAVES = 0.5
_LINE_PROMINENCE = 5.0  # a line's power over the median around it
_LINE_SURROUNDINGS_HZ = 3.0  # on each side
_LINE_BINS, _LINE_EDGE_BINS = 9, 5
_OUTPUT_MULTIPLE = 16  # Outputs are padded to this, so that their count seldom needs a compilation.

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
    drifts = [slow_part(signal, bands.sfreq) for signal in signals]
    detrended = [signal - slow for signal, slow in zip(signals, drifts, strict=True)]
    stack, samples = bands.windows.tapered(detrended, weights)
    slow = np.concatenate(drifts, axis=1)
    slow -= slow.mean(axis=1, keepdims=True)
    sums = np.asarray(_band_sums(pad_channels(stack), bands.gains), np.float64)
    sums = sums[:, : len(slow), : len(slow)]
    counts = samples * np.r_[1 / (KNOT_SECONDS * bands.sfreq), bands.gains.mean(axis=1)]
    return np.concatenate([[slow @ slow.T / slow.shape[1]], sums / samples]), counts


def mix(
    bands: Bands,
    weights: Weights,
    signal: Samples,
    unit: Float[ArrayLike, ""],
    wanted: Instants | None = None,
) -> Float[AnyArray, "out time"]:
    """Applies each band's weights to that band of a signal, whose size is about `unit`."""
    knots = drift.fit_knots(signal, bands.sfreq)
    detrended = drift.subtract(signal, knots, unit, bands.gains.dtype)
    mixed = _filter(bands, weights[1:], bands.gains, detrended, wanted).astype(signal.dtype)
    return drift.evaluate(weights[0] @ knots, signal.shape[1]) + unit * mixed


def colour(
    bands: Bands, roots: Weights, noise: Samples, wanted: Instants | None
) -> Float[AnyArray, "out time"]:
    """Turns white noise into noise with the covariance `root @ root.T` in each band."""
    band_power = (bands.gains * bands.power).mean(axis=1, keepdims=True)
    gains = bands.gains * (bands.power / band_power.clip(1e-30)) ** 0.5
    return _filter(bands, roots[1:], gains.astype(noise.dtype), noise, wanted)


def _filter(
    bands: Bands, weights: Weights, gains: AnyArray, signal: Samples, wanted: Instants | None
) -> Float[AnyArray, "out time"]:
    outputs, channels = weights.shape[1:]
    inputs = len(pad_channels(np.empty((channels, 0))))
    padding = ((0, 0), (0, -outputs % _OUTPUT_MULTIPLE), (0, inputs - channels))
    weights = namespace(weights).pad(weights.astype(signal.dtype), padding)
    function = partial(_mix_windows, *jax.device_put((weights, gains)))
    windows = bands.windows.shortened_to(signal.shape[1])
    return windows.apply(function, [pad_rows(signal, inputs)], wanted)[:outputs]


@jax.jit
@full_precision
def _band_sums(
    windows: Float[Array, "window channel time"], gains: Float[Array, "filter frequency"]
) -> Float[Array, "filter channel channel"]:
    spectra = real_spectra(windows)
    sums = jax.lax.map(lambda gain: gram(spectra * jnp.sqrt(gain)), gains)
    return sums / (spectra.shape[2] - 1)


@jax.jit
@full_precision
def _mix_windows(
    weights: Float[Array, "filter out channel"],
    gains: Float[Array, "filter frequency"],
    windows: Float[Array, "window channel time"],
) -> Float[Array, "window out time"]:
    size = windows.shape[-1]
    gains = coarsen(gains, size)

    def one(window: Array) -> Array:
        spectra = jnp.fft.rfft(window * end_taper(size).astype(window.dtype))
        real, imaginary = (
            sum(jnp.tensordot(weights, part, 1) * gains[:, None])
            for part in (spectra.real, spectra.imag)
        )
        return jnp.fft.irfft(jax.lax.complex(real, imaginary))

    return batched(one)(windows)
