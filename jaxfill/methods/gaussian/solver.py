"""The conditional mean, a draw and the variance of the gaps in one window.

With `Q` the precision operator, `m` the missing samples and `o` the observed ones, the mean solves

    Q_mm x_m = -Q_mo x_o

(Rue and Held, Gaussian Markov Random Fields, 2005). Conjugate gradients need only products with
`Q`, which take two FFTs. Adding noise of covariance `Q` to the right side turns the mean into a
draw (Papandreou and Yuille, Gaussian sampling by local perturbations, 2010).
"""

from collections.abc import Callable
from functools import partial

import array_api_extra as xpx
from jax import Array
from jaxtyping import Bool, Float

from jaxfill.methods.gaussian.approximation import approximate_covariance, level_inflation
from jaxfill.methods.gaussian.spectrum import Precision, Rows, Spectrum, at_resolution
from jaxfill.methods.gaussian.windows import coarsen, end_taper
from jaxfill.numerics.arrays import AnyArray, if_any, namespace, possibly_true
from jaxfill.numerics.batching import compiled_off_the_host, for_each
from jaxfill.numerics.cg import solve_within
from jaxfill.numerics.covariance import conditional_change
from jaxfill.numerics.edges import ornstein_uhlenbeck_fill

Window = Float[AnyArray, "channel time"]
Mask = Bool[AnyArray, "channel time"]
Stack = Float[AnyArray, "window channel time"]

_STEP_DECAY_SECONDS = 0.05  # The correction of a step at a gap's edge fades with this constant.
_ALL = slice(None)


@compiled_off_the_host
def initial_guess(
    precision: Float[AnyArray, "channel channel"], sfreq: float | Array, windows: Stack
) -> Stack:
    """Fills the NaN from the other channels at each instant, and removes the steps at the edges."""
    xp = namespace(windows)
    decay = _STEP_DECAY_SECONDS * xp.asarray(sfreq, windows.dtype)

    def one(window: AnyArray) -> AnyArray:
        missing = xp.isnan(window)
        known = xp.where(missing, 0, window)

        def fill(rows: Rows) -> AnyArray:
            gaps, right = missing[rows], -precision[rows] @ known
            guess = known[rows] + conditional_change(precision[rows][:, rows], gaps, right)
            after_gap, before_gap = (xp.roll(gaps, shift, axis=1) for shift in (1, -1))
            steps = after_gap * (guess - xp.roll(guess, 1, axis=1))
            steps += before_gap * (guess - xp.roll(guess, -1, axis=1))
            steps = xp.where(after_gap & before_gap, steps / 2, steps)
            return guess + gaps * ornstein_uhlenbeck_fill(steps, gaps, decay)

        return _in_damaged_rows(fill, missing.any(axis=1), known)

    return for_each(one, windows)


@compiled_off_the_host
def solve_windows(
    spectrum: Spectrum,
    sfreq: float | Array,
    tolerance: float | Array,
    max_steps: int | Array,
    guesses: Stack,
    missing: Bool[AnyArray, "window channel time"],
    noise: Stack,
    blackouts: Bool[AnyArray, "window time"],
) -> Float[AnyArray, "window 2 channel time"]:
    """`solve` for a stack of windows that are not periodic, and may be shorter than the fit's."""
    xp, size = namespace(guesses), guesses.shape[-1]
    sfreq, tolerance = xp.asarray([sfreq, tolerance], guesses.dtype)
    one = partial(solve, at_resolution(spectrum, size), sfreq, tolerance, max_steps)
    tapered = guesses * end_taper(size).astype(guesses.dtype)
    solved = for_each(one, tapered, missing, noise, blackouts)
    if size // 2 + 1 == spectrum.partial_power.shape[1]:
        return solved
    inflation = level_inflation(coarsen(spectrum.partial_power, size), missing)
    return xp.stack([solved[:, 0], solved[:, 1] * inflation], axis=1)


def solve(
    spectrum: Spectrum,
    sfreq: float | Array,
    tolerance: float | Array,
    max_steps: int | Array,
    guess: Window,
    missing: Mask,
    noise: Window,
    blackout: Bool[AnyArray, " time"],
) -> Float[AnyArray, "2 channel time"]:
    """The change from the `guess` to the fill, and the fill's variance.

    White `noise` gives a draw, and zeros give the mean. In a `blackout`, all channels are missing.
    """
    xp, precision = namespace(guess), Precision(spectrum)

    def fill(rows: Rows) -> AnyArray:
        right = -precision.times(guess, rows, _ALL)
        right += if_any(
            noise != 0, lambda: precision.colour(noise, rows), lambda: xp.zeros_like(right)
        )
        precondition, variance = approximate_covariance(spectrum, missing, blackout, rows, sfreq)
        change = solve_within(
            missing[rows],
            partial(precision.times, rows=rows, columns=rows),
            right,
            precondition,
            steps=max_steps,
            tolerance=tolerance,
        )
        return xp.stack([change, variance])

    unchanged = xp.zeros((2, *guess.shape), guess.dtype)
    return _in_damaged_rows(fill, missing.any(axis=1) | blackout.any(), unchanged)


def _in_damaged_rows(
    function: Callable[[Rows], AnyArray], damaged: Bool[AnyArray, " channel"], whole: AnyArray
) -> AnyArray:
    """`whole`, with what `function` gives for a set of rows that includes the `damaged` ones.

    On the host, `whole` is overwritten.
    """
    rows, xp = possibly_true(damaged), namespace(whole)
    return if_any(
        damaged, lambda: xpx.at(whole)[..., rows, :].set(function(rows), xp=xp), lambda: whole
    )
