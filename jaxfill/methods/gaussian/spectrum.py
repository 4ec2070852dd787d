"""The cross-spectrum of the channels, held as the precision operator that it implies.

Precision at frequency f is `U diag(a(f)) P(band) diag(a(f)) Uᵀ`. `U` turns channels into principal
components and `a` whitens each with a finely resolved spectrum. `P` undoes the correlation that is
left in each octave; it is shrunk towards the identity where a band has few samples.
"""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxfill.numerics.linalg import full_precision
from jaxfill.numerics.pytrees import pytree

# Floors on the spectrum, across components and across frequencies. Filtered and rank-deficient
# recordings would otherwise give a system that float32 cannot solve.
_COMPONENT_FLOOR = 1e-4
_FREQUENCY_FLOOR = 1e-4
# Weight of the prior for a band, and for its neighbourhood, in samples per channel.
_BAND_PRIOR = 5.0
_WIDE_PRIOR = 4.0

Spectra = Float[Array, "row part frequency"]  # the real parts of all windows, then the imaginary


@pytree("gaussian.spectrum")
class Spectrum:
    components: Float[Array, "channel component"]
    whitening: Float[Array, "component frequency"]
    band_precision: Float[Array, "band component component"]
    band_root: Float[Array, "band component component"]  # root @ root.T is band_precision
    own_power: Float[Array, "channel frequency"]  # of what the other channels cannot predict
    broadband: Float[Array, "channel channel"]  # precision where that power lies
    # The error of a forecast from a channel's past: with the other channels known, and without.
    own_forecast: Float[Array, "channel lag"]
    whole_forecast: Float[Array, "channel lag"]


def band_edges(frequencies: int) -> list[int]:
    """Octaves from bin 12, which is about 1 Hz."""
    steps = [12 * 2**step for step in range(20)]
    return [0, *(edge for edge in steps if edge < 0.8 * frequencies), frequencies]


def smoothing_knots(
    frequencies: Float[np.ndarray, " frequency"], channels: int, seconds: float
) -> Float[np.ndarray, "2 frequency"]:
    """Each bin's place among the knots of the coarse spectra, and of the fine one they share."""
    step = frequencies[1]
    coarse = np.clip(0.35 * frequencies, max(0.2, 8 / seconds), max(2.0, 30 / seconds))
    fine = np.full_like(coarse, max(0.1, 60 / (channels * seconds)))
    advance = step / np.maximum([coarse, fine], step)
    return (np.cumsum(advance, axis=1) - advance[:, :1]).astype(np.float32)


def _smooth(
    power: Float[Array, "row frequency"], place: Float[Array, " frequency"]
) -> Float[Array, "row frequency"]:
    knot = place.astype(jnp.int32)
    share = (place - knot)[:, None]

    def gather(values: Array) -> Array:
        sums = jnp.zeros((len(place) + 1, values.shape[1]))
        return sums.at[knot].add(values * (1 - share)).at[knot + 1].add(values * share)

    means = gather(power.T) / jnp.maximum(gather(jnp.ones_like(share)), 1e-9)
    return (means[knot] * (1 - share) + means[knot + 1] * share).T


def real_spectra(windows: Float[ArrayLike, "window row time"]) -> Spectra:
    """Complex arithmetic is slow on a CPU, and real weights need none."""
    spectra = jnp.fft.rfft(windows)
    return jnp.concatenate([spectra.real, spectra.imag]).swapaxes(0, 1)


def gram(spectra: Spectra) -> Float[Array, "row row"]:
    flat = spectra.reshape(len(spectra), -1)
    return flat @ flat.T


@jax.jit
@full_precision
def estimate(
    windows: Float[ArrayLike, "window channel time"],
    samples: float,
    knots: Float[ArrayLike, "2 frequency"],
) -> Spectrum:
    """Fits the spectrum to tapered windows of unit variance that amount to `samples` samples."""
    coarse, fine = jnp.asarray(knots)
    spectra = real_spectra(windows) / jnp.sqrt(samples)
    overall = _smooth(jnp.sum(spectra**2, axis=1).mean(axis=0, keepdims=True), fine)
    # Half-whitened, so that a few slow waves do not decide the components.
    tilt = (overall + 1e-4 * overall.max() + 1e-12) ** -0.25
    components = jnp.linalg.eigh(gram(spectra * tilt))[1]
    spectra = jnp.tensordot(components.T, spectra, 1)
    whitening = _component_power(jnp.sum(spectra**2, axis=1), coarse, fine) ** -0.5
    correlation = _band_correlation(spectra * whitening[:, None], samples / (len(fine) - 1))
    root = jax.lax.map(lambda one: jnp.linalg.inv(jnp.linalg.cholesky(one)).T, correlation)
    precision = root @ root.mT

    bands = list(pairwise(band_edges(len(fine))))
    diagonal = components**2 @ jnp.concatenate(
        [
            jnp.diag(matrix)[:, None] * whitening[:, low:high] ** 2
            for matrix, (low, high) in zip(precision, bands, strict=True)
        ],
        axis=1,
    )
    weighted = whitening * jnp.mean(1 / diagonal, axis=0)
    weighted /= weighted.max()
    pooled = sum(
        matrix * (weighted[:, low:high] @ weighted[:, low:high].T)
        for matrix, (low, high) in zip(precision, bands, strict=True)
    )
    broadband = components @ pooled @ components.T
    broadband = broadband / jnp.diag(broadband).mean()
    broadband += 1e-6 * jnp.diag(jnp.diag(broadband))
    forecasts = _forecast(jnp.stack([1 / diagonal, components**2 @ whitening**-2]))
    return Spectrum(components, whitening, precision, root, 1 / diagonal, broadband, *forecasts)


def _forecast(power: Float[Array, "*row frequency"]) -> Float[Array, "*row lag"]:
    """The minimum-phase response, through the cepstrum, gives the error of a one-sided forecast."""
    cepstrum = jnp.fft.irfft(0.5 * jnp.log(power))
    half = cepstrum.shape[-1] // 2
    causal = np.r_[1, np.full(half - 1, 2), 1, np.zeros(half - 1)].astype(np.float32)
    response = jnp.fft.irfft(jnp.exp(jnp.fft.rfft(cepstrum * causal)))[..., :half]
    return jnp.cumsum(response**2, axis=-1)


def _component_power(periodogram: Array, coarse: Array, fine: Array) -> Array:
    """A smooth spectrum for each component, times the fine detail that all of them share."""

    def floored(power: Array) -> Array:
        return power + _COMPONENT_FLOOR * power.mean(axis=0) + 1e-10

    rough = floored(_smooth(periodogram, coarse))
    detail = _smooth(jnp.mean(periodogram / rough, axis=0, keepdims=True), fine) + 1e-3
    power = floored(_smooth(periodogram / detail, coarse) * detail)
    typical = jnp.sum(power**2, axis=1) / jnp.sum(power, axis=1)
    return power + _FREQUENCY_FLOOR * typical[:, None]


def _band_correlation(white: Array, samples_per_bin: float) -> Array:
    edges = band_edges(white.shape[2])
    count = len(white)
    sums = samples_per_bin * jnp.stack([gram(white[..., a:b]) for a, b in pairwise(edges)])
    bins = np.diff(edges)
    apart = np.abs(np.arange(len(bins))[:, None] - np.arange(len(bins)))
    kinship = np.exp(-apart) * (apart > 0) * np.sqrt(bins[:, None] / bins)

    def shrunk(total: Array, width: np.ndarray, prior: Array, strength: float) -> Array:
        seen = samples_per_bin * width[:, None, None]
        return (total + strength * count * prior) / (seen + strength * count)

    eye = jnp.eye(count)
    wide = shrunk(jnp.einsum("ab,bij->aij", kinship, sums), kinship @ bins, eye, _WIDE_PRIOR)
    return shrunk(sums, bins, wide, _BAND_PRIOR) + 1e-3 * eye


def filtered(
    gain: Float[Array, "row frequency"], signal: Float[Array, "row time"]
) -> Float[Array, "row time"]:
    spectra = jnp.fft.rfft(signal)
    return jnp.fft.irfft(jax.lax.complex(gain * spectra.real, gain * spectra.imag))


def _through_bands(
    spectrum: Spectrum, matrices: Array, gain: Array | float, signal: Float[Array, "row time"]
) -> Float[Array, "row time"]:
    """`U diag(a) M(band) diag(gain) Uᵀ`. The FFTs come outermost, where the rows may be few."""
    spectra, turn = jnp.fft.rfft(signal), spectrum.components
    bands = list(zip(matrices, pairwise(band_edges(spectra.shape[1])), strict=True))

    def apply(part: Array) -> Array:
        white = gain * (turn.T @ part)
        mixed = jnp.concatenate([matrix @ white[:, a:b] for matrix, (a, b) in bands], axis=1)
        return turn @ (spectrum.whitening * mixed)

    return jnp.fft.irfft(jax.lax.complex(apply(spectra.real), apply(spectra.imag)))


def apply_precision(
    spectrum: Spectrum, signal: Float[Array, "channel time"]
) -> Float[Array, "channel time"]:
    return _through_bands(spectrum, spectrum.band_precision, spectrum.whitening, signal)


def apply_root(
    spectrum: Spectrum, noise: Float[Array, "channel time"]
) -> Float[Array, "channel time"]:
    """Turns white noise into noise whose covariance is the precision."""
    return _through_bands(spectrum, spectrum.band_root, 1.0, noise)
