"""Real Fourier transforms, on the host or traced, that keep float32.

A spectrum is a real array, with the real and the imaginary part of each frequency side by side.
Real weights and gains then need no complex arithmetic, which is slow on a CPU.
"""

import numpy as np
from array_api_compat import is_lazy_array
from jaxtyping import Float
from scipy import fft

from jaxfill.core.late import jax, jnp
from jaxfill.numerics.arrays import AnyArray


def transform(signal: Float[AnyArray, "*row time"]) -> Float[AnyArray, "*row part"]:
    if not is_lazy_array(signal):
        return fft.rfft(signal).view(signal.dtype)
    spectra = jnp.fft.rfft(signal)
    return jnp.stack([spectra.real, spectra.imag], axis=-1).reshape(*signal.shape[:-1], -1)


def inverse(parts: Float[AnyArray, "*row part"]) -> Float[AnyArray, "*row time"]:
    """The signal, whose length is even."""
    if not is_lazy_array(parts):
        return fft.irfft(np.ascontiguousarray(parts).view(np.result_type(parts, np.complex64)))
    return jnp.fft.irfft(jax.lax.complex(parts[..., ::2], parts[..., 1::2]))


def for_parts(gain: Float[AnyArray, "*row frequency"]) -> Float[AnyArray, "*row part"]:
    """A function of frequency, in the shape of a spectrum."""
    if is_lazy_array(gain):
        return jnp.repeat(gain, 2, axis=-1)
    return np.multiply(gain, 1 + 1j, order="C").view(gain.dtype)  # many times as fast


def filtered(
    gain: Float[AnyArray, "*#row part"], signal: Float[AnyArray, "*row time"]
) -> Float[AnyArray, "*row time"]:
    parts = transform(signal)
    parts *= gain
    return inverse(parts)
