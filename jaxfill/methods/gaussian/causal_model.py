"""The fitted process in a form that runs forward in time. It is derived, and never stored.

    channel = level + hum + scale * (weights @ features of the channels that are read + residual)

The features of a channel are its newest sample and three running means. The cross-spectrum gives
their covariance, and so the best weights for any set of lost channels. What the weights leave is an
autoregression, from the Yule-Walker equations of its spectrum.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.linalg import block_diag

from jaxfill.methods.gaussian.posterior import GaussianParams
from jaxfill.numerics.arrays import AnyArray

ORDER = 16  # of the autoregressions
RUNGS = 6  # a channel's residuals, whose variances rise by equal factors
_FEATURE_HZ = np.array([20.0, 4.0, 0.7])  # the corners of the running means
_BINS = 160  # of frequency, which are narrow for slow waves
_CONDITION = 3e4  # at most, so that float32 is enough and no weight is huge
# White noise in a residual, as a share of its variance. It stands for the errors of other fills.
_RIDGE = np.r_[np.full(RUNGS - 1, 1e-3), 1e-5]
_FIRST_SECONDS = 0.5
_HUM_SECONDS = 0.15  # The mains stray from their frequency, so their phase is soon out of date.

Spectra = Float[np.ndarray, "bin channel channel"]


class Process(NamedTuple):
    """On a residual's first rung all other channels are read, and on its last none."""

    mean: Float[AnyArray, " channel"]
    scale: Float[AnyArray, " channel"]
    level_rate: Float[AnyArray, ""]  # the share of a deviation that each sample adds to the level
    first_rate: Float[AnyArray, ""]  # the same, for a level that is new
    hum_rate: Float[AnyArray, ""]
    hum_turn: Complex[AnyArray, "line 1"]  # in one sample
    hum_gains: Complex[AnyArray, "line channel"]
    poles: Float[AnyArray, "feature 1"]
    smoothing: Float[AnyArray, "lag feature lag"]  # from the latest samples to their features
    fading: Float[AnyArray, "lag feature 1"]  # and from the features before those samples
    precision: Float[AnyArray, "features features"]  # of the bands between the features
    level_precision: Float[AnyArray, "channel channel"]
    slow_errors: Float[AnyArray, "channel channel"]  # the slowest band less its prediction
    slow_variance: Float[AnyArray, " channel"]  # of that
    whitening: Float[
        AnyArray, "rung channel taps"
    ]  # the autoregression's filter, which begins with 1
    innovation: Float[AnyArray, "rung channel"]  # its variance, over that of the residual
    autocovariance: Float[AnyArray, "rung channel lag"]


class CrossSpectrum(NamedTuple):
    """Of all channels, each over its `scale`. A variance is the mean over the frequencies."""

    mean: Float[np.ndarray, " channel"]
    scale: Float[np.ndarray, " channel"]
    hum_gains: Complex[np.ndarray, "line channel"]
    levels: Float[np.ndarray, "channel channel"]  # their covariance
    edges: np.ndarray  # of the bins, among evenly spaced frequencies from zero to half the rate
    power: Spectra

    @property
    def delays(self) -> Complex[np.ndarray, " bin"]:
        """The response of a delay by one sample, in the middle of each bin."""
        return np.exp(-1j * np.pi * (self.edges[:-1] + self.edges[1:] - 1) / 2 / self.edges[-1])

    def covariance(self, gains: Float[np.ndarray, "*batch bin"]) -> np.ndarray:
        """Between the channels, with the power in each bin multiplied by its gain."""
        return np.tensordot(gains * np.diff(self.edges) / self.edges[-1], self.power, 1)


def cross_spectrum(params: GaussianParams) -> CrossSpectrum:
    """Joins the spectrum of the measured channels and the regression of the others on them."""
    trend, spectrum = params.spectral.trend, params.spectral.spectrum
    mean, scale = (np.asarray(each, float)[:, 0] for each in (trend.mean, trend.scale))
    size, hum_gains = 1 / np.asarray(spectrum.whitening, float), np.asarray(trend.hum_gains)
    edges = np.union1d(size.shape[1] * np.arange(_BINS) ** 2 // _BINS**2, spectrum.band_edges)
    axes = np.asarray(spectrum.components, float)[: len(mean)] * scale[:, None]
    correlations = np.linalg.inv(np.asarray(spectrum.band_precision, float))
    bands = np.searchsorted(spectrum.band_edges, edges[:-1], side="right") - 1
    power = np.asarray(params.spectral.variance_factor, float) * np.array(
        [
            axes @ (size[:, a:b] @ size[:, a:b].T / (b - a) * correlations[band]) @ axes.T
            for band, (a, b) in zip(bands, pairwise(edges), strict=True)
        ]
    )
    assert trend.levels is not None
    levels = np.asarray(trend.levels.unit, float) ** 2 * np.asarray(trend.levels.covariance, float)
    power = np.vstack([[levels], power])
    if (others := params.regression) is not None:
        gains, weights = np.asarray(others.bands.gains, float), np.asarray(others.weights, float)
        shapes = gains * others.bands.power
        shapes /= shapes.mean(axis=1, keepdims=True).clip(1e-30)
        # The regression's first band is that of the levels.
        gains, shapes = (
            block_diag(1, np.add.reduceat(x, edges[:-1], 1) / np.diff(edges))
            for x in (gains, shapes)
        )
        own = np.broadcast_to(np.eye(len(mean)), power.shape)
        mix = np.hstack([own, np.tensordot(gains.T, weights, 1)])
        power = mix @ power @ mix.mT
        errors = np.asarray(others.unit, float) ** 2 * np.asarray(others.error_covariance, float)
        power[:, len(mean) :, len(mean) :] += np.tensordot(shapes.T, errors, 1)
        mean = np.r_[mean, others.intercept + weights[0] @ mean]
        scale = np.r_[scale, np.full(len(others.intercept), others.unit, float)]
        hum_gains = np.hstack([hum_gains, hum_gains @ weights[-1].T])
    order = np.argsort(np.argsort(~np.array(params.measured), stable=True))
    power = (power / scale / scale[:, None])[:, order][:, :, order]
    power += 1e-9 * np.eye(len(order))  # A channel that the fit could not place may have none.
    return CrossSpectrum(
        mean[order], scale[order], (hum_gains / scale)[:, order], power[0], edges, power[1:]
    )


def derive(params: GaussianParams, spectrum: CrossSpectrum, reach: int) -> Process:
    """For a fill that later samples may revise for `reach` samples."""
    trend, count = params.spectral.trend, len(spectrum.mean)
    corners = np.r_[np.inf, _FEATURE_HZ[trend.sfreq / 2 > _FEATURE_HZ]]
    poles = np.exp(-2 * np.pi * corners / trend.sfreq)[:, None]
    responses = (1 - poles) / (1 - poles * spectrum.delays)
    # Their differences are nearly independent, and add up to the sample.
    responses = -np.diff(responses, axis=0, append=0)
    covariance = spectrum.covariance((responses[:, None] * responses.conj()).real)
    covariance = covariance.swapaxes(1, 2).reshape(len(poles) * count, -1)
    precision = _precision(covariance)

    # Each channel less its prediction from the features of all others.
    rows = precision.reshape(len(poles), count, -1).swapaxes(0, 1)
    blocks = np.einsum("ckjc->ckj", rows.reshape(count, len(poles), len(poles), count))
    errors = np.linalg.solve(blocks, rows).sum(axis=1).reshape(count, len(poles), count)
    parts = (np.tensordot(part.T, errors, (1, 1)) for part in (responses.real, responses.imag))
    left = sum(np.sum(part @ spectrum.power * part, axis=2) for part in parts)
    # The more channels are lost, the more of the whole signal is in the residual.
    total, widths = spectrum.power.diagonal(axis1=1, axis2=2), np.diff(spectrum.edges)
    least = (widths @ left / (widths @ total)).clip(None, 0.99)
    shares = ((least ** np.linspace(1, 0, RUNGS)[:, None] - least) / (1 - least))[:, None]
    power = (left + shares * (total - left)).mT

    lags = np.arange(max(ORDER + 1, reach + 2))
    autocovariance = np.fft.irfft(power.repeat(widths, axis=2))[..., lags]
    autocovariance[..., 0] *= 1 + _RIDGE[:, None]
    apart = lags - lags[:, None]
    first = np.linalg.inv(autocovariance[..., abs(apart[: ORDER + 1, : ORDER + 1])])[..., 0]
    return Process(
        spectrum.mean,
        spectrum.scale,
        np.array(3 / (trend.knot_seconds * trend.sfreq)),
        np.array(1 / (1 + _FIRST_SECONDS * trend.sfreq)),
        np.array(2 / max(_HUM_SECONDS * trend.sfreq, 8)),
        np.exp(2j * np.pi * np.array(trend.hum_hz) / trend.sfreq)[:, None],
        spectrum.hum_gains,
        poles,
        (apart[:, None] >= 0) * (1 - poles) * poles ** apart[:, None].clip(0),
        poles ** (len(lags) - lags)[:, None, None],
        precision,
        _precision(spectrum.levels),
        errors[:, -1],
        np.sum(errors[:, -1] @ covariance[-count:, -count:] * errors[:, -1], axis=1),
        first / first[..., :1],
        1 / (first[..., 0] * autocovariance[..., 0]),
        autocovariance,
    )


def _precision(covariance: np.ndarray) -> np.ndarray:
    variances = covariance.diagonal()
    largest = np.linalg.eigvalsh(covariance / np.sqrt(variances * variances[:, None]))[-1]
    return np.linalg.inv(covariance + np.diag(largest / _CONDITION * variances))
