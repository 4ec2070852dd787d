"""What OptSpace does before its descent: the rank, trimming, and the spectral start."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxfill.numerics.linalg import full_precision, quotient, safe_norm
from jaxfill.numerics.recursion import when_any

Matrix = Float[Array, "row column"]
Observed = Bool[Array, "row column"]
Count = Int[Array, ""]

_NEGLIGIBLE = 1e-5  # of the largest singular value


def extent(observed: Observed) -> tuple[Count, Count, Count]:
    """Rows, columns and entries with data. Empty rows and columns are not part of the problem."""
    return observed.any(axis=1).sum(), observed.any(axis=0).sum(), observed.sum()


def trim(observed: Observed, key: Array) -> Observed:
    """Thins out columns, then rows, that have more than twice the mean number of entries."""

    def thin_columns(observed: Array, key: Array) -> Array:
        counts = observed.sum(axis=0)
        most = 2 * counts.sum() / jnp.maximum((counts > 0).sum(), 1)

        def thinned(observed: Array) -> Array:
            draws = jnp.where(observed, jax.random.uniform(key, observed.shape, jnp.float32), 2.0)
            place = jnp.argsort(jnp.argsort(draws, axis=0), axis=0)
            return observed & ((counts <= most) | (place < jnp.ceil(most) - 1))

        return when_any(counts > most, thinned, observed)

    first, second = jax.random.split(key)
    return thin_columns(thin_columns(observed, first).T, second).T


@jax.jit
@full_precision
def estimate_rank(matrix: Float[ArrayLike, "row column"]) -> Count:
    """The larger of the authors' two estimates from the singular values. NaN is missing."""
    observed = jnp.isfinite(matrix)
    values = jnp.linalg.svd(jnp.where(observed, matrix, 0.0), compute_uv=False)[:100]
    if len(values) < 2:
        return jnp.int32(1)
    values = values / jnp.maximum(values[0], 1e-30) + 1e-7
    rows, columns, entries = extent(observed)
    density = jnp.maximum(entries, 1) / jnp.sqrt(jnp.maximum(rows * columns, 1))
    index = jnp.arange(1, len(values))
    by_ratio = 1 + jnp.argmin((values[1:] + jnp.sqrt(index / density)) / values[:-1])

    # The second estimate looks for the last gap that is large beside those of the smallest values.
    gaps = values[:-1] - values[1:]
    largest_ahead = jax.lax.cummax(gaps / (gaps[-11:].mean() + 1e-7), reverse=True)
    weights = 0.05 * jnp.arange(1, 2001)[:, None]
    ranks = jnp.argmin(weights * largest_ahead + index, axis=1)
    return jnp.maximum(ranks[jnp.argmax(ranks > 0)], by_ratio)


def supported_rank(observed: Observed, rank: int) -> Count:
    """The highest rank up to `rank` with no more degrees of freedom than there are entries."""
    rows, columns, entries = extent(observed)
    ranks = jnp.arange(1, rank + 1)
    # At the rank of the shorter side, any values would fit the gaps.
    fits = (ranks < jnp.minimum(rows, columns)) & (ranks * (rows + columns - ranks) <= entries)
    return jnp.maximum(fits.sum(), 1)


def singular_vectors(
    matrix: Matrix, rank: int
) -> tuple[Float[Array, "row rank"], Float[Array, "column rank"]]:
    """The leading ones, from the smaller Gram matrix. Those of a negligible value are zero."""
    if matrix.shape[0] > matrix.shape[1]:
        return singular_vectors(matrix.T, rank)[::-1]
    left = _eigenvectors(matrix @ matrix.T)[:, ::-1][:, :rank]
    right = matrix.T @ left
    values = safe_norm(right, axis=0)
    real = values > _NEGLIGIBLE * values[0]
    return left * real, quotient(right, values * real)


@jax.custom_jvp
def _eigenvectors(gram: Array) -> Array:
    return jnp.linalg.eigh(gram)[1]


@_eigenvectors.defjvp
def _eigenvectors_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """JAX's own rule divides by zero where two eigenvalues are equal, as for two empty rows."""
    values, vectors = jnp.linalg.eigh(primals[0])
    gaps = values - values[:, None]
    distinct = jnp.abs(gaps) > jnp.finfo(values.dtype).eps * values[-1]
    mixing = jnp.where(distinct, 1 / jnp.where(distinct, gaps, 1.0), 0.0)
    return vectors, vectors @ (mixing * (vectors.T @ tangents[0] @ vectors))
