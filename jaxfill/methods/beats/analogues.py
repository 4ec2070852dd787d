"""A gap as the like stretches of the same signal went on. It needs no beat to have been found,
and so serves where the beats are odd or their rhythm is irregular.
"""

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage

from jaxfill.core import spans
from jaxfill.methods.beats.smoothing import Series

_POINTS = 32  # compared on either side of a gap, a `step` apart
_SHIFTS_IN_STEP = 3
_SEARCH_STEPS = 2500
_LONGEST_STEPS = 200
_GIVEN = 24  # observed samples on either side that the estimate must agree with
_ANALOGUES = 160


def fill(
    draft: Series,
    variance: Series,
    missing: Bool[np.ndarray, " time"],
    kernel: Float[np.ndarray, " lag"],
    step: float,
    memory: float,
) -> tuple[Series, Series]:
    """Mean and variance in the short gaps, and those of the `draft` elsewhere.

    `step` is the number of samples in which the signal changes little, and `kernel` the
    autocovariance of what no stretch has in common with another. Likeness counts up to
    about `memory` steps from the gap.
    """
    gaps = spans.find(missing)
    gaps = gaps[spans.lengths(gaps) <= _LONGEST_STEPS * step]
    if not len(gaps):
        return draft, variance
    finer = int(np.ceil(_SHIFTS_IN_STEP / step))
    fine = scipy.signal.resample_poly(draft, finer, 1, window=("kaiser", 8.0), padtype="line")
    hop = max(round(step * finer / _SHIFTS_IN_STEP), 1)
    search = _Search(ndimage.uniform_filter1d(fine, hop | 1)[::hop], missing.repeat(finer)[::hop])
    mean, variance, observed = draft.copy(), variance.copy(), np.flatnonzero(~missing)
    spare = max(_POINTS * step - _GIVEN, 0)
    ranks = np.arange(_GIVEN) + (spare * np.linspace(0, 1, _GIVEN) ** 2).astype(int)
    for start, stop in gaps.tolist():
        shifts, weights = search.best((start - 1) * finer // hop, -(-stop * finer // hop), memory)
        following = np.searchsorted(observed, start)
        picks = np.r_[following - 1 - ranks, following + ranks]
        given = observed[picks[(picks >= 0) & (picks < len(observed))]]
        if len(shifts):
            times = np.r_[given, start:stop]
            others = fine[(finer * times + hop * shifts[:, None]).clip(0, len(fine) - 1)]
            far = np.maximum(start - 1 - given, given - stop) / (_POINTS * step)
            mean[start:stop], variance[start:stop] = _condition(
                draft[given], others, weights, times, far, kernel
            )
    return mean, variance


class _Search:
    def __init__(self, values: Series, missing: Bool[np.ndarray, " time"]) -> None:
        self._reach = _POINTS * _SHIFTS_IN_STEP

        def windows(padded: np.ndarray) -> np.ndarray:
            return sliding_window_view(padded, self._reach - 2)[:, ::_SHIFTS_IN_STEP]

        self._values = windows(np.pad(values, self._reach, "edge")).astype(np.float32)
        self._squares = self._values**2
        self._trust = windows(np.pad(np.where(missing, 0.1, 1.0), self._reach))
        self._lost = np.r_[0, np.cumsum(missing)]

    def best(
        self, before: int, after: int, memory: float
    ) -> tuple[Int[np.ndarray, " analogue"], np.ndarray]:
        """The shifts at which the samples up to `before` and from `after` recur, and weights."""
        most, length = _SEARCH_STEPS * _SHIFTS_IN_STEP, len(self._lost) - 1
        low, high = max(-most, -before - 1), min(most, length - after + 1)
        shifts, decay = np.arange(low, high), np.exp(-np.arange(_POINTS) / memory)
        squares, sums, total = np.zeros(len(shifts)), np.zeros(len(shifts)), 1e-9
        for row, nearness in ((before + 3, decay[::-1]), (after + self._reach, decay)):
            own, rows = self._values[row], slice(row + low, row + high)
            weights = (nearness * self._trust[row]).astype(np.float32)
            squares += self._squares[rows] @ weights - self._values[rows] @ (2 * weights * own)
            squares += weights @ own**2
            sums += self._values[rows] @ weights - weights @ own
            total += weights.sum()
        lost = self._lost[after + shifts] - self._lost[before + 1 + shifts]
        lost = lost / max(after - before - 1, 1)
        # A difference in level counts for little, since the baseline wanders.
        misfit = (squares - 0.95 * sums**2 / total).clip(1e-9) * (1 + 0.5 * lost)
        usable = np.flatnonzero(
            (lost < 0.7) & (np.abs(shifts) > max(after - before, self._reach / 6))
        )
        if len(usable) <= _ANALOGUES:
            return shifts[:0], misfit[:0]
        best = usable[np.argpartition(misfit[usable], _ANALOGUES)[:_ANALOGUES]]
        weights = (misfit[best].min() / misfit[best]) ** 4
        return shifts[best], weights / weights.sum()


def _condition(
    known: Float[np.ndarray, " given"],
    others: Float[np.ndarray, "analogue point"],
    weights: Float[np.ndarray, " analogue"],
    times: Int[np.ndarray, " point"],
    far: Float[np.ndarray, " given"],
    kernel: Float[np.ndarray, " lag"],
) -> tuple[Series, Series]:
    """Takes the analogues for a normal distribution, and conditions that on the known samples."""
    size = len(known)
    centre = weights @ others
    spread = np.sqrt(weights)[:, None] * (others - centre)
    lag = np.abs(times[:size, None] - times).clip(max=len(kernel) - 1)
    cross = spread[:, :size].T @ spread + 2 * kernel[lag] + kernel[0]
    slack = 0.4 * cross.diagonal() * far.clip(max=3) ** 2
    factor = linalg.cholesky(cross[:, :size] + np.diag(slack), lower=True, check_finite=False)
    right = np.c_[known - centre[:size], cross[:, size:]]
    white = linalg.solve_triangular(factor, right, lower=True, check_finite=False)
    prior = np.sum(spread[:, size:] ** 2, axis=0) + 3 * kernel[0]
    return centre[size:] + white[:, 0] @ white[:, 1:], (prior - np.sum(white[:, 1:] ** 2, 0)).clip(
        0
    )
