"""The conditional mean, a draw and the variance of the gaps in a window.

With `Q` the precision operator, `m` the missing samples and `o` the observed ones, the mean solves

    Q_mm x_m = -Q_mo x_o

(Rue and Held, Gaussian Markov Random Fields, 2005). Conjugate gradients need only products with
`Q`, which take two FFTs. Adding noise of covariance `Q` to the right side turns the mean into a
draw (Papandreou and Yuille, Gaussian sampling by local perturbations, 2010).
"""

from collections.abc import Iterator
from functools import partial

import array_api_extra as xpx
import numpy as np
from array_api_compat import is_lazy_array
from jaxtyping import Bool, Float

from jaxfill.core.late import Array
from jaxfill.methods.gaussian import packets
from jaxfill.methods.gaussian.approximation import approximate_covariance, level_inflation
from jaxfill.methods.gaussian.spectrum import Precision, Spectrum, at_resolution
from jaxfill.methods.gaussian.windows import coarsen, end_taper
from jaxfill.methods.spatial import times_by_pattern
from jaxfill.numerics.arrays import (
    AnyArray,
    end_to_end,
    if_any,
    in_any_epoch,
    in_epochs,
    namespace,
    possibly_true,
    replace_rows,
    spread,
    take,
)
from jaxfill.numerics.batching import batched
from jaxfill.numerics.cg import solve_within
from jaxfill.numerics.covariance import conditional_change
from jaxfill.numerics.drift import Samples
from jaxfill.numerics.edges import ornstein_uhlenbeck_fill, with_edges

Stack = Float[AnyArray, "*window channel time"]
Missing = Bool[AnyArray, "*window channel time"]
Blackouts = Bool[AnyArray, "*window 1 time"]

_STEP_DECAY_SECONDS = 0.05  # The correction of a step at a gap's edge fades with this constant.
_INSTANTS_PER_PATTERN = 16  # So many that lack the same channels repay a factorisation.
_PAIRS_OF_ROWS = 1 << 16  # in the windows that are solved at once, whose memory grows with them
_ALL = slice(None)


def initial_guess(
    precision: Float[AnyArray, "channel channel"], sfreq: float, signal: Samples
) -> Samples:
    """Fills the NaN from the other channels at each instant, and removes the steps at the edges."""
    xp, missing = namespace(signal), namespace(signal).isnan(signal)
    known = xp.where(missing, 0, signal)
    guess = in_epochs(_by_instant(precision, *map(end_to_end, (known, missing))), signal.shape[:-2])

    def joined(guess: AnyArray, gaps: AnyArray) -> AnyArray:
        rises, first, last = xp.diff(guess), ((0, 0), (1, 0)), ((0, 0), (0, 1))
        after_gap, before_gap = xp.pad(gaps[:, :-1], first), xp.pad(gaps[:, 1:], last)
        steps = after_gap * xp.pad(rises, first) - before_gap * xp.pad(rises, last)
        steps = xp.where(after_gap & before_gap, steps / 2, steps)
        return guess + gaps * ornstein_uhlenbeck_fill(steps, gaps, _STEP_DECAY_SECONDS * sfreq)

    has_edges = missing.any(axis=-1) & ~missing.all(axis=-1)
    return replace_rows(guess, has_edges, joined, guess, missing, in_place=True)


def _by_instant(precision: AnyArray, known: AnyArray, missing: AnyArray) -> AnyArray:
    """The conditional mean in place of the zeros that are `missing`. The host overwrites them."""
    if not is_lazy_array(known):
        partly = missing.any(axis=0) & ~missing.all(axis=0)
        patterns = times_by_pattern(missing, partly)
        if _INSTANTS_PER_PATTERN * len(patterns) <= partly.sum():
            for times in patterns:
                lost = np.flatnonzero(missing[:, times[0]])
                weights = np.linalg.solve(precision[lost][:, lost], -precision[lost])
                known[lost[:, None], times] = weights @ known.take(times, axis=1)
            return known
    rows = possibly_true(missing.any(axis=1))
    change = conditional_change(precision[rows][:, rows], missing[rows], -precision[rows] @ known)
    return xpx.at(known)[rows].add(change, xp=namespace(known))


class Solver:
    """For windows of `size` samples, which may be shorter than the fit's.

    From a guess, it finds the change to the mean and that mean's variance. If it `draws`, it is
    given white noise instead, and finds only a draw of the mean's error.
    """

    def __init__(
        self,
        spectrum: Spectrum,
        size: int,
        sfreq: float,
        tolerance: float | Array,
        max_steps: int | Array,
        draws: bool = False,
    ) -> None:
        self._precision, self._sfreq = Precision(at_resolution(spectrum, size)), sfreq
        self._solve = partial(solve_within, steps=max_steps, tolerance=tolerance, axis=(-2, -1))
        self._spectrum, self._draws, self._power = spectrum, draws, None
        if size // 2 + 1 < spectrum.partial_power.shape[1]:
            self._power = coarsen(spectrum.partial_power, size)

    def __call__(self, signals: Stack, missing: Missing, blackouts: Blackouts) -> list[AnyArray]:
        """The windows are not periodic. The host overwrites the `signals`."""
        if not self._draws:
            signals *= end_taper(signals.shape[-1]).astype(signals.dtype)
        if is_lazy_array(signals):
            return batched(self._if_damaged)(signals, missing, blackouts)
        damaged = missing.any(axis=-1) | blackouts.any(axis=-1)
        solved = [np.zeros(signals.shape, signals.dtype) for _ in range(2 - self._draws)]
        for count, alike in _alike(damaged.sum(axis=-1), (missing == blackouts).all(axis=(-2, -1))):
            own, shape = damaged & alike[..., None], (-1, count, signals.shape[-1])
            rows = own.nonzero()[-1].reshape(shape[:2]) if count < damaged.shape[-1] else _ALL
            gaps = missing[own].reshape(shape)
            parts = self.periodic(signals[alike], gaps, blackouts[alike], rows)
            for whole, part in zip(solved, parts, strict=True):
                whole[own] = part.reshape(-1, shape[2])
        return solved

    def _if_damaged(self, signal: Stack, missing: Missing, blackout: Blackouts) -> list[AnyArray]:
        solve = partial(self.periodic, signal, missing, blackout)
        return if_any(missing, solve, lambda: [namespace(signal).zeros_like(signal)] * 2)

    def periodic(
        self,
        signal: Stack,
        missing: Bool[AnyArray, "*window row time"],
        blackout: Blackouts,
        rows: AnyArray | slice = _ALL,
    ) -> list[AnyArray]:
        """`missing` and the results are of the `rows`. In a `blackout`, all are missing."""
        precision, size = self._precision, signal.shape[-1]
        instants = with_edges(in_any_epoch(missing.any(axis=-2)))
        at = _ALL if is_lazy_array(signal) or 2 * instants.sum() > size else instants.nonzero()[0]
        if self._draws:
            right = precision.colour(signal, rows, at)
        else:
            right = -precision.times(signal, rows, at, is_whole=True)
        precondition, variance = approximate_covariance(
            precision.spectrum, missing, blackout, rows, at, self._sfreq
        )
        unknown, dark = take(missing, at), take(blackout, at)
        if not is_lazy_array(signal) and (unknown == dark).all():
            precondition = packets.preconditioner(self._spectrum, size, dark) or precondition
        operator = partial(precision.times, rows=rows, at=at)
        solved = [self._solve(unknown, operator, right, precondition)]
        if not self._draws:
            factor = 1 if self._power is None else level_inflation(self._power[rows], missing)
            solved.append(factor * variance())
        return [spread(each, at, size) for each in solved]


def _alike(counts: np.ndarray, is_plain: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Masks of the windows to solve side by side, each with their `count` of damaged rows.

    A window that `is_plain` lacks nothing but its blackouts.
    """
    for count, plain in set(zip(counts[counts > 0].tolist(), is_plain[counts > 0], strict=True)):
        alike = (counts == count) & (is_plain == plain)
        batch = (alike.cumsum().reshape(alike.shape) - 1) // max(_PAIRS_OF_ROWS // count**2, 1)
        yield from ((count, alike & (batch == each)) for each in range(batch.max() + 1))
