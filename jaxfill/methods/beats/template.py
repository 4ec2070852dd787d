"""The template h of a lead's beat, and signals made of it.

    x[t] = sum_k gain[k] * h(t - time[k])

The times lie between the samples, and neighbouring beats overlap. The template is a cubic P-spline
(Eilers and Marx 1996, Statistical Science 11(2)). Its penalty on second differences adapts along
the beat, so that it is sharp in the QRS complex and smooth elsewhere.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy
from jaxtyping import Float, Int
from scipy import linalg, ndimage

from jaxfill.methods.beats.hsmm import SHARE_AFTER_BEAT
from jaxfill.methods.beats.smoothing import Series, gaussian

# All of these are empirical.
_EXTENT = {"ecg": (-0.48, 0.72), "ppg": (-0.35, 1.05), "abp": (-0.35, 1.05)}  # in periods
_KNOTS_PER_SAMPLE, _MIN_KNOTS, _MAX_KNOTS = 1.5, 8, {"ecg": 260, "ppg": 50, "abp": 120}
_POINTS_PER_KNOT = 4  # of the table that holds the template
_ENOUGH_BEATS = 60  # more are thinned out, since they cost time and add little
_RUN_BEATS = 3  # beats are kept in runs, so that both kinds of beat in a bigeminy remain
_BLURS_PER_E_FOLD = 12  # beats whose stds lie within one such step share a blurred template
_POINTS_PER_STD = 3  # of a blurred template

# The spline's prior. Variances are shares of the signal's power.
_ITERATIONS = 4
_INITIAL_VARIANCE = 0.05  # of the noise and of the second differences
_MIN_NOISE, _MIN_CURVATURE = 1e-5, 1e-6
_COEFFICIENT_VARIANCE = 4
_TAPER_SHARE, _MIN_TAPER = 0.2, 0.01  # the first is of the template's length, at each end
_MIN_DOF_SHARE = 0.2  # of the samples' weight is left to the residual
_CURVATURE_STD = 2.0  # knots; of the kernel that smooths the second differences' variance
_POSTERIOR_SHARE = 0.3  # of their posterior variance counts; EM would count all, and smooth less

_DEGREE = 3
# By the power of the place between two knots, and by the spline.
_B_SPLINES = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_PENALTY_DIAGONALS = (1, 4, 1), (-2, -2), (1,)  # of the outer product of a second difference

PerBeat = Float[np.ndarray, " beat"]


@dataclass(frozen=True)
class Template:
    offsets: Float[np.ndarray, " point"]  # samples from the beat, evenly spaced
    values: Float[np.ndarray, " point"]
    _blurred: dict[float, "Template"] = field(default_factory=dict, init=False)  # by std

    @property
    def spacing(self) -> float:
        return float(self.offsets[1] - self.offsets[0])

    def at(self, offsets: np.ndarray) -> np.ndarray:
        return np.interp(offsets, self.offsets, self.values, left=0, right=0)

    def derivative(self) -> "Template":
        return Template(self.offsets, np.gradient(self.values, self.offsets))

    def squared(self) -> "Template":
        return Template(self.offsets, self.values**2)

    def blurred(self, std: float) -> "Template":
        """The mean over a normal error of the beat's time."""
        if std < self.spacing / 2:
            return self
        if std not in self._blurred:
            self._blurred[std] = self._convolved(std)
        return self._blurred[std]

    def _convolved(self, std: float) -> "Template":
        stride = max(int(std / self.spacing / _POINTS_PER_STD), 1)
        pooled = np.convolve(self.values, np.full(stride | 1, 1 / (stride | 1)))[stride // 2 :]
        width = std / self.spacing / stride
        radius = int(4 * width + 0.5)
        kernel = gaussian(width, radius)
        values = np.convolve(pooled[: len(self.values) : stride], kernel / kernel.sum())
        offsets = self.offsets[0] + self.spacing * stride * (np.arange(len(values)) - radius)
        return Template(offsets, values)


def fit(signal: Series, weights: Series, times: PerBeat, period: float, kind: str) -> Template:
    """By penalised, weighted least squares."""
    low, high = (period * share for share in _EXTENT[kind])
    count = int(np.clip(_KNOTS_PER_SAMPLE * (high - low), _MIN_KNOTS, _MAX_KNOTS[kind]))
    knots = low + (high - low) / count * np.arange(-_DEGREE, count + _DEGREE + 1)
    table = np.linspace(low, high, _POINTS_PER_KNOT * count + 1)
    weights = _thinned(np.where(np.isnan(signal), 0.0, weights), times)
    rows, offsets = _overlaps(weights, times, low, high)
    if len(rows) <= _DEGREE:
        return Template(table, np.zeros(len(table)))
    values, weights = signal[weights > 0], weights[weights > 0]
    design = _design(rows, (offsets - low) / (high - low) * count, len(values), count)
    coefficients = _adaptive_spline(design, values, weights)
    return Template(table, scipy.interpolate.BSpline(knots, coefficients, _DEGREE)(table))


def _design(
    rows: Int[np.ndarray, " pair"], places: Float[np.ndarray, " pair"], samples: int, intervals: int
) -> "scipy.sparse.csr_array":
    """The B-splines at `places`, which count knots. A sample of two beats gets the sum of both.

    The knots are evenly spaced, so a closed form does this faster than SciPy can.
    """
    places = places[np.argsort(rows, stable=True)].clip(0, intervals - 1e-9)
    first = places.astype(np.int32)
    within = places - first
    squares = within * within
    entries = np.array([np.ones(len(within)), within, squares, squares * within]).T @ _B_SPLINES
    columns = first[:, None] + np.arange(_DEGREE + 1, dtype=np.int32)
    starts = np.zeros(samples + 1, np.int32)
    starts[1:] = (_DEGREE + 1) * np.cumsum(np.bincount(rows, minlength=samples))
    shape = samples, intervals + _DEGREE
    return scipy.sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape)


def _thinned(weights: Series, times: PerBeat) -> Series:
    """The same total weight on fewer beats, spread evenly over the signal."""
    stride = int(np.count_nonzero(weights) / len(weights) * len(times) / _ENOUGH_BEATS)
    if stride < 2:
        return weights
    is_kept = beat_of_samples(times, len(weights)) // _RUN_BEATS % stride == 0
    return weights * stride * is_kept


def _overlaps(
    weights: Series, times: PerBeat, low: float, high: float
) -> tuple[Int[np.ndarray, " pair"], Float[np.ndarray, " pair"]]:
    """For each weighted sample and beat that reaches it: its rank among those, and its offset."""
    length, ranks = len(weights), np.r_[0, np.cumsum(weights > 0)]
    ends = ranks[(times[:, None] + [low - 1, high + 1]).astype(int).clip(0, length)]
    times = times[ends[:, 1] > ends[:, 0], None]
    samples = np.ceil(times + low).astype(int) + np.arange(int(high - low) + 1)
    offsets = samples - times
    inside = (samples >= 0) & (samples < length) & (offsets < high)
    samples, offsets = samples[inside], offsets[inside]
    used = weights[samples] > 0
    return ranks[samples[used]], offsets[used]


def _adaptive_spline(
    design: "scipy.sparse.csr_array", values: Series, weights: Series
) -> Float[np.ndarray, " coefficient"]:
    """The coefficients' posterior mean, with the noise and the penalty re-estimated in turns."""
    weighted = design.copy()
    weighted.data *= weights.repeat(np.diff(design.indptr))
    gram, moments = (weighted.T @ design).toarray("C"), values @ weighted
    total, squares = weights.sum(), weights @ values**2
    power = float(np.average(values**2, weights=weights)) + 1e-30
    # Where beats overlap only their sum is observed. A prior that tapers to both ends divides it.
    position = np.linspace(0, 1, len(gram))
    taper = (np.minimum(position, 1 - position) / _TAPER_SHARE).clip(_MIN_TAPER, 1) ** 3
    ridge = 1 / (power * _COEFFICIENT_VARIANCE * taper)
    noise = _INITIAL_VARIANCE * power
    curvature = np.full(len(gram) - 2, noise)  # the prior variance of each second difference
    for left in reversed(range(_ITERATIONS)):
        prior = [np.convolve(1 / curvature, weights) for weights in _PENALTY_DIAGONALS]
        prior[0] += ridge
        precision = gram / noise
        for lag, diagonal in enumerate(prior):
            np.einsum("ii->i", precision[lag:, : len(diagonal)])[:] += diagonal
        factor = linalg.cholesky(precision.T, overwrite_a=True, check_finite=False)
        coefficients = linalg.lapack.dpotrs(factor, moments / noise)[0]
        if not left:
            break
        # Only the covariance's three middle diagonals are needed.
        root = linalg.lapack.dtrtri(factor, overwrite_c=True)[0]
        near = [np.einsum("ij,ij->i", root[lag:], root[: len(root) - lag]) for lag in range(3)]
        fitted = len(gram) - near[0] @ prior[0] - 2 * (near[1] @ prior[1] + near[2] @ prior[2])
        dof = max(total - fitted, _MIN_DOF_SHARE * total)
        residual = squares - coefficients @ (2 * moments - gram @ coefficients)
        noise = max(float(residual), 0.0) / dof + _MIN_NOISE * power
        curvature = _curvature(coefficients, *near) + _MIN_CURVATURE * power
    return np.asarray(coefficients)


def _curvature(
    mean: Float[np.ndarray, " n"],
    own: Float[np.ndarray, " n"],
    beside: Float[np.ndarray, " n-1"],
    apart: Float[np.ndarray, " n-2"],
) -> Float[np.ndarray, " n-2"]:
    """The local mean square of the second differences, from the covariance's diagonals."""
    variance = own[:-2] + 4 * own[1:-1] + own[2:] - 4 * (beside[:-1] + beside[1:]) + 2 * apart
    squares = np.diff(mean, 2) ** 2 + _POSTERIOR_SHARE * variance
    return ndimage.gaussian_filter1d(squares, _CURVATURE_STD)


def render(
    template: Template,
    times: PerBeat,
    gains: PerBeat,
    length: int,
    stds: PerBeat | None = None,
    power: int = 1,
) -> Series:
    """The sum of the beats, each blurred by the std of its time and raised to `power`."""
    log_stds = np.log((np.zeros(len(times)) if stds is None else stds) + 1e-9)
    times, gains, log_stds = (x[gains != 0] for x in (times, gains, log_stds))
    blurs = np.exp(np.round(_BLURS_PER_E_FOLD * log_stds) / _BLURS_PER_E_FOLD)
    blurs[blurs < template.spacing / 2] = 0
    samples, values = [np.zeros(0, int)], [np.zeros(0)]
    for blur in np.unique(blurs).tolist():
        own, centres = template.blurred(blur), times[blurs == blur, None]
        width = int(own.offsets[-1] - own.offsets[0]) + 2
        reached = (centres + own.offsets[0]).astype(int) + np.arange(width)
        samples.append(reached.ravel())
        values.append((gains[blurs == blur, None] * own.at(reached - centres)).ravel() ** power)
    bins = np.concatenate(samples).clip(-1, length) + 1  # the outer two take what lies outside
    return np.bincount(bins, np.concatenate(values), length + 2)[1:-1].astype(float, copy=False)


def render_marginals(
    template: Template,
    grid: Float[np.ndarray, " instant"],
    probabilities: Float[np.ndarray, " instant"],
    length: int,
) -> Series:
    """The mean signal, given the probability of a beat at each instant of an even grid."""
    step = grid[1] - grid[0]
    factor = max(round(step / template.spacing / _POINTS_PER_KNOT), 1)
    impulses = np.zeros(len(probabilities) * factor)
    impulses[::factor] = probabilities
    blurred = template.blurred(step / 3)  # about the std of a time that was rounded to the grid
    offsets = np.arange(blurred.offsets[0], blurred.offsets[-1], step / factor)
    mean = scipy.signal.fftconvolve(impulses, blurred.at(offsets))
    times = grid[0] + offsets[0] + step / factor * np.arange(len(mean))
    return np.interp(np.arange(length), times, mean)


def reach_observed(signal: Series, beat_of: Int[np.ndarray, " time"], count: int) -> PerBeat:
    """One for each beat that may reach an observed sample, and zero for those deep in a gap."""
    is_seen = np.bincount(beat_of[np.isfinite(signal)], minlength=count) > 0
    return 1.0 * ndimage.maximum_filter1d(is_seen, 3)


def beat_of_samples(times: PerBeat, length: int) -> Int[np.ndarray, " time"]:
    """For each sample, the beat that it mainly belongs to."""
    borders = np.floor(times[:-1] + SHARE_AFTER_BEAT * np.diff(times)).clip(-1, length - 1)
    counts = np.diff(np.sort(borders.astype(int)), prepend=-1, append=length - 1)
    return np.repeat(np.arange(len(times)), counts)
