"""The cross-spectrum of the channels, held as the precision operator that it implies.

The Fourier transform makes a stationary, periodic process independent between frequencies, which is
Whittle's approximation for a window of any other. The precision at the frequency `f` is

    Q(f) = U diag(a(f)) P(band of f) diag(a(f)) Uᵀ.

`U` holds the principal components, and `a` whitens each with a finely resolved spectrum. `P` is the
inverse of the correlation that is left in each octave. `Q` is real, so it models no delay between
channels.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from jaxfill.methods.gaussian.windows import coarsen
from jaxfill.numerics import fourier
from jaxfill.numerics.arrays import AnyArray, namespace, spread, take
from jaxfill.numerics.pytrees import pytree, static

Rows = AnyArray | slice  # all, or the indices of as many in each window
Times = AnyArray | slice
Signals = Float[AnyArray, "*window _ _"]

_ALL = slice(None)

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
    xp, dtype = namespace(spectrum.whitening), spectrum.whitening.dtype
    boost = xp.where(xp.arange(size // 2 + 1) == 0, _MEAN_POWER_FACTOR, 1).astype(dtype)
    return replace(
        spectrum,
        band_edges=tuple(-(-edge // factor) for edge in spectrum.band_edges),
        whitening=1 / xp.sqrt(boost * coarsen(1 / spectrum.whitening**2, size)),
        partial_power=boost * coarsen(spectrum.partial_power, size),
    )


def band_covariances(
    spectrum: Spectrum, edges: Sequence[float]
) -> Float[np.ndarray, "band channel channel"]:
    """The mean cross-spectrum of the steps between samples. `edges` are shares of the Nyquist."""
    shares = np.linspace(0, 1, spectrum.whitening.shape[1])
    amplitude = 2 * np.sin(np.pi * shares / 2) / np.asarray(spectrum.whitening, float)
    own = np.searchsorted(edges[1:-1], shares)
    sums = np.zeros((len(edges) - 1, len(amplitude), len(amplitude)))
    correlations = np.linalg.inv(np.asarray(spectrum.band_precision, float))
    for correlation, (low, high) in zip(correlations, pairwise(spectrum.band_edges), strict=True):
        for band in np.unique(own[low:high]):
            part = amplitude[:, low:high][:, own[low:high] == band]
            sums[band] += correlation * (part @ part.T) / np.sum(own == band)
    sums[np.bincount(own, minlength=len(sums)) == 0] = sums.mean(axis=0)
    return np.asarray(spectrum.components @ sums @ spectrum.components.T)


class Precision:
    """Products with `Q`, from and to the signals of some rows at some times."""

    def __init__(self, spectrum: Spectrum) -> None:
        self.spectrum, self.size = spectrum, 2 * (spectrum.whitening.shape[1] - 1)
        self._whitening = fourier.for_parts(spectrum.whitening)
        self._bands = [slice(2 * low, 2 * high) for low, high in pairwise(spectrum.band_edges)]

    def times(
        self, signal: Signals, rows: Rows, at: Times, is_whole: bool = False
    ) -> Float[AnyArray, "*window row instant"]:
        """That block of `Q` times a signal, which has the same rows and times or `is_whole`."""
        white = self._in_components(signal, *((_ALL, _ALL) if is_whole else (rows, at)))
        white *= self._whitening
        return self._unwhitened(self.spectrum.band_precision, white, rows, at)

    def colour(
        self, noise: Signals, rows: Rows, at: Times
    ) -> Float[AnyArray, "*window row instant"]:
        """Turns white noise into a part of noise whose covariance is `Q`."""
        white = self._in_components(noise, _ALL, _ALL)
        return self._unwhitened(self.spectrum.band_root, white, rows, at)

    # Rows are mixed on that side of the FFT where fewer values are needed.
    def _in_components(self, signal: AnyArray, rows: Rows, at: Times) -> AnyArray:
        mixing = self.spectrum.components[rows].mT
        if isinstance(rows, slice):
            return fourier.transform(spread(mixing @ signal, at, self.size))
        return mixing @ fourier.transform(spread(signal, at, self.size))

    def _unwhitened(self, matrices: AnyArray, white: AnyArray, rows: Rows, at: Times) -> AnyArray:
        parts = [matrices[band] @ white[..., bins] for band, bins in enumerate(self._bands)]
        mixed, mixing = namespace(white).concatenate(parts, axis=-1), self.spectrum.components[rows]
        mixed *= self._whitening
        if isinstance(rows, slice):
            return mixing @ take(fourier.inverse(mixed), at)
        return take(fourier.inverse(mixing @ mixed), at)
