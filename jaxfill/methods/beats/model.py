"""One channel as beats of varying height on a wandering baseline, and what is left over."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxfill.methods.beats import residual, series, template
from jaxfill.methods.beats.smoothing import Series, joined, smooth
from jaxfill.methods.beats.template import Beats, Waveform
from jaxfill.methods.beats.timing import Train


class Model(NamedTuple):
    waveform: Waveform
    gains: Beats
    gain_doubts: Beats
    baseline: Series
    baseline_variance: Series


def fit(signal: Series, train: Train, kind: str) -> Model:
    length, times, period = len(signal), train.times, train.period
    owner, observed = template.nearest_beat(times, length), np.isfinite(signal)
    sure, ones = 1 / (1 + (train.doubts / (0.01 * period)) ** 2), np.ones(len(times))
    weights, baseline = sure[owner], joined(smooth(signal, 0.8 * period))

    def by_beat(values: np.ndarray) -> Beats:
        return np.bincount(owner[observed], values[observed], len(times))

    count = by_beat(np.ones(length))
    for _ in range(3):
        waveform = template.fit(signal - baseline, weights, times, period, kind)
        shape = template.render(waveform, times, ones, length, train.doubts)
        baseline = joined(smooth(signal - shape, 0.35 * period))
        misfit = by_beat((signal - shape - baseline) ** 2) / count.clip(1)
        usual = np.median(misfit[count > 0]) + 1e-12
        # Ectopic beats and artifacts stay out of the waveform.
        weights = (sure / (1 + (misfit / (3 * usual)) ** 2))[owner]

    # Each beat's height, and then its level. Errors last for about a twelfth of a beat.
    noise = (misfit + usual) / 2 * period / 12
    centred = shape - (by_beat(shape) / count.clip(1))[owner]
    firmness = (by_beat(centred**2) * sure).clip(1e-12)
    heights = by_beat(centred * (signal - shape - baseline)) * sure / firmness
    change, doubt = series.completed(
        heights, np.where(firmness > 4 * noise, noise / firmness, np.inf)
    )
    gains = (1 + change).clip(0.2, 3)
    rest = signal - template.render(waveform, times, gains, length, train.doubts)
    partial = 4 * usual * (1 - count / period).clip(0) ** 4
    level_noise = np.where(count > 0, 0.3 * noise / count.clip(1) + partial, np.inf)
    levels, level_doubts = series.completed(by_beat(rest) / count.clip(1), level_noise)
    middles = np.maximum.accumulate(times) + 0.1 * period + 1e-6 * np.arange(len(times))
    time = np.arange(length).clip(middles[0], middles[-1])
    baseline = scipy.interpolate.Akima1DInterpolator(middles, levels, method="makima")(time)
    return Model(waveform, gains, np.sqrt(doubt), baseline, np.interp(time, middles, level_doubts))


def over_all_times(model: Model, train: Train, length: int) -> tuple[Series, Series]:
    """The beats' mean and variance, given the doubt about their times and their number."""
    waveform, time = model.waveform, np.arange(length)
    every = np.r_[train.times, train.other_times]
    doubts = np.r_[train.doubts, train.other_doubts]
    gains = np.interp(every, train.times, model.gains)
    weighted = np.r_[train.weights, train.other_weights] * gains
    mean = template.render(waveform, every, weighted, length, doubts)
    squares = template.render(waveform.squared(), every, weighted * gains, length, doubts)
    variance = (squares - template.render(waveform, every, weighted, length, doubts, power=2)).clip(
        0
    )
    # The second opinion counts whole samples, which is too coarse for a beat that shows.
    lost = ((train.doubts / train.period - 0.008) / 0.012).clip(0, 1)
    share = train.trust * np.interp(time, train.times, lost) ** 0.5
    second = template.render_chances(waveform, train.instants, train.chances, length)
    apart = second * np.interp(time, train.times, model.gains) - mean
    return mean + share * apart, variance + share * (1 - share) * apart**2


def leftover_process(
    miss: Series, shape: Series, model: Model, train: Train, reach: int
) -> residual.Process:
    """Besides noise, a beat may be a little early or late, and higher or lower."""
    length, owner = len(miss), template.nearest_beat(train.times, len(miss))
    slope = template.render(
        model.waveform.derivative(), train.times, model.gains, length, train.doubts
    )
    shift = np.minimum(train.doubts, 0.03 * train.period)
    shapes = np.c_[slope * shift[owner], shape * model.gain_doubts[owner]]
    scale = _scale_by_phase(miss, (np.arange(length) - train.times[owner]) / train.period)
    return residual.Process(
        residual.fitted_kernel((miss / scale).clip(-5, 5), reach), scale, shapes, owner
    )


def _scale_by_phase(miss: Series, phase: Series) -> Series:
    """The misses' usual size at each phase: a QRS varies more than the line between two."""
    place, known = 80 * (phase.clip(-0.5, 0.7) + 0.5), np.isfinite(miss)
    bins, sizes = np.round(place[known]).astype(int), np.abs(miss[known])
    bell = np.exp(-0.5 * (np.arange(-4, 5) / 1.3) ** 2)
    sums, counts = (
        np.convolve(np.bincount(bins, each, 97), bell, "same") for each in (sizes, None)
    )
    return 1.25 * np.interp(place, np.arange(97), (sums + 8 * sizes.mean() + 1e-9) / (counts + 8))
