"""Alternating least squares, for a matrix of low rank on which OptSpace's descent is too slow.

The descent has one step length for both factors and for all components. The largest singular value
and the longer side limit it, so the steps that it needs grow with the square of the condition
number, and with the ratio of the sides. Alternating least squares has no step length. It minimises

    |E ∘ (X Yᵀ - A)|² + ridge (|X|² + |Y|²)

exactly in X and in Y by turns. The ridge falls towards zero, which keeps it out of local minima.

On a noisy matrix, stopping the descent early guards against overfitting. So this fit replaces the
descent's only if it is nearly exact, and far closer.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxfill.methods.optspace.descent import TOLERANCE, Loop
from jaxfill.methods.optspace.start import Count, Matrix, Observed, extent, singular_vectors
from jaxfill.numerics.linalg import masked_grams, quotient, safe_norm, solve_small

Scalar = Float[Array, ""]

_EXACT = 1e-5  # a relative noise that rounding explains
_NEARLY_EXACT = 2e-3  # a relative residual
_LEAST_REDUCTION = 0.2  # of the descent's residual
_OVERSAMPLING = 1.3  # entries per degree of freedom; with fewer, a close fit proves nothing
_FIRST_RIDGE = 0.1  # of the largest singular value
_RIDGE_DECAY = 0.6  # in each sweep
_NEGLIGIBLE_RIDGE = 0.01  # of the residual's norm; a smaller ridge no longer holds a component back
_LEAST_PROGRESS = 0.01  # of the residual in a sweep, for a fit that is not yet good enough
_SWEEPS = 200


class RankTest(enum.IntEnum):
    """Whether a matrix has exactly the given rank, judged cheaply from a part without gaps."""

    NO_GAIN = 0  # it is noisy, or the descent has converged
    POSSIBLE = 1  # it is nearly of this rank, or its rows share too few columns to tell
    EXACT = 2


class _State(NamedTuple):
    x: Float[Array, "row rank"]
    y: Float[Array, "column rank"]
    ridge: Scalar
    residual: Scalar  # its norm
    unfinished: Bool[Array, ""]


def residual_to_beat(residual: Scalar) -> Scalar:
    """The relative residual below which a fit replaces that of the descent."""
    return jnp.clip(_LEAST_REDUCTION * residual, 2 * TOLERANCE, _NEARLY_EXACT)


def check_rank(
    known: Matrix, observed: Observed, rank: int, used: Count, residual: Scalar
) -> Int[Array, ""]:
    """The `RankTest` of a matrix on which the descent left this relative `residual`."""
    rows, columns, entries = extent(observed)
    variance, shared = _noise(known, observed, rank, used)
    noise = jnp.sqrt(quotient(variance * entries, jnp.sum(known**2)))
    is_possible = (
        (residual > 2 * TOLERANCE)
        & (entries >= _OVERSAMPLING * used * (rows + columns - used))
        & (noise <= residual_to_beat(residual))
    )
    # A submatrix that is nearly square is often nearly singular by chance.
    is_exact = (noise < _EXACT) & (shared >= 1.5 * used + 2)
    verdict = jnp.where(is_exact, int(RankTest.EXACT), int(RankTest.POSSIBLE))
    return jnp.where(is_possible, verdict, int(RankTest.NO_GAIN))


def _noise(known: Matrix, observed: Observed, rank: int, used: Count) -> tuple[Scalar, Count]:
    """The variance beyond rank `used` in a submatrix without gaps, and its number of columns.

    It has `used + 1` rows, so it is singular if the whole matrix has rank `used`.
    """
    if known.shape[0] > known.shape[1]:
        return _noise(known.T, observed.T, rank, used)
    energy = jnp.sum(known**2, axis=1)

    def pick(state: tuple[Array, Array], active: Array) -> tuple[tuple[Array, Array], Array]:
        free, shared = state
        # The row that keeps most columns is taken, and of several such rows the largest.
        score = (observed & shared).sum(axis=1) + quotient(energy, 2 * energy.max())
        row = jnp.argmax(free * score)
        return (free.at[row].set(False), shared & (observed[row] | ~active)), active * known[row]

    start = energy > 0, observed.any(axis=0)
    (_, shared), picked = jax.lax.scan(pick, start, jnp.arange(rank + 1) <= used)
    # A GPU decomposes a batch at once only if its matrices are small on both sides.
    values = jnp.linalg.svd(jnp.linalg.qr((picked * shared).T, mode="r"), compute_uv=False)
    return values[used] ** 2 / (shared.sum() - used).clip(1), shared.sum()


def alternate(
    known: Matrix,
    observed: Observed,
    rank: int,
    used: Count,
    goal: Scalar,
    wanted: Bool[Array, ""],
    loop: Loop,
) -> Matrix:
    """The model X Yᵀ. It gives up when it stalls above the relative residual `goal`.

    Unless it is `wanted` it takes no step, which saves the time under `vmap` too.
    """
    left, right = singular_vectors(known, rank)
    values = jnp.sum(left * (known @ right), axis=0)
    largest, size = jax.lax.stop_gradient((values[0], safe_norm(known)))
    epsilon = float(jnp.finfo(known.dtype).eps)
    precision = epsilon**0.85 * size
    # Damping keeps a singular system solvable. Unlike the ridge, it does not move the solution.
    damping = 16 * epsilon * jnp.maximum(largest, 1.0)

    def regress(own: Array, basis: Array, target: Array, seen: Array, ridge: Array) -> Array:
        grams = masked_grams(basis, seen.astype(basis.dtype), ridge + damping)
        return own + solve_small(grams, (seen * (target - own @ basis.T)) @ basis - ridge * own)

    def sweep(old: _State) -> _State:
        y = regress(old.y, old.x, known.T, observed.T, old.ridge)
        x = regress(old.x, y, known, observed, old.ridge)
        model, before = jax.lax.stop_gradient((x @ y.T, old.x @ old.y.T))
        residual = jnp.linalg.norm(observed * (model - known))
        is_moving = jnp.where(
            residual < goal * size,
            jnp.linalg.norm(model - before) > precision,
            residual < (1 - _LEAST_PROGRESS) * old.residual,
        )
        unfinished = (residual > precision) & (
            is_moving | (old.ridge > _NEGLIGIBLE_RIDGE * residual)
        )
        return _State(x, y, _RIDGE_DECAY * old.ridge, residual, unfinished)

    roots = jax.lax.stop_gradient(jnp.sqrt(values.clip(0))) * (jnp.arange(rank) < used)
    start = _State(left * roots, right * roots, _FIRST_RIDGE * largest, size, wanted)
    last = loop(lambda state: state.unfinished, sweep, start, _SWEEPS)
    return last.x @ last.y.T
