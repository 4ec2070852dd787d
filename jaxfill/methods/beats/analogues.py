"""A gap from its nearest neighbours: the stretches of the signal whose surroundings match its own.

This is the method of analogues (Lorenz 1969, J. Atmos. Sci. 26(4)). The neighbours' weighted mean
and covariance define a normal distribution, which is conditioned on the samples beside the gap. It
does not rely on the beats' times, and so serves ectopic beats and irregular rhythms.

Lengths are in *steps*, the time in which the signal changes little: 10 ms of ECG, or a twentieth of
a pulse.
"""

import itertools

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, ndimage

from jaxfill.core import spans
from jaxfill.methods.beats.kriging import Kernel, fit_kernel
from jaxfill.methods.beats.smoothing import Series

# All of these are empirical.
_CONTEXT_STEPS = 32  # compared on either side of a gap
# There a sample's weight falls by e in so many steps. An ectopic beat matches others only briefly.
_DECAYS = (16.0, 4.0)
_SEARCH_STEPS = 2500
_MAX_GAP_STEPS = 200
_SHIFTS_PER_STEP = 3
_MIN_SHIFT = 16  # a smaller one would match the gap's own surroundings
_RESAMPLING_WINDOW = ("kaiser", 8.0)
_NEIGHBOURS = 160
_WEIGHT_EXPONENT = 4  # a neighbour's weight falls with this power of its squared distance
_FILLED_WEIGHT = 0.1  # of a sample in the gap's surroundings that is itself an estimate
_LEVEL_DISCOUNT = 0.95  # of a difference in level is ignored, since the baseline wanders
_MAX_LOST_SHARE, _LOST_PENALTY = 0.7, 0.5  # for a neighbour that is partly a gap itself
_GIVEN_SAMPLES = 24  # on either side, on which the distribution is conditioned
_RESIDUAL_WEIGHT = 2  # the gap and its neighbours each have a residual of their own
_FAR_NOISE, _MAX_DISTANCE = 0.4, 3  # a sample counts as noisier with its distance, in contexts


def fills(
    initial: Series, variance: Series, residual: Series, max_lag: int, step: float
) -> list[tuple[Series, Series]]:
    """For each decay, the mean and variance in the short gaps, and the `initial` ones elsewhere.

    `residual` is what does not repeat, with NaN in the gaps, and `step` is in samples.
    """
    missing, found = np.isnan(residual), [(initial.copy(), variance.copy()) for _ in _DECAYS]
    gaps = spans.find(missing)
    gaps = gaps[spans.lengths(gaps) <= _MAX_GAP_STEPS * step]
    if not len(gaps):
        return found
    # The search runs at `factor` / `hop` times the sampling rate.
    factor = int(np.ceil(_SHIFTS_PER_STEP / step))
    hop = max(round(step * factor / _SHIFTS_PER_STEP), 1)
    fine = scipy.signal.resample_poly(initial, factor, 1, window=_RESAMPLING_WINDOW, padtype="line")
    search = _Search(ndimage.uniform_filter1d(fine, hop | 1)[::hop], missing.repeat(factor)[::hop])
    kernel, observed = fit_kernel(residual, max_lag), np.flatnonzero(~missing)
    skipped = (
        max(_CONTEXT_STEPS * step - _GIVEN_SAMPLES, 0) * np.linspace(0, 1, _GIVEN_SAMPLES) ** 2
    )
    ranks = np.arange(_GIVEN_SAMPLES) + skipped.astype(int)
    both_sides = np.r_[-1 - ranks, ranks]
    for (start, stop), (decay, (mean, variance)) in itertools.product(
        gaps.tolist(), zip(_DECAYS, found, strict=True)
    ):
        shifts, weights = search.nearest(
            (start - 1) * factor // hop, -(-stop * factor // hop), decay
        )
        if len(shifts):
            picks = observed.searchsorted(start) + both_sides
            given = observed[picks[(picks >= 0) & (picks < len(observed))]]
            times = np.r_[given, start:stop]
            neighbours = fine[(factor * times + hop * shifts[:, None]).clip(0, len(fine) - 1)]
            distance = np.maximum(start - 1 - given, given - stop) / (_CONTEXT_STEPS * step)
            mean[start:stop], variance[start:stop] = _condition(
                initial[given], neighbours, weights, times, distance, kernel
            )
    return found


class _Search:
    """Weighted squared distances between a gap's surroundings and those at every shift."""

    def __init__(self, values: Series, missing: Bool[np.ndarray, " time"]) -> None:
        self._margin = _CONTEXT_STEPS * _SHIFTS_PER_STEP

        def windows(padded: np.ndarray) -> np.ndarray:
            size = self._margin - _SHIFTS_PER_STEP + 1
            return sliding_window_view(padded, size)[:, ::_SHIFTS_PER_STEP]

        self._values = windows(np.pad(values, self._margin, "edge")).astype(np.float32)
        self._squares = self._values**2
        self._weights = windows(np.pad(np.where(missing, _FILLED_WEIGHT, 1.0), self._margin))
        self._lost = np.r_[0, np.cumsum(missing)]

    def nearest(
        self, before: int, after: int, decay: float
    ) -> tuple[Int[np.ndarray, " neighbour"], Float[np.ndarray, " neighbour"]]:
        """The shifts at which the samples up to `before` and from `after` recur, and weights."""
        limit, length = _SEARCH_STEPS * _SHIFTS_PER_STEP, len(self._lost) - 1
        low, high = max(-limit, -before - 1), min(limit, length - after + 1)
        shifts = np.arange(low, high)
        lost = self._lost[after + shifts] - self._lost[before + 1 + shifts]
        lost = lost / max(after - before - 1, 1)
        is_apart = np.abs(shifts) > max(after - before, _MIN_SHIFT)
        usable = np.flatnonzero((lost < _MAX_LOST_SHARE) & is_apart)
        if len(usable) <= _NEIGHBOURS:
            return shifts[:0], np.zeros(0)
        distances = self._distances(before, after, low, high, decay) * (1 + _LOST_PENALTY * lost)
        best = usable[np.argpartition(distances[usable], _NEIGHBOURS)[:_NEIGHBOURS]]
        weights = (distances[best].min() / distances[best]) ** _WEIGHT_EXPONENT
        return shifts[best], weights / weights.sum()

    def _distances(
        self, before: int, after: int, low: int, high: int, decay: float
    ) -> Float[np.ndarray, " shift"]:
        taper = np.exp(-np.arange(_CONTEXT_STEPS) / decay)
        squares, sums, total = np.zeros(high - low), np.zeros(high - low), 1e-9
        sides = (before + _SHIFTS_PER_STEP, taper[::-1]), (after + self._margin, taper)
        for row, nearness in sides:
            own, rows = self._values[row], slice(row + low, row + high)
            weights = (nearness * self._weights[row]).astype(np.float32)
            squares += self._squares[rows] @ weights - self._values[rows] @ (2 * weights * own)
            squares += weights @ own**2
            sums += self._values[rows] @ weights - weights @ own
            total += weights.sum()
        return (squares - _LEVEL_DISCOUNT * sums**2 / total).clip(1e-9)


def _condition(
    known: Float[np.ndarray, " given"],
    neighbours: Float[np.ndarray, "neighbour point"],
    weights: Float[np.ndarray, " neighbour"],
    times: Int[np.ndarray, " point"],
    distance: Float[np.ndarray, " given"],
    kernel: Kernel,
) -> tuple[Series, Series]:
    """The mean and variance of the last points, given the first ones."""
    size, mean = len(known), weights @ neighbours
    deviations = np.sqrt(weights)[:, None] * (neighbours - mean)
    lag = np.abs(times[:size, None] - times).clip(max=len(kernel) - 1)
    # The constant term stands for an unknown difference in level.
    covariance = deviations[:, :size].T @ deviations + _RESIDUAL_WEIGHT * kernel[lag] + kernel[0]
    noise = _FAR_NOISE * covariance.diagonal() * distance.clip(max=_MAX_DISTANCE) ** 2
    factor = linalg.cholesky(covariance[:, :size] + np.diag(noise), lower=True, check_finite=False)
    right = np.c_[known - mean[:size], covariance[:, size:]]
    whitened = linalg.solve_triangular(factor, right, lower=True, check_finite=False)
    prior = np.sum(deviations[:, size:] ** 2, axis=0) + (_RESIDUAL_WEIGHT + 1) * kernel[0]
    variance = prior - np.sum(whitened[:, 1:] ** 2, axis=0)
    return mean[size:] + whitened[:, 0] @ whitened[:, 1:], variance.clip(0)
