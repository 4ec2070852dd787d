"""The covariance between channels at one instant, from samples with gaps."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxfill.numerics.linalg import (
    conjugate_gradients,
    full_precision,
    pad_channels,
    pad_time,
    power_of_two,
)
from jaxfill.numerics.signals import Signal

_COLUMNS = 4096


def pick_columns(signals: Sequence[Signal]) -> Signal:
    """A fixed number of evenly spread instants that have data, padded with NaN."""
    joined = np.concatenate(signals, axis=1)
    useful = np.flatnonzero(np.isfinite(joined).any(axis=0))
    count = max(_COLUMNS, power_of_two(32 * len(joined)))
    if len(useful) > count:
        useful = useful[np.linspace(0, len(useful) - 1, count).astype(int)]
    return pad_time(joined[:, useful], count, np.nan)


def condition(
    precision: Float[Array, "channel channel"],
    signal: Float[Array, "channel time"],
    missing: Bool[Array, "channel time"],
    push: Float[Array, "channel time"] | float = 0.0,
    steps: int = 40,
) -> Float[Array, "channel time"]:
    """Moves the missing entries of each column to their mean given the others.

    With `push` drawn with `precision` as its covariance, they move to a draw instead.
    """
    diagonal = jnp.diag(precision)[:, None]
    return signal + conjugate_gradients(
        lambda change: missing * (precision @ change),
        missing * (push - precision @ signal),
        lambda residual: residual / diagonal,
        steps=steps,
        tolerance=1e-4,
        axis=0,
    )


def covariance_with_gaps(
    columns: Signal, ridge: float, rounds: int
) -> Float[np.ndarray, "channel channel"]:
    """Expectation-maximisation on centred samples of about unit size, with NaN in the gaps."""
    padded = pad_channels(columns.astype(np.float32))
    padded[:, np.isnan(columns).all(axis=0)] = np.nan
    return np.asarray(_alternate(padded, ridge, rounds), np.float64)[: len(columns), : len(columns)]


@jax.jit
@full_precision
def _alternate(
    columns: Float[ArrayLike, "channel column"], ridge: float, rounds: int
) -> Float[Array, "channel channel"]:
    missing = jnp.isnan(columns)
    missing &= ~missing.all(axis=0)
    count = jnp.maximum(jnp.isfinite(columns).any(axis=0).sum(), 1)
    eye = jnp.eye(len(missing))
    # One fixed draw stands in for the conditional covariance, which would need an inverse for
    # every pattern of gaps.
    noise = jax.random.normal(jax.random.key(0), missing.shape)

    def moments(mean: Array, doubt: Array) -> Array:
        return (mean @ mean.T + doubt @ doubt.T) / count + ridge * eye

    def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        root = jnp.linalg.inv(jnp.linalg.cholesky(moments(*state))).T
        precision = root @ root.T
        return (
            condition(precision, state[0], missing, steps=8),
            condition(precision, state[1], missing, root @ noise, steps=8),
        )

    start = jnp.nan_to_num(columns), jnp.zeros(missing.shape)
    return moments(*jax.lax.fori_loop(0, jnp.where(missing.any(), rounds, 0), improve, start))
