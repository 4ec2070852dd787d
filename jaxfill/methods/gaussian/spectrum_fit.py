"""Estimate a `Spectrum` from smoothed periodograms of tapered windows.

The correlation `C` of the whitened components in a band with `n` samples is shrunk as

    (n C + k channels C_prior) / (n + k channels),

towards that of the neighbouring bands, and theirs in the same way towards the identity.
"""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxfill.methods.gaussian.spectrum import Spectrum
from jaxfill.numerics.linalg import full_precision

# Floors on the power, relative to that of all components and of all frequencies. Rank-deficient and
# filtered recordings would otherwise give a system that float32 cannot solve.
_COMPONENT_FLOOR = 1e-4
_FREQUENCY_FLOOR = 1e-4
_CORRELATION_RIDGE = 1e-3
# The strength `k` of the shrinkage, in samples per channel.
_BAND_SHRINKAGE = 5.0
_NEIGHBOUR_SHRINKAGE = 4.0
_FIRST_OCTAVE_BIN = 12  # about 1 Hz in a window of 12 s

Spectra = Float[Array, "row part frequency"]  # the real parts of all windows, then the imaginary
Power = Float[Array, "row frequency"]
Places = Float[Array, " frequency"]  # each bin's position among the knots of a linear spline


def smoothing_places(
    frequencies: Float[np.ndarray, " frequency"], channels: int, seconds: float
) -> Float[np.ndarray, "2 frequency"]:
    """The `Places` for each component's coarse spectrum, and for the fine detail that all share.

    The knots lie further apart at high frequencies, and where there are few `seconds` of data.
    """
    bin_hz = frequencies[1]
    coarse_hz = np.clip(0.35 * frequencies, max(0.2, 8 / seconds), max(2.0, 30 / seconds))
    fine_hz = np.full_like(coarse_hz, max(0.1, 60 / (channels * seconds)))
    advance = bin_hz / np.maximum([coarse_hz, fine_hz], bin_hz)
    return (np.cumsum(advance, axis=1) - advance[:, :1]).astype(np.float32)


def real_spectra(windows: Float[Array, "window row time"]) -> Spectra:
    spectra = jnp.fft.rfft(windows)
    return jnp.concatenate([spectra.real, spectra.imag]).swapaxes(0, 1)


def gram(spectra: Spectra) -> Float[Array, "row row"]:
    flat = spectra.reshape(len(spectra), -1)
    return flat @ flat.T


@jax.jit
@full_precision
def estimate(
    windows: Float[Array, "window channel time"],
    samples: Float[Array, ""],
    places: Float[Array, "2 frequency"],
) -> Spectrum:
    """Fits the spectrum to tapered windows of unit variance that amount to `samples` samples."""
    coarse, fine = places
    octaves = (_FIRST_OCTAVE_BIN * 2**octave for octave in range(20))
    edges = (0, *(edge for edge in octaves if edge < 0.8 * len(fine)), len(fine))
    bands = [slice(*pair) for pair in pairwise(edges)]

    spectra = real_spectra(windows) / jnp.sqrt(samples)
    overall = _smooth(jnp.sum(spectra**2, axis=1).mean(axis=0, keepdims=True), fine)
    # The signal is half whitened first, so that a few slow waves do not decide the components.
    half_whitening = (overall + _FREQUENCY_FLOOR * overall.max() + 1e-12) ** -0.25
    components = jnp.linalg.eigh(gram(spectra * half_whitening))[1]
    spectra = jnp.tensordot(components.T, spectra, 1)
    whitening = _component_power(jnp.sum(spectra**2, axis=1), coarse, fine) ** -0.5
    correlation = _band_correlation(spectra * whitening[:, None], bands, samples / (len(fine) - 1))
    root = jax.lax.map(lambda one: jnp.linalg.inv(jnp.linalg.cholesky(one)).T, correlation)
    precision = root @ root.mT

    # The diagonal of Q is approximated from the diagonal of P.
    diagonals = [
        jnp.diag(precision[b])[:, None] * whitening[:, bins] ** 2 for b, bins in enumerate(bands)
    ]
    partial_power = 1 / (components**2 @ jnp.concatenate(diagonals, axis=1))
    weighted = whitening * partial_power.mean(axis=0)
    weighted /= weighted.max()
    pooled = sum(
        precision[b] * (weighted[:, bins] @ weighted[:, bins].T) for b, bins in enumerate(bands)
    )
    instant = components @ pooled @ components.T
    instant = instant / jnp.diag(instant).mean()
    instant += 1e-6 * jnp.diag(jnp.diag(instant))
    forecasts = _forecast_variance(jnp.stack([partial_power, components**2 @ whitening**-2]))
    return Spectrum(
        edges, components, whitening, precision, root, partial_power, instant, *forecasts
    )


def _smooth(power: Power, places: Places) -> Power:
    """Averages under each knot's hat function, and interpolates between the knots."""
    knot = places.astype(jnp.int32)
    share = (places - knot)[:, None]

    def sum_at_knots(values: Array) -> Array:
        sums = jnp.zeros((len(places) + 1, values.shape[1]), values.dtype)
        return sums.at[knot].add(values * (1 - share)).at[knot + 1].add(values * share)

    means = sum_at_knots(power.T) / jnp.maximum(sum_at_knots(jnp.ones_like(share)), 1e-9)
    return (means[knot] * (1 - share) + means[knot + 1] * share).T


def _component_power(periodogram: Power, coarse: Places, fine: Places) -> Power:
    """A smooth spectrum for each component, times the fine detail that all of them share."""

    def floored(power: Array) -> Array:
        return power + _COMPONENT_FLOOR * power.mean(axis=0) + 1e-10

    rough = floored(_smooth(periodogram, coarse))
    detail = _smooth(jnp.mean(periodogram / rough, axis=0, keepdims=True), fine) + 1e-3
    power = floored(_smooth(periodogram / detail, coarse) * detail)
    typical = jnp.sum(power**2, axis=1) / jnp.sum(power, axis=1)
    return power + _FREQUENCY_FLOOR * typical[:, None]


def _band_correlation(
    white: Spectra, bands: list[slice], samples_per_bin: Array
) -> Float[Array, "band row row"]:
    sums = samples_per_bin * jnp.stack([gram(white[..., bins]) for bins in bands])
    widths = np.array([bins.stop - bins.start for bins in bands])
    apart = np.abs(np.arange(len(bands))[:, None] - np.arange(len(bands)))
    neighbour_weights = np.exp(-apart) * (apart > 0) * np.sqrt(widths[:, None] / widths)

    def shrunk(total: Array, width: np.ndarray, prior: Array, strength: float) -> Array:
        samples = samples_per_bin * width[:, None, None]
        return (total + strength * len(white) * prior) / (samples + strength * len(white))

    eye = jnp.eye(len(white))
    neighbour_sums = jnp.einsum("ab,bij->aij", neighbour_weights, sums)
    neighbours = shrunk(neighbour_sums, neighbour_weights @ widths, eye, _NEIGHBOUR_SHRINKAGE)
    return shrunk(sums, widths, neighbours, _BAND_SHRINKAGE) + _CORRELATION_RIDGE * eye


def _forecast_variance(power: Float[Array, "*row frequency"]) -> Float[Array, "*row lag"]:
    """The error variance of the best linear forecast from the past, for each lag.

    It is the cumulative energy of the minimum-phase impulse response, which Kolmogorov's spectral
    factorisation finds through the cepstrum.
    """
    cepstrum = jnp.fft.irfft(0.5 * jnp.log(power))
    half = cepstrum.shape[-1] // 2
    causal = np.r_[1, np.full(half - 1, 2), 1, np.zeros(half - 1)].astype(np.float32)
    response = jnp.fft.irfft(jnp.exp(jnp.fft.rfft(cepstrum * causal)))[..., :half]
    return jnp.cumsum(response**2, axis=-1)
