"""Small numerical tools that several methods share."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from jaxtyping import Float

from jaxfill.core.late import Array, jax, jnp

Function = TypeVar("Function", bound=Callable[..., Any])


def full_precision(function: Function) -> Function:
    """Traces with float32 matrix products; an accelerator's default would round them coarser."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(Function, wrapped)


def power_of_two(least: float) -> int:
    return 1 << max(int(np.ceil(least)) - 1, 0).bit_length()


def pad_time(array: np.ndarray, length: int, value: float = 0) -> np.ndarray:
    """Pads the last axis to `length`, so that inputs of many lengths share a compilation."""
    widths = [(0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1])]
    return np.pad(array, widths, constant_values=value)


def quotient(above: Array, below: Array) -> Array:
    """The quotient where `below` is positive, and elsewhere 0 with a gradient of 0."""
    positive = below > 0
    return jnp.where(positive, above / jnp.where(positive, below, 1.0), 0.0)


def safe_norm(array: Array, axis: int | None = None) -> Array:
    """The Euclidean norm, with a gradient of 0 instead of NaN at zero."""
    square = jnp.sum(array**2, axis=axis)
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)


def masked_grams(
    basis: Float[Array, "sample n"], weights: Float[Array, "batch sample"], ridge: Array | float
) -> Float[Array, "batch n n"]:
    """`basisᵀ diag(w) basis + ridge I` for each row `w` of the weights, by one matrix product."""
    n = basis.shape[1]
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    return (weights @ products).reshape(-1, n, n) + ridge * jnp.eye(n, dtype=basis.dtype)


def solve_small(
    matrices: Float[Array, "batch n n"], right: Float[Array, "batch n"]
) -> Float[Array, "batch n"]:
    """Many positive definite systems, by Gauss-Jordan elimination on all of them at once."""

    def eliminate(row: Array, system: Array) -> Array:
        pivot = system[row] / system[row, row]
        return (system - system[:, row, None] * pivot).at[row].set(pivot)

    system = jnp.concatenate([matrices, right[..., None]], axis=2).transpose(1, 2, 0)
    return jax.lax.fori_loop(0, len(system), eliminate, system)[:, -1].T
