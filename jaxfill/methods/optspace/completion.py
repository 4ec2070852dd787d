"""OptSpace on one matrix. The model is `X S Yᵀ`, with `XᵀX = n I` and `YᵀY = m I` at the start."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxfill.numerics.linalg import conjugate_gradients, full_precision

Matrix = Float[Array, "row column"]
Observed = Bool[Array, "row column"]

_FIRST_STEP = 0.1
_HALVINGS = 20


class _Factors(NamedTuple):
    x: Float[Array, "row rank"]
    s: Float[Array, "rank rank"]
    y: Float[Array, "column rank"]


def _extent(observed: Observed) -> tuple[Array, Array, Array]:
    """Rows, columns and entries with data. Empty rows and columns are not part of the problem."""
    return observed.any(axis=1).sum(), observed.any(axis=0).sum(), observed.sum()


def trim(observed: Observed, key: Array) -> Observed:
    """Thins out columns, then rows, that have more than twice the mean number of entries."""

    def thin_columns(observed: Observed, key: Array) -> Observed:
        counts = observed.sum(axis=0)
        most = 2 * counts.sum() / jnp.maximum((counts > 0).sum(), 1)

        def thinned() -> Observed:
            lots = jnp.where(observed, jax.random.uniform(key, observed.shape), 2.0)
            place = jnp.argsort(jnp.argsort(lots, axis=0), axis=0)
            return observed & ((counts <= most) | (place < jnp.ceil(most) - 1))

        return jax.lax.cond(jnp.any(counts > most), thinned, lambda: observed)

    first, second = jax.random.split(key)
    return thin_columns(thin_columns(observed, first).T, second).T


@jax.jit
@full_precision
def estimate_rank(matrix: Float[ArrayLike, "row column"]) -> Int[Array, ""]:
    """The larger of the algorithm's two estimates from the singular values. NaN is missing."""
    observed = jnp.isfinite(matrix)
    values = jnp.linalg.svd(jnp.where(observed, matrix, 0.0), compute_uv=False)[:100]
    if len(values) < 2:
        return jnp.int32(1)
    values = values / jnp.maximum(values[0], 1e-30) + 1e-7
    rows, columns, entries = _extent(observed)
    density = jnp.maximum(entries, 1) / jnp.sqrt(jnp.maximum(rows * columns, 1))
    index = jnp.arange(1, len(values))
    by_ratio = 1 + jnp.argmin((values[1:] + jnp.sqrt(index / density)) / values[:-1])

    gaps = values[:-1] - values[1:]
    largest_ahead = jax.lax.cummax(gaps / (gaps[-11:].mean() + 1e-7), reverse=True)
    weights = 0.05 * jnp.arange(1, 2001)[:, None]
    ranks = jnp.argmin(weights * largest_ahead + index, axis=1)
    return jnp.maximum(ranks[jnp.argmax(ranks > 0)], by_ratio)


def _supported_rank(observed: Observed, rank: int) -> Int[Array, ""]:
    """The highest rank up to `rank` with no more degrees of freedom than there are entries."""
    rows, columns, entries = _extent(observed)
    ranks = jnp.arange(1, rank + 1)
    # At the rank of the shorter side, any values would fit the gaps.
    fits = (ranks < jnp.minimum(rows, columns)) & (ranks * (rows + columns - ranks) <= entries)
    return jnp.maximum(fits.sum(), 1)


def _spectral_start(trimmed: Matrix, rank: int) -> tuple[Array, Array]:
    """The leading singular vectors, from the smaller Gram matrix."""
    if trimmed.shape[0] > trimmed.shape[1]:
        return _spectral_start(trimmed.T, rank)[::-1]
    left = jnp.linalg.eigh(trimmed @ trimmed.T)[1][:, ::-1][:, :rank]
    right = trimmed.T @ left
    lengths = jnp.linalg.norm(right, axis=0)
    real = lengths > 1e-5 * lengths[0]
    return left * real, jnp.where(real, right / jnp.maximum(lengths, 1e-30), 0.0)


def _residual(factors: _Factors, target: Matrix, observed: Observed) -> Matrix:
    return observed * (factors.x @ factors.s @ factors.y.T - target)


def _solve_core(factors: _Factors, residual: Matrix, observed: Observed) -> _Factors:
    """The least-squares `S`.

    The normal equations are near a multiple of the identity, so a few warm-started steps of
    conjugate gradients do the work of a factorisation of size rank², and survive a singular one.
    """
    x, s, y = factors
    change = conjugate_gradients(
        lambda step: x.T @ (observed * (x @ step @ y.T)) @ y,
        -x.T @ residual @ y,
        steps=min(s.size, 50),
        tolerance=5e-2,
    )
    return _Factors(x, s + change, y)


def _descend(factors: _Factors, residual: Matrix, observed: Observed) -> tuple[_Factors, Matrix]:
    """A gradient step on the two Grassmann manifolds, by backtracking, and the new residual."""
    x, s, y = factors
    rows, columns, _ = _extent(observed)
    w, z = residual @ y @ s.T, (x.T @ residual).T @ s
    w, z = w - x @ (x.T @ w) / rows, z - y @ (y.T @ z) / columns
    # The cost is a quartic in the step. Its coefficients give every trial at once, and without
    # the cancellation that comparing two float32 costs would suffer.
    first = observed * (jnp.c_[w @ s, x @ s] @ jnp.c_[y, z].T)
    second = observed * (w @ s @ z.T)
    steps = _FIRST_STEP * 0.5 ** jnp.arange(_HALVINGS + 1)
    slope = (
        jnp.vdot(second, second) / 2 * steps**3
        - jnp.vdot(first, second) * steps**2
        + (jnp.vdot(first, first) / 2 + jnp.vdot(residual, second)) * steps
        - jnp.vdot(residual, first)
    )
    accepted = slope <= -0.5 * (jnp.vdot(w, w) + jnp.vdot(z, z))
    step = steps[jnp.argmax(accepted.at[-1].set(True))]
    return _Factors(x - step * w, s, y - step * z), residual - step * (first - step * second)


@partial(jax.jit, static_argnames="rank")
@full_precision
def complete(
    matrix: Float[ArrayLike, "row column"],
    key: Array,
    *,
    rank: int,
    iterations: int = 50,
    tolerance: float = 1e-6,
) -> Matrix:
    """The low-rank model of a matrix whose missing entries are NaN.

    The model is NaN in each row and column with fewer entries than the rank: nothing determines it
    there, and descent would leave it near zero.
    """
    observed = jnp.isfinite(matrix)
    rank = min(rank, *observed.shape)
    used = _supported_rank(observed, rank)
    rows, columns, entries = _extent(observed)
    known = jnp.where(observed, matrix, 0.0)
    peak = jnp.maximum(jnp.abs(known).max(), 1e-30)
    size = jnp.linalg.norm(known / peak) / jnp.sqrt(used * jnp.maximum(entries, 1))
    target = known / peak / jnp.maximum(size, 1e-30)

    left, right = _spectral_start(trim(observed, key) * target, rank)
    active = jnp.arange(rank) < used
    x, y = jnp.sqrt(rows) * left * active, jnp.sqrt(columns) * right * active
    factors = _Factors(x, x.T @ target @ y / jnp.maximum(entries, 1), y)
    for _ in range(2):  # each solution is rough, and this one starts far off
        factors = _solve_core(factors, _residual(factors, target, observed), observed)

    def unfinished(state: tuple[Array, _Factors, Matrix]) -> Array:
        return (state[0] < iterations) & (jnp.sum(state[2] ** 2) > tolerance**2 * entries)

    def advance(state: tuple[Array, _Factors, Matrix]) -> tuple[Array, _Factors, Matrix]:
        factors = _solve_core(*_descend(state[1], state[2], observed), observed)
        return state[0] + 1, factors, _residual(factors, target, observed)

    start = jnp.int32(0), factors, _residual(factors, target, observed)
    x, s, y = jax.lax.while_loop(unfinished, advance, start)[1]
    determined = (observed.sum(axis=1, keepdims=True) >= used) & (observed.sum(axis=0) >= used)
    return jnp.where(determined, x @ s @ y.T * size * peak, jnp.nan)
