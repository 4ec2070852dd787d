"""The covariance between channels at one instant, from samples with gaps.

It is found by expectation-maximisation (Dempster, Laird and Rubin, 1977). With `P` the inverse of
the present estimate, the missing entries `m` of a column have, given its observed entries `o`,

    the mean  -P_mm⁻¹ P_mo x_o   and the covariance  P_mm⁻¹.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxfill.numerics.cg import solve_within
from jaxfill.numerics.linalg import full_precision, pad_channels, pad_time, power_of_two
from jaxfill.numerics.signals import Signal

_LEAST_COLUMNS = 4096
_COLUMNS_PER_CHANNEL = 32
_TOLERANCE = 1e-4  # of the conjugate gradients, relative to the first residual
_STEPS_PER_ROUND = 8  # Few are enough, because each round starts from the last one's solution.


def pick_columns(signals: Sequence[np.ndarray]) -> Float[np.ndarray, "channel column"]:
    """A fixed number of evenly spread instants that have data, padded with NaN."""
    joined = np.concatenate(signals, axis=1)
    useful = np.flatnonzero(np.isfinite(joined).any(axis=0))
    count = max(_LEAST_COLUMNS, power_of_two(_COLUMNS_PER_CHANNEL * len(joined)))
    if len(useful) > count:
        useful = useful[np.linspace(0, len(useful) - 1, count).astype(int)]
    return pad_time(joined[:, useful], count, np.nan)


def condition(
    precision: Float[Array, "channel channel"],
    signal: Float[Array, "channel time"],
    missing: Bool[Array, "channel time"],
    linear_term: Float[Array, "channel time"] | float = 0.0,
    steps: int = 40,
) -> Float[Array, "channel time"]:
    """Sets the missing entries of each column `x` so as to minimise `xᵀ P x / 2 - linear_termᵀ x`.

    Without a linear term that is their conditional mean. With one that is drawn from `N(0, P)`, it
    is a draw from their conditional distribution.
    """
    diagonal = jnp.diag(precision)[:, None]
    return signal + solve_within(
        missing,
        lambda change: precision @ change,
        linear_term - precision @ signal,
        lambda residual: residual / diagonal,
        steps=steps,
        tolerance=_TOLERANCE,
        axis=0,
    )


def covariance_with_gaps(
    columns: Signal, ridge: float, rounds: int
) -> Float[np.ndarray, "channel channel"]:
    """The covariance of centred samples of about unit size, which have NaN in the gaps."""
    padded = pad_channels(columns.astype(np.float32))
    padded[:, np.isnan(columns).all(axis=0)] = np.nan
    covariance = np.asarray(_expectation_maximisation(padded, ridge, rounds), np.float64)
    return covariance[: len(columns), : len(columns)]


@jax.jit
@full_precision
def _expectation_maximisation(
    columns: Float[Array, "channel column"], ridge: Array, rounds: Array
) -> Float[Array, "channel channel"]:
    missing = jnp.isnan(columns)
    missing &= ~missing.all(axis=0)
    count = jnp.maximum(jnp.isfinite(columns).any(axis=0).sum(), 1)
    eye = jnp.eye(len(missing), dtype=columns.dtype)
    # The exact conditional covariance would need an inverse for every pattern of gaps. One draw of
    # each column's deviation from its conditional mean estimates it instead.
    noise = jax.random.normal(jax.random.key(0), missing.shape, columns.dtype)

    def maximise(mean: Array, deviation: Array) -> Array:
        return (mean @ mean.T + deviation @ deviation.T) / count + ridge * eye

    def one_round(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        mean, deviation = state
        root = jnp.linalg.inv(jnp.linalg.cholesky(maximise(mean, deviation))).T
        precision = root @ root.T
        return (
            condition(precision, mean, missing, steps=_STEPS_PER_ROUND),
            condition(precision, deviation, missing, root @ noise, steps=_STEPS_PER_ROUND),
        )

    start = jnp.nan_to_num(columns), jnp.zeros_like(columns)
    return maximise(*jax.lax.fori_loop(0, jnp.where(missing.any(), rounds, 0), one_round, start))
