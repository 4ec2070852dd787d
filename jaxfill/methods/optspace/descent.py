"""The descent of OptSpace (Keshavan, Montanari and Oh 2010), with the constants of its authors.

It minimises ½ |E ∘ (X S Yᵀ - A)|² for the n x m matrix A and the mask E of its observed entries.
X and Y start with XᵀX = n I and YᵀY = m I, and take gradient steps on their Grassmann manifolds.
After each step, the small matrix S is solved for.

Only rows with gaps need the mask and a stored residual. For whole rows, every product with the
residual X S Yᵀ - A follows from A and the Gram matrices of the factors, at less cost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxfill.methods.optspace.start import Count, Matrix, Observed, extent, singular_vectors, trim
from jaxfill.numerics.linalg import quotient, safe_norm

TOLERANCE = 1e-6  # of the residual's root mean square, when the entries' mean square is the rank
_FIRST_STEP = 0.1
_HALVINGS = 20
_SOLVER_STEPS = 50  # of conjugate gradients, at most
_SOLVER_TOLERANCE = 5e-2
_MASKED_SHARE = 3 / 8  # of the rows, in the faster form
_LEAST_ROWS_TO_BRANCH = 96  # With fewer, the faster form does not repay its compilation.

# From (unfinished, step, state, most steps) to the last state. JAX cannot differentiate `fast_loop`
# in reverse.
Loop = Callable[[Callable[[Any], Any], Callable[[Any], Any], Any, int], Any]


class _Rows(NamedTuple):
    """The rows with gaps come first, and the whole ones after them."""

    observed: Bool[Array, "masked column"]
    whole: Float[Array, "whole column"]  # their entries
    whole_t: Float[Array, "column whole"]


class _State(NamedTuple):
    """It holds Xᵀ and Yᵀ, since a CPU is several times as fast with the long axis last."""

    x: Float[Array, "rank row"]
    s: Float[Array, "rank rank"]
    y: Float[Array, "rank column"]
    residual: Float[Array, "masked column"]
    projected: Float[Array, "rank whole"]  # (A Y)ᵀ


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
    known: Matrix,
    observed: Observed,
    key: Array,
    rank: int,
    used: Count,
    steps: int,
    loop: Loop,
    may_branch: bool,
) -> Matrix:
    """The model X S Yᵀ, of which `used` of the `rank` components are not zero.

    `known` is zero where it is not `observed`, and of about unit size. With `may_branch`, a matrix
    with many whole rows takes a faster form of the same steps. Under `vmap` both would run.
    """
    height, width, entries = (count.astype(known.dtype) for count in extent(observed))
    scale = safe_norm(known) / jnp.sqrt(used * jnp.maximum(entries, 1))
    target, active = quotient(known, scale), jnp.arange(rank) < used
    left, right = singular_vectors(trim(observed, key) * target, rank)
    x, y = jnp.sqrt(height) * left * active, jnp.sqrt(width) * right * active

    def model(masked: int, order: Any = slice(None)) -> Matrix:
        sizes, mask = (height.clip(1), width.clip(1), entries.clip(1)), observed[order][:masked]
        return _descended(x[order].T, y.T, target[order], mask, sizes, steps, loop)

    few = round(_MASKED_SHARE * len(known))
    if not may_branch or len(known) < _LEAST_ROWS_TO_BRANCH:
        return scale * model(len(known))
    # The model stays zero in empty rows and columns, so they need no mask.
    seen = observed.sum(axis=1)
    has_gaps = (seen > 0) & (seen < width)
    order = jnp.argsort(~has_gaps)
    return scale * jax.lax.cond(
        has_gaps.sum() <= few,
        lambda: model(few, order)[jnp.argsort(order)],
        lambda: model(len(known)),
    )


def _descended(
    x: Array,
    y: Array,
    target: Matrix,
    observed: Array,
    sizes: tuple[Array, Array, Array],
    steps: int,
    loop: Loop,
) -> Matrix:
    """From the start Xᵀ, Yᵀ. The rows of the target after those of `observed` are whole."""
    (height, width, entries), masked = sizes, len(observed)
    rows = _Rows(observed, target[masked:], _transposed(target[masked:]))

    def advance(state: _State) -> _State:
        return _solve_middle(_gradient_step(state, rows, height, width), rows, loop)

    def unfinished(state: _State) -> Array:
        x, s, y, residual, _ = state
        allowed = TOLERANCE**2 * entries - _inner(residual, residual)
        return jax.lax.cond(
            allowed < 0,
            lambda: True,
            lambda: jnp.sum((x[:, masked:].T @ s @ y - rows.whole) ** 2) > allowed,
        )

    s = x @ target @ y.T / entries
    residual = observed * (x[:, :masked].T @ s @ y - target[:masked])
    state = _State(x, s, y, residual, y @ rows.whole_t)
    # Each solution for S is rough, and the first one starts far off, so it is improved once.
    state = jax.lax.fori_loop(0, 2, lambda _, state: _solve_middle(state, rows, loop), state)
    x, s, y, *_ = loop(unfinished, advance, state, steps)
    return x.T @ s @ y


def _transposed(matrix: Array) -> Array:
    """A copy. XLA would fold a plain transpose into a product, and pick a far slower kernel."""
    return jax.lax.optimization_barrier(jax.lax.optimization_barrier(matrix).T)


def _inner(a: Array, b: Array) -> Array:
    """Unlike `jnp.vdot`, it takes XLA a single loop for a small matrix."""
    return jnp.sum(a * b)


def _solve_middle(state: _State, rows: _Rows, loop: Loop) -> _State:
    """Moves S to its least-squares value.

    The normal equations are near a multiple of the identity, so a few warm-started steps of
    conjugate gradients do the work of a factorisation of size rank², and survive a singular one.
    """
    x, s, y, residual, projected = state
    x, whole = jnp.split(x, [len(residual)], axis=1)
    tall, x_gram, y_gram = _transposed(x), whole @ whole.T, y @ y.T
    right = whole @ projected.T - x_gram @ s @ y_gram - x @ residual @ y.T
    # The solution is proportional to the right side, whose size could make a gradient overflow.
    unit = jnp.sqrt(jax.lax.stop_gradient(_inner(right, right)))
    right = quotient(right, unit)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        square, rest, direction, s, residual = state
        wide = direction @ y
        change = jnp.where(rows.observed, tall @ wide, 0)
        image = (x @ change + x_gram @ wide) @ y.T
        length = quotient(square, _inner(direction, image))
        rest = rest - length * image
        new_square = _inner(rest, rest)
        turned = rest + quotient(new_square, square) * direction
        step = unit * length
        return new_square, rest, turned, s + step * direction, residual + step * change

    start = _inner(right, right), right, right, s, residual
    most = min(s.size, _SOLVER_STEPS)
    *_, s, residual = loop(lambda state: state[0] > _SOLVER_TOLERANCE**2, advance, start, most)
    return state._replace(s=s, residual=residual)


def _gradient_step(state: _State, rows: _Rows, height: Array, width: Array) -> _State:
    """A step of X and Y, whose length is found by backtracking."""
    x, s, y, residual, projected = state
    masked, rank, s_t = len(residual), len(s), _transposed(s)
    model = s_t @ x
    whole = model[:, masked:]
    by_x = s @ jnp.c_[_transposed(residual @ _transposed(y)), y @ y.T @ whole - projected]
    by_y = model[:, :masked] @ residual + whole @ whole.T @ y - whole @ rows.whole
    w, z = by_x - by_x @ x.T / height @ x, by_y - by_y @ y.T / width @ y
    # A step t adds t² second - t first to the residual, so the cost is a quartic. Its coefficients
    # give every trial at once, without the cancellation that comparing float32 costs would suffer.
    left, right, moved = jnp.r_[s_t @ w, model], jnp.r_[y, z], z @ rows.whole_t
    tall, whole = _transposed(left[:, :masked]), left[:, masked:]
    first = jnp.where(rows.observed, tall @ right, 0)
    second = jnp.where(rows.observed, tall[:, :rank] @ z, 0)
    a, b = whole @ whole.T, right @ right.T
    first_first = _inner(first, first) + _inner(a, b)
    first_second = _inner(first, second) + _inner(a[:rank], b[rank:])
    second_second = _inner(second, second) + _inner(a[:rank, :rank], b[rank:, rank:])
    residual_second = _inner(residual, second) + _inner(a[rank:, :rank], b[:rank, rank:])
    residual_second -= _inner(whole[:rank], moved)
    steps = _FIRST_STEP * 0.5 ** jnp.arange(_HALVINGS + 1, dtype=x.dtype)
    slope = (
        second_second / 2 * steps**3
        - first_second * steps**2
        + (first_first / 2 + residual_second) * steps
    )
    accepted = slope <= _inner(w, by_x - w / 2) + _inner(z, by_y - z / 2)
    step = steps[jnp.argmax(accepted.at[-1].set(True))]
    residual -= step * (first - step * second)
    return _State(x - step * w, s, y - step * z, residual, projected - step * moved)
