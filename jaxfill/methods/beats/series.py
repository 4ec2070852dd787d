"""A Gaussian process over beats, for their intervals, heights and levels.

Each is a mix of noise, drift and breathing. The mix and the rate of breathing are averaged over a
fixed set of candidates, by how well each explains the measurements.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from jaxfill.numerics.linalg import power_of_two

Vector = Float[np.ndarray, " n"]
Matrix = Float[np.ndarray, "n m"]

_BLOCK = 48  # measurements that are scored together
_BREATHS = np.arange(0.1, 0.51, 0.025)  # in a beat
# Shares of noise, drift and breathing.
_MIXES = ((0.9, 0.1, 0), (0.4, 0.6, 0), (0.1, 0.9, 0), (0.01, 0.99, 0))
_BREATHING_MIXES = ((0.05, 0.25, 0.7), (0.1, 0.6, 0.3), (0.02, 0.88, 0.1))
_FINALISTS = 32
_HOPELESS = 10.0  # in log-probability
_SCALES = np.array([0.25, 0.6, 1.5, 4.0, 12.0])


@functools.cache
def _candidates(count: int) -> tuple[Matrix, Vector]:
    """Autocorrelations by lag, and their log prior."""
    lag = np.arange(count)
    drifts = [0.6 * np.exp(-lag / 60) + 0.4 * np.exp(-((lag / 5) ** 2)), np.exp(-lag / 5)]
    plain = [a * (lag == 0) + b * drift for (a, b, _), drift in itertools.product(_MIXES, drifts)]
    breathing = [
        a * (lag == 0) + b * drifts[0] + c * np.exp(-lag / lasting) * np.cos(2 * np.pi * rate * lag)
        for (a, b, c), rate, lasting in itertools.product(_BREATHING_MIXES, _BREATHS, (8, 50))
    ]
    prior = np.r_[
        np.full(len(plain), 0.4 / len(plain)), np.full(len(breathing), 0.6 / len(breathing))
    ]
    return np.array(plain + breathing), np.log(prior)


class Measurements(NamedTuple):
    """Each is the sum of the series from `starts` up to `stops`, with noise."""

    starts: np.ndarray
    stops: np.ndarray
    values: Vector
    noise: Matrix

    def covariance(
        self, kernels: Float[np.ndarray, "*kernel lag"], rows: slice = slice(None)
    ) -> np.ndarray:
        if np.all(self.stops[rows] - self.starts[rows] == 1):
            return kernels.take(np.abs(self.starts[rows, None] - self.starts[rows]), axis=-1)
        # Summed twice, a kernel gives the covariance of any two sums from four of its values.
        halved = np.concatenate([kernels[..., :1] / 2, kernels[..., 1:]], axis=-1)
        twice = np.cumsum(np.cumsum(halved, axis=-1), axis=-1)
        twice = np.concatenate([0 * twice[..., :1], twice], axis=-1)
        ends = (self.starts[rows], self.stops[rows])
        low_low, low_high, high_low, high_high = (
            twice.take(np.abs(one[:, None] - other), axis=-1) for one in ends for other in ends
        )
        return low_high + high_low - low_low - high_high


def fitted_kernel(measured: Measurements, count: int, variance: float) -> Vector:
    """The autocovariance at `count` lags. `variance` is a guess at its size."""
    shapes, score = _candidates(power_of_two(count))
    shapes = shapes[:, :count]
    score = score[:, None] - 0.25 * np.log(_SCALES) ** 2
    total = len(measured.values)
    for first in np.unique(
        np.linspace(0, max(total - _BLOCK, 0), min(-(-total // _BLOCK), 3)).astype(int)
    ):
        rows = slice(first, first + _BLOCK)
        # A candidate that is far behind will not catch up.
        alive = score.max(axis=1) > score.max() - _HOPELESS
        shapes, score = shapes[alive], score[alive]
        own = measured.covariance(shapes + 0.3, rows)
        noise, values = measured.noise[rows, rows] / variance, measured.values[rows] / variance**0.5
        if len(shapes) > _FINALISTS:
            # Only the candidates that fit well at one scale are tried at the others.
            rough = score[:, 2] + _likelihood(_SCALES[2] * own + noise, values)
            good = np.argsort(-rough)[:_FINALISTS]
            shapes, score, own = shapes[good], score[good], own[good]
        which, scale = np.nonzero(score > score.max() - _HOPELESS)
        tried = score[which, scale] + _likelihood(
            _SCALES[scale, None, None] * own[which] + noise, values
        )
        score = np.full_like(score, -np.inf)
        score[which, scale] = tried
    weights = np.exp(score - score.max())
    return variance * (weights @ _SCALES) @ (shapes + 0.3) / weights.sum()


def _likelihood(covariances: Float[np.ndarray, "*batch n n"], values: Vector) -> np.ndarray:
    """Bordered by the values, one Cholesky factor gives both the determinant and the misfit."""
    size = len(values)
    bordered = np.empty((*covariances.shape[:-2], size + 1, size + 1))
    bordered[..., :size, :size], bordered[..., size, :] = covariances, np.append(values, 1e30)
    factor = np.linalg.cholesky(bordered)
    determinant = np.log(np.diagonal(factor, axis1=-2, axis2=-1)[..., :size]).sum(axis=-1)
    return -determinant - 0.5 * np.sum(factor[..., size, :size] ** 2, axis=-1)


def posterior(measured: Measurements, kernel: Vector) -> tuple[Vector, Matrix]:
    mean, explained = _explained(measured, kernel)
    return mean, linalg.toeplitz(kernel) - explained.T @ explained


def _explained(measured: Measurements, kernel: Vector) -> tuple[Vector, Matrix]:
    """The posterior mean, and a root of the covariance that the measurements take away."""
    running = np.cumsum(np.r_[[0 * kernel], linalg.toeplitz(kernel)], axis=0)
    root = np.linalg.cholesky(measured.covariance(kernel) + measured.noise)
    right = np.c_[measured.values, running[measured.stops] - running[measured.starts]]
    white = linalg.solve_triangular(root, right, lower=True, check_finite=False)
    return white[:, 0] @ white[:, 1:], white[:, 1:]


def completed(values: Vector, noise: Vector) -> tuple[Vector, Vector]:
    """The mean and variance at each beat, from values with a noise variance; inf if unmeasured."""
    known = np.flatnonzero(np.isfinite(noise) & np.isfinite(values))
    if not len(known):
        return np.zeros(len(values)), np.zeros(len(values))
    precise = known[noise[known] <= 2 * np.median(noise[known])]
    centre = np.median(values[precise])
    variance = (1.48 * np.median(np.abs(values[precise] - centre))) ** 2 + 0.1 * np.median(
        noise[known]
    )
    # An artifact should say nothing about its neighbours.
    excess = ((values[known] - centre) ** 2 - 12 * variance).clip(0)
    measured = Measurements(
        known, known + 1, values[known] - centre, np.diag(noise[known] + excess + 1e-4 * variance)
    )
    kernel = fitted_kernel(measured, len(values), variance)
    mean, explained = _explained(measured, kernel)
    return centre + mean, (kernel[0] - np.sum(explained**2, axis=0)).clip(0)
