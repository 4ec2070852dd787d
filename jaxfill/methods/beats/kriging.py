"""Gaussian-process regression (kriging) of each gap g on the observed samples o around it.

    mean = K[g, o] K[o, o]^-1 x[o]        variance = diag(K[g, g] - K[g, o] K[o, o]^-1 K[o, g])

The kernel is a sum of white noise and Matern kernels (Rasmussen and Williams 2006, Gaussian
Processes for Machine Learning, sections 2.2 and 4.2), fitted to the signal's variogram. The systems
are small, and too nearly singular for float32.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int
from scipy import fft, linalg

from jaxfill.core import spans
from jaxfill.methods.beats.smoothing import Series

# All of these are empirical.
_NEIGHBOURS = 32  # observed samples on either side of a gap
_VARIOGRAM_LAGS, _MIN_PAIRS = 40, 8
_LENGTH_SCALES, _MIN_LENGTH_SCALE = 12, 0.7  # the second is in samples
_MAX_LENGTH_SCALE, _SUPPORT = 1 / 3, 4  # times the largest lag that is fitted
_ROUGH_SCALES = slice(4, None, 3)  # those that also get an exponential kernel
_JITTER = 1e-4  # of the variance

Kernel = Float[np.ndarray, " lag"]  # an autocovariance that ends in zero


class Process(NamedTuple):
    """Stationary noise times `scale`, plus a standard normal multiple of each effect per beat."""

    kernel: Kernel
    scale: Series
    effects: Float[np.ndarray, "time effect"]
    beat_of: Int[np.ndarray, " time"]

    @classmethod
    def stationary(cls, kernel: Kernel, length: int) -> "Process":
        return cls(kernel, np.ones(length), np.zeros((length, 0)), np.zeros(length, int))

    def covariance(
        self, rows: Int[np.ndarray, " row"], columns: Int[np.ndarray, " column"]
    ) -> Float[np.ndarray, "row column"]:
        joint = self.kernel.take(np.abs(rows[:, None] - columns), mode="clip")
        joint *= self.scale[rows, None] * self.scale[columns]
        if self.effects.shape[1]:
            same_beat = self.beat_of[rows, None] == self.beat_of[columns]
            joint += same_beat * (self.effects[rows] @ self.effects[columns].T)
        return joint


def fit_kernel(values: Series, max_lag: int) -> Kernel:
    """By non-negative least squares, which keeps the sum positive definite."""
    lag, power = np.arange(_SUPPORT * max_lag), max(float(np.nanmean(values**2)), 1e-30)
    scales = np.geomspace(_MIN_LENGTH_SCALE, _MAX_LENGTH_SCALE * max_lag, _LENGTH_SCALES)[:, None]
    distance = 5**0.5 * lag / scales
    matern = (1 + distance + distance**2 / 3) * np.exp(-distance)  # of order 5/2
    basis = np.r_[[lag == 0], matern, np.exp(-lag / scales[_ROUGH_SCALES])]
    # At the short lags that matter most, a variogram is far more exact than an autocovariance.
    lags = np.unique(np.geomspace(1, max_lag, _VARIOGRAM_LAGS).astype(int))
    variogram = _variogram(values, lags)
    usable = variogram > 1e-12 * power
    if not usable.any():
        return power * basis[0]
    # Each equation is divided by its target, so the errors are relative. The last sets the power.
    design = (1 - basis[:, lags[usable]]).T / variogram[usable, None]
    design = np.r_[design, np.ones((1, len(basis))) / power]
    weights = scipy.optimize.nnls(design, np.ones(len(design)))[0]
    return np.append(weights @ basis + _JITTER * weights.sum() * basis[0], 0)


def _variogram(values: Series, lags: Int[np.ndarray, " lag"]) -> Float[np.ndarray, " lag"]:
    """Half the mean squared difference at each lag; NaN where there are too few pairs."""
    observed, known = 1.0 * np.isfinite(values), np.nan_to_num(values)
    squares = known**2
    pairs = np.array([observed[k:] @ observed[:-k] for k in lags])
    sums = [
        squares[k:] @ observed[:-k] + observed[k:] @ squares[:-k] - 2 * (known[k:] @ known[:-k])
        for k in lags
    ]
    return np.array(sums) / np.where(pairs > _MIN_PAIRS, 2 * pairs, np.nan)


class Predictor(NamedTuple):
    """Of one gap."""

    given: Int[np.ndarray, " given"]
    targets: Int[np.ndarray, " target"]
    whitening: Float[np.ndarray, "given given"]
    weights: Float[np.ndarray, "given target"]  # on the whitened samples


def condition(
    missing: Bool[np.ndarray, " time"], process: Process, max_lag: int
) -> tuple[list[Predictor], Series]:
    """For each gap, from observed samples up to `max_lag` away; and the variance in the gaps."""
    predictors, variance = [], np.zeros(len(missing))
    observed, support = np.flatnonzero(~missing), len(process.kernel)
    # The nearest samples are all used, and further ones ever more sparsely.
    skipped = max(max_lag - _NEIGHBOURS, 0) * np.linspace(0, 1, _NEIGHBOURS) ** 4
    ranks = np.arange(_NEIGHBOURS) + skipped.astype(int)
    both_sides = np.r_[-1 - ranks, ranks]
    for start, stop in spans.find(missing).tolist() if len(observed) else ():
        gap = slice(start, stop)
        variance[gap] = process.kernel[0] * process.scale[gap] ** 2
        variance[gap] += np.vecdot(process.effects[gap], process.effects[gap])
        picks = observed.searchsorted(start) + both_sides
        given = observed[picks[(picks >= 0) & (picks < len(observed))]]
        # Beyond the kernel's support from both edges, the posterior is the prior.
        targets = np.arange(start, stop)
        targets = targets[(targets < start + support) | (targets >= stop - support)]
        joint = process.covariance(given, np.concatenate([given, targets]))
        whitening = linalg.lapack.dtrtri(np.linalg.cholesky(joint[:, : len(given)]), lower=1)[0]
        whitened = whitening @ joint[:, len(given) :]
        variance[targets] -= np.einsum("ij,ij->j", whitened, whitened)
        predictors.append(Predictor(given, targets, whitening, whitened.astype(np.float32)))
    return predictors, variance.clip(0)


def predict(values: Series, predictors: Sequence[Predictor]) -> Series:
    """The mean in their gaps, and zero elsewhere."""
    mean = np.zeros(len(values))
    for given, targets, whitening, weights in predictors:
        mean[targets] = (whitening @ values[given]).astype(np.float32) @ weights
    return mean


def draw(
    kernel: Kernel, variance: Series, at: Int[np.ndarray, " time"], rng: np.random.Generator
) -> Series:
    """Noise with the kernel's spectrum at these rising samples, scaled to their variance."""
    # Samples that are further apart than the kernel reaches are independent.
    places = np.cumsum(np.diff(at, prepend=at[0]).clip(max=len(kernel)))
    size = fft.next_fast_len(places[-1] + 2 * len(kernel), real=True)
    spectrum = (2 * fft.rfft(kernel, size).real - kernel[0]).clip(0) / kernel[0]
    noise = fft.irfft(np.sqrt(spectrum) * fft.rfft(rng.normal(size=size)), size)
    return np.sqrt(variance) * noise[places]
