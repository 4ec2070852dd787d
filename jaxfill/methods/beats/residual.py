"""What the beats leave over, carried into each gap from its surroundings by a Gaussian process."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int
from scipy import linalg

from jaxfill.core import spans
from jaxfill.methods.beats.smoothing import Series

_SIDE = 32  # observed samples on either side of a gap


class Process(NamedTuple):
    """Stationary noise under a `scale`, and unknown multiples of some `shapes` in each beat."""

    kernel: Float[np.ndarray, " lag"]  # ends in zero
    scale: Series
    shapes: Float[np.ndarray, "time shape"]
    owner: Int[np.ndarray, " time"]  # the beat

    def covariance(self, rows: np.ndarray, columns: np.ndarray) -> Float[np.ndarray, "row column"]:
        joint = self.kernel.take(np.abs(rows[:, None] - columns), mode="clip")
        joint *= self.scale[rows, None] * self.scale[columns]
        if self.shapes.shape[1]:
            same_beat = self.owner[rows, None] == self.owner[columns]
            joint += same_beat * (self.shapes[rows] @ self.shapes[columns].T)
        return joint


def fitted_kernel(values: Series, lags: int) -> Float[np.ndarray, " lag"]:
    """An autocovariance that is sure to be positive definite: a mix of decays, rough and smooth."""
    lag, power = np.arange(4 * lags), max(float(np.nanmean(values**2)), 1e-30)
    # Mean squared differences are far more exact at short lags, where it matters most.
    near = np.unique(np.geomspace(1, lags, 40).astype(int))
    seen, known = 1.0 * np.isfinite(values), np.nan_to_num(values)
    squares = known**2
    pairs = np.array([seen[k:] @ seen[:-k] for k in near])
    sums = [
        squares[k:] @ seen[:-k] + seen[k:] @ squares[:-k] - 2 * (known[k:] @ known[:-k])
        for k in near
    ]
    halves = np.array(sums) / np.where(pairs > 8, 2 * pairs, np.nan)
    usable = np.isfinite(halves) & (halves > 1e-12 * power)
    widths = np.geomspace(0.7, lags / 3, 12)[:, None]
    reach = 5**0.5 * lag / widths
    shapes = np.r_[
        [lag == 0], (1 + reach + reach**2 / 3) * np.exp(-reach), np.exp(-lag / widths[4::3])
    ]
    if not usable.any():
        return power * shapes[0]
    rows = (1 - shapes[:, near[usable]]).T / halves[usable, None]
    amounts = scipy.optimize.nnls(
        np.r_[rows, np.ones((1, len(shapes))) / power], np.ones(len(rows) + 1)
    )[0]
    return np.append(amounts @ shapes + 1e-4 * amounts.sum() * shapes[0], 0)


def condition(values: Series, process: Process, reach: int) -> tuple[Series, Series]:
    """The mean and variance in the gaps, from observed samples up to `reach` away.

    The systems are small, and too close to singular for float32. So they stay on the host.
    """
    missing, mean, variance = np.isnan(values), np.zeros(len(values)), np.zeros(len(values))
    observed, far = np.flatnonzero(~missing), len(process.kernel)
    # The nearest samples all count, and further ones ever more thinly.
    ranks = np.arange(_SIDE) + (max(reach - _SIDE, 0) * np.linspace(0, 1, _SIDE) ** 4).astype(int)
    steps = np.r_[-1 - ranks, ranks]
    for start, stop in spans.find(missing).tolist() if len(observed) else ():
        own = slice(start, stop)
        variance[own] = process.kernel[0] * process.scale[own] ** 2
        variance[own] += np.sum(process.shapes[own] ** 2, axis=1)
        picks = observed.searchsorted(start) + steps
        given = observed[picks[(picks >= 0) & (picks < len(observed))]]
        # Deep in a gap nothing observed has a say, and the prior stands.
        targets = np.arange(start, stop)
        targets = targets[(targets < start + far) | (targets >= stop - far)]
        joint = process.covariance(given, np.concatenate([given, targets]))
        whitening = linalg.lapack.dtrtri(np.linalg.cholesky(joint[:, : len(given)]), lower=1)[0]
        white = whitening @ joint[:, len(given) :]
        mean[targets] = whitening @ values[given] @ white
        variance[targets] -= np.einsum("ij,ij->j", white, white)
    return mean, variance.clip(0)


def noise(
    kernel: Float[np.ndarray, " lag"], variance: Series, rng: np.random.Generator | None
) -> Series:
    """A draw with the kernel's spectrum and the given variance; zeros without `rng`."""
    if rng is None:
        return np.zeros(len(variance))
    size = len(variance) + 2 * len(kernel)
    power = (2 * np.fft.rfft(kernel, size).real - kernel[0]).clip(0) / kernel[0]
    shaped = np.fft.irfft(np.sqrt(power) * np.fft.rfft(rng.normal(size=size)), size)
    return np.sqrt(variance) * shaped[: len(variance)]
