"""The level and drift of a channel that has no sample in a signal, kriged from the other channels'.

The channels' deviations `d` from their means at the fit are modelled as

    d ~ N(0, s Σ + τ (I + 1 1ᵀ)),

where `Σ` is the covariance of the slow activity at the fit. `τ` is the variance of offsets that are
new since then, each electrode's own and one that all share. The marginal likelihood of the
observed channels decides `s` and `τ`. So new offsets are not mistaken for activity, and they widen
the error bars.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxfill.core.late import ArrayLike
from jaxfill.numerics.arrays import AnyArray, namespace
from jaxfill.numerics.drift import Knots
from jaxfill.numerics.pytrees import pytree

_BLOCK_SECONDS = 0.1  # Slow activity is the mean over blocks of this length, which cancels hum.
# Electrodes drift on their own more than such blocks show. So this multiple of each one's variance
# given the others is added to the diagonal.
_NUGGET = 3.0
_RIDGE = 1e-3  # on a covariance whose typical variance is 1
# The grid of log s and log τ. A typical channel's slow activity has the variance 1.
_GRID = np.stack(np.meshgrid(np.linspace(-6, 2, 9), np.linspace(-8, 24, 33))).reshape(2, -1)
# The prior matters only where few channels are observed. It expects small offsets.
_LOG_PRIOR = -0.5 * np.abs(_GRID - [[-1], [-4]]).sum(axis=0)


@pytree("gaussian.levels")
class Levels:
    covariance: Float[AnyArray, "channel channel"]  # Σ, in `unit` squared
    unit: Float[ArrayLike, ""]


def fit(
    signals: Sequence[np.ndarray],
    mean: Float[np.ndarray, "channel 1"],
    sfreq: float,
    least_unit: float,
) -> Levels:
    """Measures `Σ` in signals without gaps."""
    block = min(max(round(_BLOCK_SECONDS * sfreq), 1), max(x.shape[1] for x in signals))
    whole = [x[:, : x.shape[1] // block * block] for x in signals]
    means = np.hstack([x.reshape(len(x), -1, block).mean(axis=2) for x in whole]) - mean
    covariance = means @ means.T / means.shape[1]
    unit = max(float(np.median(np.diag(covariance))) ** 0.5, least_unit)
    covariance /= unit**2
    precision = np.linalg.pinv(covariance + _RIDGE * np.eye(len(means)), hermitian=True)
    return Levels(covariance + np.diag(_NUGGET / np.diag(precision).clip(1e-12)), unit)


def predict(levels: Levels, deviations: Knots) -> tuple[Knots, Float[AnyArray, "*epoch channel 1"]]:
    """Estimates for the rows of NaN, and the variance of their error in `levels.unit` squared."""
    xp, dtype = namespace(deviations), deviations.dtype
    seen, grid = ~xp.isnan(deviations[..., :1]), xp.asarray(_GRID.astype(dtype))
    known = xp.where(seen, deviations, 0) / levels.unit
    # In the eigenvectors of the observed block, the covariance is diagonal plus rank one. The other
    # rows get the eigenvalue -1, by which they can be told apart.
    block = xp.where(seen & seen.mT, levels.covariance, -xp.eye(seen.shape[-2], dtype=dtype))
    eigenvalues, axes = xp.linalg.eigh(block)
    eigenvalues = eigenvalues[..., None, :]
    axes = axes * (is_real := eigenvalues > -0.5) * seen
    ones, turned = axes.sum(axis=-2, keepdims=True), levels.covariance @ axes

    def inverse(s: AnyArray, tau: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The inverse is `diag(w) - g u uᵀ` with `u = w ones`, by the Sherman-Morrison formula."""
        w = 1 / (s * eigenvalues.clip(0) + tau)
        return w, tau / (1 + tau * (w @ ones.mT**2))

    grid_w, grid_g = inverse(*xp.exp(grid)[..., None])
    log_determinant = grid[1, :, None] - xp.log(grid_g) - xp.log(grid_w) @ is_real.mT.astype(dtype)

    def krige(data: AnyArray) -> tuple[AnyArray, AnyArray]:
        rotated = axes.mT @ data
        misfit = grid_w @ rotated**2 - grid_g * (grid_w @ (ones.mT * rotated)) ** 2
        log_posterior = _LOG_PRIOR.astype(dtype) - (misfit + log_determinant).mean(axis=-1) / 2
        posterior = xp.exp(log_posterior - log_posterior.max(axis=-1, keepdims=True))
        logs = posterior @ grid.T / posterior.sum(axis=-1, keepdims=True)
        s, tau = xp.exp(logs[..., :1, None]), xp.exp(logs[..., 1:, None])
        (w, g), cross = inverse(s, tau), s * turned + tau * ones
        weights = w * (cross - g * (cross @ (w * ones).mT) * ones)
        prior_variance = s * xp.diag(levels.covariance)[:, None] + 2 * tau
        return weights @ rotated, (prior_variance - xp.vecdot(weights, cross)[..., None]).clip(0)

    # New offsets change the level but not the drift about it, so each has its own s and τ.
    mean = known.mean(axis=-1, keepdims=True)
    (level, level_variance), (drift, drift_variance) = krige(mean), krige(known - mean)
    return levels.unit * (level + drift), ~seen * (level_variance + drift_variance)
