"""The conditional mean, a draw and the variance of the gaps in one window.

With `Q` the precision operator, `m` the missing samples and `o` the observed ones, the mean solves

    Q_mm x_m = -Q_mo x_o

(Rue and Held, Gaussian Markov Random Fields, 2005). Conjugate gradients need only products with
`Q`, which take two FFTs. Adding noise of covariance `Q` to the right side turns the mean into a
draw (Papandreou and Yuille, Gaussian sampling by local perturbations, 2010).
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxfill.methods.gaussian.approximation import approximate_covariance, if_any, level_inflation
from jaxfill.methods.gaussian.spectrum import (
    Rows,
    Spectrum,
    apply_precision,
    apply_root,
    at_resolution,
)
from jaxfill.methods.gaussian.windows import coarsen, end_taper
from jaxfill.numerics.batching import batched, on_accelerator
from jaxfill.numerics.cg import solve_within
from jaxfill.numerics.covariance import condition
from jaxfill.numerics.edges import ornstein_uhlenbeck_fill
from jaxfill.numerics.linalg import full_precision

Window = Float[Array, "channel time"]
Mask = Bool[Array, "channel time"]
Stack = Float[Array, "window channel time"]

_STEP_DECAY_SECONDS = 0.05  # The correction of a step at a gap's edge fades with this constant.
_FEW_ROWS = 3 / 8  # of the channels


@jax.jit
@full_precision
def initial_guess(
    precision: Float[Array, "channel channel"], sfreq: Array, windows: Stack
) -> Stack:
    """Fills the NaN from the other channels at each instant, and removes the steps at the edges."""

    decay = _STEP_DECAY_SECONDS * sfreq.astype(windows.dtype)

    def one(window: Array) -> Array:
        missing = jnp.isnan(window)
        known = jnp.where(missing, 0, window)

        def fill(rows: Rows) -> Array:
            gaps, right = missing[rows], -precision[rows] @ known
            change = condition(precision[rows][:, rows], jnp.zeros_like(right), gaps, right)
            guess = known[rows] + change
            after_gap, before_gap = (jnp.roll(gaps, shift, axis=1) for shift in (1, -1))
            steps = after_gap * (guess - jnp.roll(guess, 1, axis=1))
            steps += before_gap * (guess - jnp.roll(guess, -1, axis=1))
            steps = jnp.where(after_gap & before_gap, steps / 2, steps)
            return guess + gaps * ornstein_uhlenbeck_fill(steps, gaps, decay)

        return _in_damaged_rows(fill, missing, known, needs_all_rows=False)

    return batched(one)(windows)


@jax.jit
@full_precision
def solve_windows(
    spectrum: Spectrum,
    sfreq: Array,
    tolerance: Array,
    max_steps: Array,
    guesses: Stack,
    missing: Bool[Array, "window channel time"],
    noise: Stack,
    blackouts: Bool[Array, "window time"],
) -> Float[Array, "window 2 channel time"]:
    """`solve` for a stack of windows that are not periodic, and may be shorter than the fit's."""
    size, sfreq, tolerance = guesses.shape[-1], *jnp.array([sfreq, tolerance], guesses.dtype)
    one = partial(solve, at_resolution(spectrum, size), sfreq, tolerance, max_steps)
    tapered = guesses * end_taper(size).astype(guesses.dtype)
    solved = batched(one)(tapered, missing, noise, blackouts)
    if size // 2 + 1 == spectrum.partial_power.shape[1]:
        return solved
    return solved.at[:, 1].multiply(level_inflation(coarsen(spectrum.partial_power, size), missing))


def solve(
    spectrum: Spectrum,
    sfreq: float | Array,
    tolerance: float | Array,
    max_steps: int | Array,
    guess: Window,
    missing: Mask,
    noise: Window,
    blackout: Bool[Array, " time"],
) -> Float[Array, "2 channel time"]:
    """The filled window and its variance.

    White `noise` gives a draw, and zeros give the mean. In a `blackout`, all channels are missing.
    """
    right = if_any(noise != 0, partial(apply_root, spectrum), noise)
    right -= if_any(missing, partial(apply_precision, spectrum), guess)

    def fill(rows: Rows) -> Array:
        precondition, variance = approximate_covariance(spectrum, missing, blackout, rows, sfreq)
        change = solve_within(
            missing[rows],
            partial(apply_precision, spectrum, rows=rows),
            right[rows],
            precondition,
            steps=max_steps,
            tolerance=tolerance,
        )
        return jnp.stack([guess[rows] + change, variance])

    unchanged = jnp.stack([guess, jnp.zeros_like(guess)])
    return _in_damaged_rows(fill, missing, unchanged, needs_all_rows=blackout.any())


def _in_damaged_rows(
    function: Callable[[Rows], Array], missing: Mask, whole: Array, needs_all_rows: bool | Array
) -> Array:
    """`whole`, with what `function` gives for a set of rows that includes all those with a gap.

    As a rule few rows have a gap, which saves most of the work. The branches for none, few and all
    are in one program, so that other gaps need no other compilation.
    """
    if on_accelerator():  # Under `vmap` every branch would run.
        return function(slice(None))
    damaged, few = missing.any(axis=1), int(_FEW_ROWS * len(missing))

    def in_few() -> Array:
        rows = jnp.argsort(~damaged)[:few]
        return whole.at[..., rows, :].set(function(rows), unique_indices=True)

    # With few channels, the middle branch is not worth its compilation.
    branches = [lambda: whole, *([in_few] if few > 8 else []), lambda: function(slice(None))]
    return jax.lax.switch(damaged.any() * (1 + ((damaged.sum() > few) | needs_all_rows)), branches)
