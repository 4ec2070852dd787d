"""The cross-spectrum of the channels, held as the precision operator that it implies.

The Fourier transform makes a stationary, periodic process independent between frequencies, which is
Whittle's approximation for a window of any other. The precision at the frequency `f` is

    Q(f) = U diag(a(f)) P(band of f) diag(a(f)) Uᵀ.

`U` holds the principal components, and `a` whitens each with a finely resolved spectrum. `P` is the
inverse of the correlation that is left in each octave. `Q` is real, so it models no delay between
channels.
"""

from dataclasses import replace
from itertools import pairwise

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfill.methods.gaussian.windows import coarsen
from jaxfill.numerics.arrays import AnyArray
from jaxfill.numerics.pytrees import pytree, static

Rows = Array | slice

# In a short signal, a channel's level comes from few samples and may be far off. This much more
# power at 0 Hz keeps that error out of the fill.
_MEAN_POWER_FACTOR = 30.0


@pytree("gaussian.spectrum")
class Spectrum:
    band_edges: tuple[int, ...] = static()  # in frequency bins
    components: Float[AnyArray, "channel component"]  # U
    whitening: Float[AnyArray, "component frequency"]  # a
    band_precision: Float[AnyArray, "band component component"]  # P
    band_root: Float[AnyArray, "band component component"]  # root @ root.T is P
    # The rest follows from Q, and serves the initial guess, the preconditioner and the variance.
    partial_power: Float[AnyArray, "channel frequency"]  # given all other channels: 1 / diag(Q)
    instant_precision: Float[AnyArray, "channel channel"]  # Q, averaged where that power lies
    # The error variance of a forecast from a channel's past, with the others known and without.
    partial_forecast_variance: Float[AnyArray, "channel lag"]
    forecast_variance: Float[AnyArray, "channel lag"]


def at_resolution(spectrum: Spectrum, size: int) -> Spectrum:
    """The spectrum for windows of `size` samples, which may be shorter than those of the fit."""
    factor = 2 * (spectrum.whitening.shape[1] - 1) // size
    if factor == 1:
        return spectrum
    boost = jnp.ones(size // 2 + 1, spectrum.whitening.dtype).at[0].set(_MEAN_POWER_FACTOR)
    return replace(
        spectrum,
        band_edges=tuple(-(-edge // factor) for edge in spectrum.band_edges),
        whitening=jax.lax.rsqrt(boost * coarsen(spectrum.whitening**-2, size)),
        partial_power=boost * coarsen(spectrum.partial_power, size),
    )


def apply_precision(
    spectrum: Spectrum, signal: Float[Array, "row time"], rows: Rows = slice(None)
) -> Float[Array, "row time"]:
    """`Q signal`, or the block of `Q` for some `rows` if the signal has only those."""
    return _apply(spectrum, spectrum.band_precision, spectrum.whitening, signal, rows)


def apply_root(spectrum: Spectrum, noise: Float[Array, "row time"]) -> Float[Array, "row time"]:
    """Turns white noise into noise whose covariance is `Q`."""
    return _apply(spectrum, spectrum.band_root, 1.0, noise, slice(None))


def filtered(
    gain: Float[AnyArray, "row frequency"], signal: Float[Array, "row time"]
) -> Float[Array, "row time"]:
    spectra = jnp.fft.rfft(signal)
    return jnp.fft.irfft(jax.lax.complex(gain * spectra.real, gain * spectra.imag))


def _apply(
    spectrum: Spectrum,
    matrices: AnyArray,
    gain: AnyArray | float,
    signal: Float[Array, "row time"],
    rows: Rows,
) -> Float[Array, "row time"]:
    """`U diag(a) matrices[band] diag(gain) Uᵀ`. The FFTs come outermost, where rows may be few."""
    spectra, components = jnp.fft.rfft(signal), spectrum.components[rows]
    bands = [slice(*edges) for edges in pairwise(spectrum.band_edges)]

    def apply(part: Array) -> Array:
        white = gain * (components.T @ part)
        mixed = [matrices[band] @ white[:, bins] for band, bins in enumerate(bands)]
        return components @ (spectrum.whitening * jnp.concatenate(mixed, axis=1))

    # Complex arithmetic is slow on a CPU, and real weights need none.
    return jnp.fft.irfft(jax.lax.complex(apply(spectra.real), apply(spectra.imag)))
