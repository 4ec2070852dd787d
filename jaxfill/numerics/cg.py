"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), and their derivative.

The solution of `A x = b` is differentiated implicitly, by `A dx = db - dA x`, so a gradient costs
one more solve and no stored iterations.
"""

from collections.abc import Callable

from array_api_compat import is_lazy_array
from jaxtyping import Bool, Float

from jaxfill.core.late import Array, jax
from jaxfill.numerics.arrays import AnyArray, namespace

Operator = Callable[[AnyArray], AnyArray]

_TINY = 1e-30
# A gradient has no good initial guess, as a fill has, so its solve is more thorough.
_GRADIENT_TOLERANCE_FACTOR = 0.02
_GRADIENT_STEPS_FACTOR = 4


def conjugate_gradients(
    operator: Operator,
    residual: Float[AnyArray, "*shape"],
    precondition: Operator = lambda residual: residual,
    *,
    steps: int | Array,
    tolerance: float | Array,
    axis: int | tuple[int, int] | None = None,
) -> Float[AnyArray, "*shape"]:
    """Solves `operator(x) = residual` from zero, for a symmetric positive semidefinite operator.

    Unlike JAX's own solver it takes independent systems side by side (`axis` is the one to sum
    over), and stops on the preconditioned residual, which is what bounds the error.
    """
    xp = namespace(residual)

    def dot(first: AnyArray, second: AnyArray) -> AnyArray:
        if axis is None:
            return xp.vdot(first, second)
        if axis == (-2, -1):  # several times as fast as the sum of products
            return xp.vecdot(first, second).sum(axis=-1)[..., None, None]
        return (first * second).sum(axis=axis, keepdims=True)

    def quotient(above: AnyArray, below: AnyArray) -> AnyArray:
        return xp.where(below > _TINY, above / xp.maximum(below, _TINY), 0.0)

    def unconverged(state: tuple[AnyArray, ...]) -> AnyArray:
        return (state[0] < steps) & (state[4] > target).any()

    def advance(state: tuple[AnyArray, ...]) -> tuple[AnyArray, ...]:
        step, solution, residual, direction, norm = state
        image = operator(direction)
        length = xp.where(norm > target, quotient(norm, dot(direction, image)), 0.0)
        residual = residual - length * image
        preconditioned = precondition(residual)
        new_norm = dot(residual, preconditioned)
        new_direction = preconditioned + quotient(new_norm, norm) * direction
        return step + 1, solution + length * direction, residual, new_direction, new_norm

    direction = precondition(residual)
    norm = dot(residual, direction)
    target = tolerance**2 * norm
    state: tuple[AnyArray, ...] = xp.int32(0), xp.zeros_like(residual), residual, direction, norm
    if is_lazy_array(residual):
        return jax.lax.while_loop(unconverged, advance, state)[1]
    while unconverged(state):
        state = advance(state)
    return state[1]


def solve_within(
    unknown: Bool[AnyArray, "*shape"],
    operator: Operator,
    right: Float[AnyArray, "*shape"],
    precondition: Operator,
    *,
    steps: int | Array,
    tolerance: float | Array,
    axis: int | tuple[int, int] | None = None,
) -> Float[AnyArray, "*shape"]:
    """The differentiable solution of `operator(x) = right` on the `unknown` entries; 0 elsewhere.

    `precondition` must keep the other entries zero.
    """
    xp, within = namespace(right), unknown.astype(right.dtype)

    def solve(right: AnyArray, steps: int | Array, tolerance: float | Array) -> AnyArray:
        # A cotangent can be so small that its square would underflow.
        size = xp.maximum(xp.abs(right).max(axis=axis, keepdims=True), _TINY)
        return size * conjugate_gradients(
            lambda x: within * operator(x),
            right / size,
            precondition,
            steps=steps,
            tolerance=tolerance,
            axis=axis,
        )

    if not is_lazy_array(right):
        return solve(within * right, steps, tolerance)
    traced = jax.jit(solve)  # The forward and the transposed solve then share one tracing.
    return within * jax.lax.custom_linear_solve(
        lambda x: within * operator(within * x),
        within * right,
        lambda _, right: traced(right, steps, tolerance),
        lambda _, right: traced(
            right, _GRADIENT_STEPS_FACTOR * steps, _GRADIENT_TOLERANCE_FACTOR * tolerance
        ),
        symmetric=True,
    )
