"""One lead as beats of varying height on a wandering baseline.

    x[t] = sum_k gain[k] * template(t - time[k]) + baseline[t] + residual[t]

The template and the baseline are fitted in turns, with robust weights. The gains and the baseline's
level at each beat are Gaussian processes (`beat_series`), which carry them across a gap.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Int

from jaxfill.methods.beats import beat_series, kriging, template
from jaxfill.methods.beats.smoothing import Series, gaussian, smooth
from jaxfill.methods.beats.template import PerBeat, Template
from jaxfill.methods.beats.timing import BeatTimes
from jaxfill.numerics.signals import bridged

# Times are in periods. All of these are empirical.
_ITERATIONS = 3
_INITIAL_BASELINE_STD, _BASELINE_STD = 0.8, 0.35  # of the smoothing kernel
_HALF_WEIGHT_STD = 0.01  # a beat whose time has this std counts half
_HALF_WEIGHT_ERROR = 3  # and so does one with this many times the median squared error
_ERRORS_PER_BEAT = 12  # independent ones, since the residual is correlated
_MIN_GAIN_SNR, _GAIN_RANGE = 4, (0.2, 3)
_FILLING_RANGE, _FILLING_PRIOR = (0.4, 1.3), 0.05
_LEVEL_NOISE_SHARE = 0.3
_PARTIAL_BEAT_VARIANCE = 4  # median squared errors, for the level of a beat that is barely observed
_LEVEL_DELAY = 0.1  # from a beat to the middle of its samples
_MARGINAL_ONSET, _MARGINAL_RAMP = 0.008, 0.012  # of a time's std, over which the marginals fade in
_MAX_LINEAR_SHIFT = 0.03  # up to which the template's derivative describes a shift
_MAX_RESIDUAL = 5  # stds; larger ones are clipped when the kernel is fitted

# The residual's scale is measured in bins of the cardiac phase.
_PHASES, _BINS_PER_PERIOD = (-0.5, 0.7), 80
_BIN_STD, _BIN_RADIUS = 1.3, 4  # bins; of the smoothing kernel
_BIN_PRIOR_SAMPLES = 8  # of the mean over all phases
_MEAN_ABSOLUTE_TO_STD = 1.25  # for a normal distribution


class Model(NamedTuple):
    template: Template
    gains: PerBeat
    gain_stds: PerBeat
    baseline: Series
    baseline_variance: Series


class _Grouping:
    """Sums and means over each beat's observed samples."""

    def __init__(self, signal: Series, times: PerBeat) -> None:
        self.beat_of = template.beat_of_samples(times, len(signal))
        self._observed, self._beats = np.isfinite(signal), len(times)
        self.counts = self.sum(np.ones(len(signal)))

    def sum(self, values: Series) -> PerBeat:
        return np.bincount(self.beat_of[self._observed], values[self._observed], self._beats)

    def mean(self, values: Series) -> PerBeat:
        return self.sum(values) / self.counts.clip(1)


def fit(signal: Series, beats: BeatTimes, kind: str) -> Model:
    length, times, period = len(signal), beats.times, beats.period
    by_beat = _Grouping(signal, times)
    timing_weights = 1 / (1 + (beats.stds / (_HALF_WEIGHT_STD * period)) ** 2)
    weights = timing_weights
    baseline = bridged(smooth(signal, _INITIAL_BASELINE_STD * period))
    shows = template.reach_observed(signal, by_beat.beat_of, len(times))
    for _ in range(_ITERATIONS):
        shape = template.fit(signal - baseline, weights[by_beat.beat_of], times, period, kind)
        rendered = template.render(shape, times, shows, length, beats.stds)
        baseline = bridged(smooth(signal - rendered, _BASELINE_STD * period))
        residual = signal - rendered - baseline
        errors = by_beat.mean(residual**2)
        median_error = np.median(errors[by_beat.counts > 0]) + 1e-12
        # These weights keep ectopic beats and artifacts out of the template.
        weights = timing_weights / (1 + (errors / (_HALF_WEIGHT_ERROR * median_error)) ** 2)

    noise = (errors + median_error) / 2 * period / _ERRORS_PER_BEAT
    filling = _log_filling_time(beats) * (kind != "ecg")
    gains, gain_stds = _gains(rendered, residual, by_beat, timing_weights, noise, filling)
    rest = signal - template.render(shape, times, shows * gains, length, beats.stds)
    return Model(shape, gains, gain_stds, *_baseline(rest, beats, by_beat, noise, median_error))


def _log_filling_time(beats: BeatTimes) -> PerBeat:
    """The log of the interval before each beat, in periods. A pulse's height grows with it."""
    intervals = np.diff(beats.times, prepend=beats.times[0] - beats.period)
    return np.log((intervals / beats.period).clip(*_FILLING_RANGE))


def _gains(
    rendered: Series,
    residual: Series,
    by_beat: _Grouping,
    weights: PerBeat,
    noise: PerBeat,
    filling: PerBeat,
) -> tuple[PerBeat, PerBeat]:
    """Each beat's height and its std, from a regression of its residual on the template."""
    centred = rendered - by_beat.mean(rendered)[by_beat.beat_of]
    energy = (by_beat.sum(centred**2) * weights).clip(1e-12)
    measured, is_known = (
        by_beat.sum(centred * residual) * weights / energy,
        energy > _MIN_GAIN_SNR * noise,
    )
    known = filling * is_known
    trend = filling * max(known @ measured.clip(-1, 1) / (known @ known + _FILLING_PRIOR), 0)
    change, variance = beat_series.smoothed(
        measured - trend, np.where(is_known, noise / energy, np.inf)
    )
    return (1 + trend + change).clip(*_GAIN_RANGE), np.sqrt(variance)


def _baseline(
    rest: Series, beats: BeatTimes, by_beat: _Grouping, noise: PerBeat, median_error: float
) -> tuple[Series, Series]:
    """A curve through each beat's level in what the beats leave over, and its variance."""
    counts, lost = by_beat.counts, (1 - by_beat.counts / beats.period).clip(0)
    level_noise = _LEVEL_NOISE_SHARE * noise / counts.clip(1)
    level_noise += _PARTIAL_BEAT_VARIANCE * median_error * lost**4
    levels, variances = beat_series.smoothed(
        by_beat.mean(rest), np.where(counts > 0, level_noise, np.inf)
    )
    knots = np.maximum.accumulate(beats.times) + _LEVEL_DELAY * beats.period
    knots += 1e-6 * np.arange(len(knots))  # they must rise strictly
    time = np.arange(len(rest)).clip(knots[0], knots[-1])
    curve = scipy.interpolate.Akima1DInterpolator(knots, levels, method="makima")
    return curve(time), np.interp(time, knots, variances)


def expected_beats(model: Model, beats: BeatTimes, length: int) -> tuple[Series, Series]:
    """The mean and variance of the sum of the beats, over their uncertain times and number."""
    shape, time = model.template, np.arange(length)
    times, stds = np.r_[beats.times, beats.other_times], np.r_[beats.stds, beats.other_stds]
    gains = np.interp(times, beats.times, model.gains)
    weighted = np.r_[beats.probabilities, beats.other_probabilities] * gains
    mean = template.render(shape, times, weighted, length, stds)
    squares = template.render(shape.squared(), times, weighted * gains, length, stds)
    variance = (squares - template.render(shape, times, weighted, length, stds, power=2)).clip(0)
    # The tracker's marginals are mixed in, except at observed beats, for which its grid is coarse.
    lost = ((beats.stds / beats.period - _MARGINAL_ONSET) / _MARGINAL_RAMP).clip(0, 1)
    share = beats.marginal_weight * np.interp(time, beats.times, lost) ** 0.5
    marginal = template.render_marginals(shape, beats.grid, beats.marginals, length)
    difference = marginal * np.interp(time, beats.times, model.gains) - mean
    return mean + share * difference, variance + share * (1 - share) * difference**2


def residual_process(
    residual: Series, expected: Series, model: Model, beats: BeatTimes, max_lag: int
) -> kriging.Process:
    """Noise, and the first-order effects of an error in each beat's time and in its gain."""
    length, beat_of = len(residual), template.beat_of_samples(beats.times, len(residual))
    slope = template.render(
        model.template.derivative(), beats.times, model.gains, length, beats.stds
    )
    shift = np.minimum(beats.stds, _MAX_LINEAR_SHIFT * beats.period)
    effects = np.c_[slope * shift[beat_of], expected * model.gain_stds[beat_of]]
    scale = _scale_by_phase(residual, beats, beat_of)
    kernel = kriging.fit_kernel((residual / scale).clip(-_MAX_RESIDUAL, _MAX_RESIDUAL), max_lag)
    return kriging.Process(kernel, scale, effects, beat_of)


def _scale_by_phase(
    residual: Series, beats: BeatTimes, beat_of: Int[np.ndarray, " time"]
) -> Series:
    """The residual's std at each phase of the beat, since a QRS varies more than a TP segment."""
    phase = (np.arange(len(residual)) - beats.times[beat_of]) / beats.period
    position, known = _BINS_PER_PERIOD * (phase.clip(*_PHASES) - _PHASES[0]), np.isfinite(residual)
    bins, sizes = np.round(position[known]).astype(int), np.abs(residual[known])
    n_bins, kernel = round(_BINS_PER_PERIOD * np.ptp(_PHASES)) + 1, gaussian(_BIN_STD, _BIN_RADIUS)
    sums, counts = (
        np.convolve(np.bincount(bins, x, n_bins), kernel, "same") for x in (sizes, None)
    )
    means = (sums + _BIN_PRIOR_SAMPLES * sizes.mean() + 1e-9) / (counts + _BIN_PRIOR_SAMPLES)
    return _MEAN_ABSOLUTE_TO_STD * np.interp(position, np.arange(n_bins), means)
