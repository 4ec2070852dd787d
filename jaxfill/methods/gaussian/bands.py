"""Split channels into frequency bands, to measure and to mix them band by band.

Band 0 is the slow drift. Then come octaves from 1 Hz, and last the narrow lines of the mains.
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

from jaxfill.methods.gaussian.core import Core
from jaxfill.methods.gaussian.hum import LOWEST_HZ
from jaxfill.methods.gaussian.spectrum import gram, real_spectra
from jaxfill.methods.gaussian.windows import Windows
from jaxfill.numerics.drift import KNOT_SECONDS, slow_part, split_mixed
from jaxfill.numerics.linalg import full_precision, pad_channels
from jaxfill.numerics.pytrees import pytree
from jaxfill.numerics.signals import Signal


@jax.jit
@full_precision
def _band_sums(
    windows: Float[ArrayLike, "window channel time"], shares: Float[ArrayLike, "band frequency"]
) -> Float[Array, "band channel channel"]:
    spectra = real_spectra(windows)
    sums = jax.lax.map(lambda share: gram(spectra * jnp.sqrt(share)), shares)
    return sums / (spectra.shape[2] - 1)


@jax.jit
@full_precision
def _mix(
    weights: Float[ArrayLike, "band out channel"],
    gains: Float[ArrayLike, "band frequency"],
    closing: Float[ArrayLike, " time"],
    windows: Float[ArrayLike, "window channel time"],
) -> Float[Array, "window out time"]:
    def one(window: Array) -> Array:
        spectra = jnp.fft.rfft(window * closing)
        real, imaginary = (
            sum(jnp.tensordot(weights, part, 1) * jnp.asarray(gains)[:, None])
            for part in (spectra.real, spectra.imag)
        )
        return jnp.fft.irfft(jax.lax.complex(real, imaginary))

    return jax.lax.map(one, windows)


@pytree("gaussian.bands")
class Bands:
    windows: Windows
    shares: Float[np.ndarray, "band frequency"]  # of each bin; bands after the drift
    power: Float[np.ndarray, " frequency"]  # typical spectrum of what neighbours cannot predict

    @classmethod
    def suited_to(cls, core: Core) -> "Bands":
        windows, spectrum = core.frame.windows, core.spectrum
        power = np.median(np.asarray(spectrum.own_power, float)[: len(core.frame.mean)], axis=0)
        overall = np.sum(np.asarray(spectrum.whitening, float) ** -2, axis=0)
        frequencies = windows.frequencies
        octaves = int(np.clip(np.log2(frequencies[-1] / 1.5), 0, 7)) + 1
        place = np.log2(frequencies.clip(1e-3))
        # Soft edges keep the filters short, so that they end within a window's margin.
        above = np.clip((place - np.arange(octaves)[:, None]) / 0.5 + 0.5, 0, 1)
        shares = -np.diff(above, axis=0, prepend=1.0, append=0.0)
        width = 2 * round(3 / frequencies[1]) + 1
        peaks = (overall > 5 * ndimage.median_filter(overall, width)) & (frequencies > LOWEST_HZ)
        peaks[np.searchsorted(frequencies, core.frame.lines)] = True
        lines = ndimage.uniform_filter1d(ndimage.maximum_filter1d(peaks.astype(float), 9), 5)
        lines = lines.clip(0, 1)
        return cls(windows, np.vstack([shares * (1 - lines), lines]).astype(np.float32), power)

    def covariances(
        self, signals: Sequence[Signal], weights: Sequence[np.ndarray]
    ) -> tuple[Float[np.ndarray, "band channel channel"], Float[np.ndarray, " band"]]:
        """Each band's covariance, and the number of independent samples behind it."""
        slow = [slow_part(signal, self.windows.sfreq) for signal in signals]
        fast = [signal - drift for signal, drift in zip(signals, slow, strict=True)]
        stack, samples = self.windows.tapered(fast, weights)
        drift = np.concatenate(slow, axis=1)
        drift -= drift.mean(axis=1, keepdims=True)
        sums = np.asarray(_band_sums(pad_channels(stack), self.shares), np.float64)
        sums = sums[:, : len(drift), : len(drift)]
        counts = samples * np.r_[1 / (KNOT_SECONDS * self.windows.sfreq), self.shares.mean(axis=1)]
        return np.concatenate([[drift @ drift.T / drift.shape[1]], sums / samples]), counts

    def mix(
        self, weights: Float[np.ndarray, "band out channel"], signal: Signal, unit: float
    ) -> Signal:
        """Applies each band's weights to that band of a signal, whose size is about `unit`."""
        drift, fast = split_mixed(signal, self.windows.sfreq, weights[0], unit)
        return drift + np.float64(unit) * self._filter(weights[1:], self.shares, fast)

    def colour(self, roots: Float[np.ndarray, "band out channel"], noise: Signal) -> Signal:
        """Turns white noise into noise with covariance `root @ root.T` in each band."""
        inside = np.mean(self.shares * self.power, axis=1, keepdims=True)
        gains = self.shares * np.sqrt(self.power / np.maximum(inside, 1e-30))
        return self._filter(roots[1:], gains.astype(np.float32), noise)

    def _filter(self, weights: np.ndarray, gains: np.ndarray, signal: Signal) -> Signal:
        padded = np.pad(weights.astype(np.float32), ((0, 0), (0, -weights.shape[1] % 16), (0, 0)))
        padded = pad_channels(padded.mT).mT
        mix = partial(_mix, *jax.device_put((padded, gains, self.windows.closing)))
        rows = pad_channels(signal.astype(np.float32, copy=False))
        return self.windows.apply(mix, [rows], np.ones(rows.shape[1], bool))[: weights.shape[1]]
