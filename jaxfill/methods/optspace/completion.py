"""OptSpace on one matrix, whose missing entries are NaN: the descent, and then its refinement."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxfill.methods.optspace import refinement
from jaxfill.methods.optspace.descent import Loop, descend, differentiable_loop, fast_loop
from jaxfill.methods.optspace.start import Count, Matrix, Observed, supported_rank
from jaxfill.numerics.linalg import full_precision, quotient, safe_norm


class Completion(NamedTuple):
    """The model is NaN in each row and column that has fewer entries than the rank.

    Nothing determines it there, and the descent would leave it near zero.
    """

    model: Float[Array, "*batch row column"]
    residual: Float[Array, "*batch"]  # on the observed entries, over their norm


class _Problem(NamedTuple):
    known: Matrix  # over `peak`, and zero in the gaps
    observed: Observed
    peak: Float[Array, ""]
    rank: int
    used: Count  # the rank that the entries support

    @classmethod
    def of(cls, matrix: Array, rank: int) -> "_Problem":
        observed, rank = jnp.isfinite(matrix), min(rank, *matrix.shape)
        known = jnp.where(observed, matrix, 0.0)
        peak = jax.lax.stop_gradient(jnp.abs(known).max())
        peak = jnp.where(peak > 0, peak, 1.0)
        return cls(known / peak, observed, peak, rank, supported_rank(observed, rank))

    def completion(self, model: Array) -> Completion:
        known, observed, peak, _, used = self
        determined = (observed.sum(axis=1, keepdims=True) >= used) & (observed.sum(axis=0) >= used)
        residual = quotient(safe_norm(observed * (model - known)), safe_norm(known))
        return Completion(jnp.where(determined, model * peak, jnp.nan), residual)


@full_precision
def published(
    matrix: Matrix,
    key: Array,
    rank: int,
    iterations: int,
    loop: Loop = fast_loop,
    may_branch: bool = False,
) -> tuple[Completion, Int[Array, ""]]:
    """What the published algorithm gives, and the matrix's `refinement.RankTest`."""
    known, observed, _, rank, used = problem = _Problem.of(matrix, rank)
    model = descend(known, observed, key, rank, used, iterations, loop, may_branch)
    found = problem.completion(model)
    known, residual = jax.lax.stop_gradient((known, found.residual))
    return found, refinement.check_rank(known, observed, rank, used, residual)


@full_precision
def refined(
    matrix: Matrix, first: Completion, promising: Bool[Array, ""], rank: int, loop: Loop = fast_loop
) -> Completion:
    """The fit of alternating least squares if that is nearly exact, and otherwise the `first`."""
    known, observed, _, rank, used = problem = _Problem.of(matrix, rank)
    goal = refinement.residual_to_beat(first.residual)
    second = problem.completion(
        refinement.alternate(known, observed, rank, used, goal, promising, loop)
    )
    is_better = promising & (second.residual < goal)
    return jax.tree.map(lambda new, old: jnp.where(is_better, new, old), second, first)


def _both(matrix: Array, key: Array, rank: int, iterations: int, loop: Loop) -> Completion:
    first, rank_test = published(matrix, key, rank, iterations, loop)
    return refined(matrix, first, rank_test != int(refinement.RankTest.NO_GAIN), rank, loop)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _complete(matrix: Array, key: Array, rank: int, iterations: int) -> Completion:
    return _both(matrix, key, rank, iterations, fast_loop)


@_complete.defjvp
def _complete_jvp(
    rank: int, iterations: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Completion, Completion]:
    """The derivative goes through every step, since a noisy matrix never reaches the optimum."""
    matrix, key = primals
    return jax.jvp(
        lambda matrix: _both(matrix, key, rank, iterations, differentiable_loop),
        (matrix,),
        tangents[:1],
    )


@functools.partial(jax.jit, static_argnames=("rank", "iterations"))
def complete(matrix: Matrix, key: Array, *, rank: int, iterations: int = 50) -> Completion:
    """Both stages, as one function that can be differentiated."""
    return _complete(matrix, key, rank, iterations)
