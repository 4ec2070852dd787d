"""What the beats leave over, carried into each gap from its surroundings by a Gaussian process."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import Float, Int

from jaxfill import spans
from jaxfill.methods.beats.smoothing import Series
from jaxfill.methods.numerics import host_float64

_SIDE = 32  # observed samples on either side of a gap
_TARGETS = 32
_JOBS_AT_ONCE = 16


class Process(NamedTuple):
    """Stationary noise under a `scale`, and unknown multiples of some `shapes` in each beat."""

    kernel: Float[np.ndarray, " lag"]  # ends in zero
    scale: Series
    shapes: Float[np.ndarray, "time shape"]
    owner: Int[np.ndarray, " time"]  # the beat


def fitted_kernel(values: Series, lags: int) -> Float[np.ndarray, " lag"]:
    """An autocovariance that is sure to be positive definite: a mix of decays, rough and smooth."""
    lag, power = np.arange(4 * lags), max(float(np.nanmean(values**2)), 1e-30)
    # Mean squared differences are far more exact at short lags, where it matters most.
    near = np.unique(np.geomspace(1, lags, 40).astype(int))
    steps = [values[k:] - values[:-k] for k in near]
    halves = np.array(
        [np.mean(s[np.isfinite(s)] ** 2) / 2 if np.isfinite(s).sum() > 8 else np.nan for s in steps]
    )
    usable = np.isfinite(halves) & (halves > 0)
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
    """The mean and variance in the gaps, from observed samples up to `reach` away."""
    missing, mean, variance = np.isnan(values), np.zeros(len(values)), np.zeros(len(values))
    observed, gaps = np.flatnonzero(~missing), spans.find(missing)
    if not len(gaps) or not len(observed):
        return mean, variance
    # The nearest samples all count, and further ones ever more thinly.
    ranks = np.arange(_SIDE) + (max(reach - _SIDE, 0) * np.linspace(0, 1, _SIDE) ** 4).astype(int)
    starts = np.concatenate([np.arange(start, stop, _TARGETS) for start, stop in gaps])
    following = np.searchsorted(observed, starts)[:, None]
    # Deep in a gap nothing observed has a say, and the prior stands.
    variance[missing] = (process.kernel[0] * process.scale**2 + np.sum(process.shapes**2, 1))[
        missing
    ]
    nearest = observed[(following + np.array([-1, 0])).clip(0, len(observed) - 1)]
    in_reach = np.abs(nearest - starts[:, None]).min(axis=1) < len(process.kernel) + _TARGETS
    starts, following = starts[in_reach], following[in_reach]
    picks = np.c_[following - 1 - ranks, following + ranks]
    exists = (picks >= 0) & (picks < len(observed))
    given = observed[picks.clip(0, len(observed) - 1)]
    targets = (starts[:, None] + np.arange(_TARGETS)).clip(max=len(values) - 1)
    wanted = targets < gaps[np.searchsorted(gaps[:, 1], starts, side="right"), 1, None]
    times = np.c_[given, targets]
    kernel = np.pad(process.kernel, (0, -len(process.kernel) % 1024))
    for first in range(0, len(starts), _JOBS_AT_ONCE):
        jobs = np.resize(np.arange(first, min(first + _JOBS_AT_ONCE, len(starts))), _JOBS_AT_ONCE)
        at = times[jobs]
        arrays = (
            at,
            process.scale[at],
            process.shapes[at],
            process.owner[at],
            values[given[jobs]],
            exists[jobs],
        )
        with host_float64():
            found = np.asarray(_solve(kernel, *arrays))
        mean[targets[jobs][wanted[jobs]]] = found[:, 0][wanted[jobs]]
        variance[targets[jobs][wanted[jobs]]] = found[:, 1][wanted[jobs]]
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


@jax.jit
def _solve(kernel: Array, *jobs: Array) -> Float[Array, "job 2 target"]:
    def one(job: tuple[Array, ...]) -> Array:
        time, scale, shapes, owner, values, exists = job
        lag = jnp.abs(time[:, None] - time).clip(max=len(kernel) - 1)
        joint = kernel[lag] * scale[:, None] * scale + (owner[:, None] == owner) * (
            shapes @ shapes.T
        )
        size = len(values)
        given = jnp.where(exists[:, None] & exists, joint[:size, :size], jnp.eye(size))
        right = jnp.where(exists[:, None], jnp.c_[values, joint[:size, size:]], 0.0)
        white = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(given), right, lower=True)
        return jnp.stack(
            [
                white[:, 0] @ white[:, 1:],
                joint.diagonal()[size:] - jnp.sum(white[:, 1:] ** 2, axis=0),
            ]
        )

    return jax.lax.map(one, jobs)
