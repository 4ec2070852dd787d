"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), and their derivative.

The solution of `A x = b` is differentiated implicitly, by `A dx = db - dA x`, so a gradient costs
one more solve and no stored iterations.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

Operator = Callable[[Array], Array]

_TINY = 1e-30
# A gradient has no good initial guess, as a fill has, so its solve is more thorough.
_GRADIENT_TOLERANCE_FACTOR = 0.02
_GRADIENT_STEPS_FACTOR = 4


def conjugate_gradients(
    operator: Operator,
    residual: Float[Array, "*shape"],
    precondition: Operator = lambda residual: residual,
    *,
    steps: int | Array,
    tolerance: float | Array,
    axis: int | None = None,
) -> Float[Array, "*shape"]:
    """Solves `operator(x) = residual` from zero, for a symmetric positive semidefinite operator.

    Unlike JAX's own solver it takes independent systems side by side (`axis` is the one to sum
    over), and stops on the preconditioned residual, which is what bounds the error.
    """

    def dot(first: Array, second: Array) -> Array:
        return jnp.sum(first * second, axis=axis, keepdims=True)

    def ratio(above: Array, below: Array) -> Array:
        return jnp.where(below > _TINY, above / jnp.maximum(below, _TINY), 0.0)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, solution, residual, direction, norm = state
        image = operator(direction)
        length = jnp.where(norm > target, ratio(norm, dot(direction, image)), 0.0)
        residual = residual - length * image
        preconditioned = precondition(residual)
        new_norm = dot(residual, preconditioned)
        new_direction = preconditioned + ratio(new_norm, norm) * direction
        return step + 1, solution + length * direction, residual, new_direction, new_norm

    direction = precondition(residual)
    norm = dot(residual, direction)
    target = tolerance**2 * norm
    start: tuple[Array, ...] = (jnp.int32(0), jnp.zeros_like(residual), residual, direction, norm)
    return jax.lax.while_loop(
        lambda state: (state[0] < steps) & jnp.any(state[4] > target), advance, start
    )[1]


def solve_within(
    unknown: Bool[Array, "*shape"],
    operator: Operator,
    right: Float[Array, "*shape"],
    precondition: Operator,
    *,
    steps: int | Array,
    tolerance: float | Array,
    axis: int | None = None,
) -> Float[Array, "*shape"]:
    """The differentiable solution of `operator(x) = right` on the `unknown` entries; 0 elsewhere.

    `precondition` must keep the other entries zero.
    """

    @jax.jit  # The forward and the transposed solve then share one tracing.
    def solve(right: Array, steps: Array, tolerance: Array) -> Array:
        # A cotangent can be so small that its square would underflow.
        size = jnp.maximum(jnp.abs(right).max(axis=axis, keepdims=True), _TINY)
        return size * conjugate_gradients(
            lambda x: unknown * operator(x),
            right / size,
            precondition,
            steps=steps,
            tolerance=tolerance,
            axis=axis,
        )

    return unknown * jax.lax.custom_linear_solve(
        lambda x: unknown * operator(unknown * x),
        unknown * right,
        lambda _, right: solve(right, steps, tolerance),
        lambda _, right: solve(
            right, _GRADIENT_STEPS_FACTOR * steps, _GRADIENT_TOLERANCE_FACTOR * tolerance
        ),
        symmetric=True,
    )
