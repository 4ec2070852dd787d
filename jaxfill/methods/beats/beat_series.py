"""Gaussian-process regression over the beats' index, for RR intervals, heights and levels.

    k(lag) = variance * (a * white + b * drift(lag) + c * exp(-lag / T) cos(2 pi f lag) + constant)

The damped cosine is breathing, which modulates all three. The kernel is the mean over a fixed grid
of (a, b, c, T, f) and variances, weighted by the marginal likelihood (Rasmussen and Williams 2006,
Gaussian Processes for Machine Learning, chapters 2 and 5).
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from jaxfill.methods.beats.smoothing import robust_std
from jaxfill.methods.beats.template import PerBeat
from jaxfill.numerics.linalg import power_of_two

OUTLIER_VARIANCES = 12  # a squared deviation beyond so many variances counts as noise

# The grid of kernels. Lags are in beats. All of these are empirical.
_MIXES = ((0.9, 0.1), (0.4, 0.6), (0.1, 0.9), (0.01, 0.99))  # a and b, without breathing
_BREATHING_MIXES = ((0.05, 0.25, 0.7), (0.1, 0.6, 0.3), (0.02, 0.88, 0.1))
_BREATHING_RATES = np.arange(0.1, 0.51, 0.025)  # breaths per beat
_BREATHING_DECAYS = (8, 50)
_BREATHING_PRIOR = 0.6
_SLOW_DRIFT, _FAST_DRIFT, _SLOW_SHARE = 60, 5, 0.6
_CONSTANT = 0.3
_SCALES = np.array([0.25, 0.6, 1.5, 4.0, 12.0])  # on the first guess of the variance
_LOG_SCALE_VARIANCE = 2.0  # of their prior

# The likelihood is taken over a few blocks, and kernels that fall far behind are dropped.
_BLOCK, _MAX_BLOCKS = 48, 3  # the first is in measurements
_SHORTLIST = 32  # kernels that are tried at every scale
_PRUNING_MARGIN = 10.0  # in log-probability

_PRECISE_NOISE = 2.0  # times the median noise variance, for a value to set the first guess
_NOISE_SHARE = 0.1  # of the median noise variance is added to that guess
_JITTER = 1e-4  # of the variance

Kernel = Float[np.ndarray, " lag"]


class Sums(NamedTuple):
    """Measurements, each the sum of the series from `starts` up to `stops`, with noise."""

    starts: Int[np.ndarray, " sum"]
    stops: Int[np.ndarray, " sum"]
    values: Float[np.ndarray, " sum"]
    noise: Float[np.ndarray, "sum sum"]  # a covariance

    def block(self, rows: slice) -> "Sums":
        return Sums(self.starts[rows], self.stops[rows], self.values[rows], self.noise[rows, rows])

    def covariance(
        self, kernels: Float[np.ndarray, "*kernel lag"]
    ) -> Float[np.ndarray, "*kernel sum sum"]:
        """Of the sums without their noise."""
        if np.all(self.stops - self.starts == 1):
            return kernels.take(np.abs(self.starts[:, None] - self.starts), axis=-1)
        # Summed twice, a kernel gives the covariance of any two sums from four of its values.
        halved = np.concatenate([kernels[..., :1] / 2, kernels[..., 1:]], axis=-1)
        twice = np.cumsum(np.cumsum(halved, axis=-1), axis=-1)
        twice = np.concatenate([0 * twice[..., :1], twice], axis=-1)
        ends = (self.starts, self.stops)
        low_low, low_high, high_low, high_high = (
            twice.take(np.abs(one[:, None] - other), axis=-1) for one in ends for other in ends
        )
        return low_high + high_low - low_low - high_high


def smoothed(values: PerBeat, noise: PerBeat) -> tuple[PerBeat, PerBeat]:
    """The posterior mean and variance at each beat. `noise` is a variance, inf if unmeasured."""
    known = np.flatnonzero(np.isfinite(noise) & np.isfinite(values))
    if not len(known):
        return np.zeros(len(values)), np.zeros(len(values))
    typical_noise = np.median(noise[known])
    precise = values[known[noise[known] <= _PRECISE_NOISE * typical_noise]]
    centre, variance = np.median(precise), robust_std(precise) ** 2 + _NOISE_SHARE * typical_noise
    # An artifact gets more noise, so that it says nothing about its neighbours.
    excess = ((values[known] - centre) ** 2 - OUTLIER_VARIANCES * variance).clip(0)
    total_noise = np.diag(noise[known] + excess + _JITTER * variance)
    sums = Sums(known, known + 1, values[known] - centre, total_noise)
    kernel = fit_kernel(sums, len(values), variance)
    mean, root = _conditioned(sums, kernel)
    return centre + mean, (kernel[0] - np.sum(root**2, axis=0)).clip(0)


def posterior(sums: Sums, kernel: Kernel) -> tuple[Kernel, Float[np.ndarray, "lag lag"]]:
    """The mean and covariance of a series that is as long as the kernel."""
    mean, root = _conditioned(sums, kernel)
    return mean, linalg.toeplitz(kernel) - root.T @ root


def _conditioned(sums: Sums, kernel: Kernel) -> tuple[Kernel, Float[np.ndarray, "sum lag"]]:
    """The posterior mean, and a square root of the covariance that the measurements remove."""
    cumulative = np.cumsum(np.r_[[0 * kernel], linalg.toeplitz(kernel)], axis=0)
    factor = np.linalg.cholesky(sums.covariance(kernel) + sums.noise)
    right = np.c_[sums.values, cumulative[sums.stops] - cumulative[sums.starts]]
    whitened = linalg.solve_triangular(factor, right, lower=True, check_finite=False)
    return whitened[:, 0] @ whitened[:, 1:], whitened[:, 1:]


def fit_kernel(sums: Sums, lags: int, variance: float) -> Kernel:
    """The posterior mean of the kernel. `variance` is a first guess at its size."""
    kernels, log_prior = _kernel_grid(power_of_two(lags))
    kernels = kernels[:, :lags] + _CONSTANT
    scores = log_prior[:, None] - 0.5 / _LOG_SCALE_VARIANCE * np.log(_SCALES) ** 2
    sums = sums._replace(values=sums.values / variance**0.5, noise=sums.noise / variance)
    total = len(sums.values)
    starts = np.linspace(0, max(total - _BLOCK, 0), min(-(-total // _BLOCK), _MAX_BLOCKS))
    for start in np.unique(starts.astype(int)):
        kernels, scores = _updated(kernels, scores, sums.block(slice(start, start + _BLOCK)))
    weights = np.exp(scores - scores.max())
    return variance * (weights @ _SCALES) @ kernels / weights.sum()


def _updated(
    kernels: Float[np.ndarray, "kernel lag"], scores: Float[np.ndarray, "kernel scale"], sums: Sums
) -> tuple[Float[np.ndarray, "kept lag"], Float[np.ndarray, "kept scale"]]:
    """The kernels that are still plausible, and their log posterior after these measurements."""
    alive = scores.max(axis=1) > scores.max() - _PRUNING_MARGIN
    kernels, scores = kernels[alive], scores[alive]
    covariances, middle = sums.covariance(kernels), len(_SCALES) // 2
    if len(kernels) > _SHORTLIST:
        rough = _log_likelihood(_SCALES[middle] * covariances + sums.noise, sums.values)
        best = np.argsort(-(scores[:, middle] + rough))[:_SHORTLIST]
        kernels, scores, covariances = kernels[best], scores[best], covariances[best]
    kernel, scale = np.nonzero(scores > scores.max() - _PRUNING_MARGIN)
    updated = np.full_like(scores, -np.inf)
    updated[kernel, scale] = scores[kernel, scale] + _log_likelihood(
        _SCALES[scale, None, None] * covariances[kernel] + sums.noise, sums.values
    )
    return kernels, updated


def _log_likelihood(
    covariances: Float[np.ndarray, "kernel sum sum"], values: Float[np.ndarray, " sum"]
) -> Float[np.ndarray, " kernel"]:
    """Up to a constant. With the values as one more row, the Cholesky factor whitens them too."""
    size = len(values)
    bordered = np.empty((len(covariances), size + 1, size + 1))
    bordered[:, :size, :size], bordered[:, size] = covariances, np.append(values, 1e30)
    factor = np.linalg.cholesky(bordered)
    log_determinant = np.log(np.diagonal(factor, axis1=1, axis2=2)[:, :size]).sum(axis=1)
    return -log_determinant - 0.5 * np.sum(factor[:, size, :size] ** 2, axis=1)


@functools.cache
def _kernel_grid(lags: int) -> tuple[Float[np.ndarray, "kernel lag"], Float[np.ndarray, " kernel"]]:
    """Autocorrelations, and their log prior."""
    lag = np.arange(lags)
    white, fast = lag == 0, np.exp(-lag / _FAST_DRIFT)
    slow = _SLOW_SHARE * np.exp(-lag / _SLOW_DRIFT)
    slow += (1 - _SLOW_SHARE) * np.exp(-((lag / _FAST_DRIFT) ** 2))
    plain = [a * white + b * drift for (a, b), drift in itertools.product(_MIXES, (slow, fast))]
    breathing = [
        a * white + b * slow + c * np.exp(-lag / decay) * np.cos(2 * np.pi * rate * lag)
        for (a, b, c), rate, decay in itertools.product(
            _BREATHING_MIXES, _BREATHING_RATES, _BREATHING_DECAYS
        )
    ]
    sizes = np.array([len(plain), len(breathing)])
    prior = np.repeat([1 - _BREATHING_PRIOR, _BREATHING_PRIOR] / sizes, sizes)
    return np.array(plain + breathing), np.log(prior)
