"""The descent of OptSpace (Keshavan, Montanari and Oh 2010), with the constants of its authors.

It minimises ½ |E ∘ (X S Yᵀ - A)|² for the n x m matrix A and the mask E of its observed entries.
X and Y start with XᵀX = n I and YᵀY = m I, and take gradient steps on their Grassmann manifolds.
After each step, the small matrix S is solved for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxfill.methods.optspace.start import Count, Matrix, Observed, extent, singular_vectors, trim
from jaxfill.numerics.linalg import quotient, safe_norm

TOLERANCE = 1e-6  # of the residual's root mean square, when the entries' mean square is the rank
_FIRST_STEP = 0.1
_HALVINGS = 20
_SOLVER_STEPS = 50  # of conjugate gradients, at most
_SOLVER_TOLERANCE = 5e-2

# From (unfinished, step, state, most steps) to the last state. JAX cannot differentiate `fast_loop`
# in reverse.
Loop = Callable[[Callable[[Any], Any], Callable[[Any], Any], Any, int], Any]


class _Factors(NamedTuple):
    x: Float[Array, "row rank"]
    s: Float[Array, "rank rank"]
    y: Float[Array, "column rank"]


def fast_loop(
    unfinished: Callable[[Any], Any], step: Callable[[Any], Any], state: Any, most: int
) -> Any:
    return jax.lax.while_loop(
        lambda counted: (counted[0] < most) & unfinished(counted[1]),
        lambda counted: (counted[0] + 1, step(counted[1])),
        (jnp.int32(0), state),
    )[1]


def differentiable_loop(
    unfinished: Callable[[Any], Any], step: Callable[[Any], Any], state: Any, most: int
) -> Any:
    """It keeps only the state of each step, and computes the rest again for the gradient."""

    @jax.checkpoint
    def step_or_wait(state: Any, _: None) -> tuple[Any, None]:
        return jax.lax.cond(unfinished(state), step, lambda state: state, state), None

    return jax.lax.scan(step_or_wait, state, length=most)[0]


def descend(
    known: Matrix, observed: Observed, key: Array, rank: int, used: Count, steps: int, loop: Loop
) -> Matrix:
    """The model X S Yᵀ, of which `used` of the `rank` components are not zero.

    `known` is zero where it is not `observed`, and of about unit size.
    """
    rows, columns, entries = (count.astype(known.dtype) for count in extent(observed))
    scale = safe_norm(known) / jnp.sqrt(used * jnp.maximum(entries, 1))
    target, mask = quotient(known, scale), observed.astype(known.dtype)

    def advance(state: tuple[_Factors, Array]) -> tuple[_Factors, Array]:
        stepped = _gradient_step(*state, mask, rows.clip(1), columns.clip(1))
        return _solve_middle(*stepped, mask, loop)

    def unfinished(state: tuple[_Factors, Array]) -> Array:
        return jnp.sum(state[1] ** 2) > TOLERANCE**2 * entries

    left, right = singular_vectors(trim(observed, key) * target, rank)
    active = jnp.arange(rank) < used
    x, y = jnp.sqrt(rows) * left * active, jnp.sqrt(columns) * right * active
    s = x.T @ target @ y / jnp.maximum(entries, 1)
    state = _Factors(x, s, y), mask * (x @ s @ y.T - target)
    # Each solution for S is rough, and the first one starts far off, so it is improved once.
    state = jax.lax.fori_loop(
        0, 2, lambda _, state: _solve_middle(state[0], state[1], mask, loop), state
    )
    x, s, y = loop(unfinished, advance, state, steps)[0]
    return x @ s @ y.T * scale


def _solve_middle(
    factors: _Factors, residual: Matrix, mask: Matrix, loop: Loop
) -> tuple[_Factors, Matrix]:
    """Moves S to its least-squares value, and gives the new residual too.

    The normal equations are near a multiple of the identity, so a few warm-started steps of
    conjugate gradients do the work of a factorisation of size rank², and survive a singular one.
    """
    x, s, y = factors
    right = -(x.T @ (residual @ y))
    # The solution is proportional to the right side, whose size could make a gradient overflow.
    unit = jax.lax.stop_gradient(safe_norm(right))
    right = quotient(right, unit)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        square, rest, direction, s, residual = state
        change = mask * (x @ direction @ y.T)
        image = x.T @ (change @ y)
        length = quotient(square, jnp.vdot(direction, image))
        rest = rest - length * image
        new_square = jnp.vdot(rest, rest)
        turned = rest + quotient(new_square, square) * direction
        step = unit * length
        return new_square, rest, turned, s + step * direction, residual + step * change

    start = jnp.vdot(right, right), right, right, s, residual
    most = min(s.size, _SOLVER_STEPS)
    *_, s, residual = loop(lambda state: state[0] > _SOLVER_TOLERANCE**2, advance, start, most)
    return _Factors(x, s, y), residual


def _gradient_step(
    factors: _Factors, residual: Matrix, mask: Matrix, rows: Array, columns: Array
) -> tuple[_Factors, Matrix]:
    """A step of X and Y, whose length is found by backtracking, and the new residual."""
    x, s, y = factors
    w, z = residual @ y @ s.T, (x.T @ residual).T @ s
    w, z = w - x @ (x.T @ w / rows), z - y @ (y.T @ z / columns)
    # The cost is a quartic in the step. Its coefficients give every trial at once, and without
    # the cancellation that comparing two float32 costs would suffer.
    first = mask * (jnp.c_[w @ s, x @ s] @ jnp.c_[y, z].T)
    second = mask * (w @ s @ z.T)
    steps = _FIRST_STEP * 0.5 ** jnp.arange(_HALVINGS + 1, dtype=x.dtype)
    slope = (
        jnp.vdot(second, second) / 2 * steps**3
        - jnp.vdot(first, second) * steps**2
        + (jnp.vdot(first, first) / 2 + jnp.vdot(residual, second)) * steps
        - jnp.vdot(residual, first)
    )
    accepted = slope <= -0.5 * (jnp.vdot(w, w) + jnp.vdot(z, z))
    step = steps[jnp.argmax(accepted.at[-1].set(True))]
    return _Factors(x - step * w, s, y - step * z), residual - step * (first - step * second)
