"""One channel's fill: drafts from its beats, its like stretches and its edges, made into one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxfill.methods.base import Sensors
from jaxfill.methods.beats import analogues, corrector, model, residual, template
from jaxfill.methods.beats.smoothing import Series, baseline
from jaxfill.methods.beats.template import Beats
from jaxfill.methods.beats.timing import Train

_PLAIN_REACH_SECONDS = 0.6
_MEMORIES = (16.0, 4.0)  # steps; an odd beat has its like only over a short stretch
_SHARP_PERIODS = {"ecg": 0.015, "ppg": 0.06}  # a doubt of time that hardly blurs a beat


class _Fitted(NamedTuple):
    beats: model.Model
    process: residual.Process
    reach: int
    noise: Series  # the variance that is left when the beats are known

    def joined_up(self, shape: Series, signal: Series) -> tuple[Series, Series]:
        expected = shape + self.beats.baseline
        miss, variance = residual.condition(signal - expected, self.process, self.reach)
        return expected + miss, variance


def fill(
    signal: Series,
    train: Train | None,
    times: Beats | None,
    sensors: Sensors,
    rng: np.random.Generator | None,
    wanted: Bool[np.ndarray, " time"],
) -> tuple[Series, Series]:
    """An estimate of a standardised signal where it is `wanted`, and the variance of its error.

    It is the mean over the beats' uncertain times or, given `times`, has sharp beats at those.
    With `rng`, it has a draw of the noise too. Without a `train`, the signal is only kriged.
    """
    if train is None:
        mean, variance, kernel = _kriged(signal, sensors.sfreq)
        return mean + residual.noise(kernel, variance, rng), variance
    own, fitted = drafts(signal, train, sensors)
    mean, variance = corrector.correct(own, sensors.kind, wanted)
    if times is None:
        return mean, variance
    shape = template.render(fitted.beats.waveform, times, fitted.beats.gains, len(signal))
    # A correction of blurred beats would only smear sharp ones.
    doubts = np.interp(np.arange(len(signal)), train.times, train.doubts / train.period)
    share = 1 / (1 + (doubts / _SHARP_PERIODS[sensors.kind]) ** 4)
    sharp = fitted.joined_up(shape, signal)[0] + share * (mean - own.means[0])
    if rng is None:
        return sharp, variance + (sharp - mean) ** 2
    return sharp + residual.noise(
        fitted.process.kernel, np.minimum(fitted.noise, variance), rng
    ), variance


def drafts(signal: Series, train: Train, sensors: Sensors) -> tuple[corrector.Drafts, _Fitted]:
    missing, reach = np.isnan(signal), max(round(0.6 * train.period), 4)
    beats = model.fit(signal, train, sensors.kind)
    blurred, vagueness = model.over_all_times(beats, train, len(signal))
    miss = signal - blurred - beats.baseline
    process = model.leftover_process(miss, blurred, beats, train, reach)
    fitted = _Fitted(beats, process, reach, np.zeros(0))
    mean, noise = fitted.joined_up(blurred, signal)
    # At a gap's edge, the observed samples leave no room for the other doubts.
    room = (noise / (process.kernel[0] * process.scale**2)).clip(0, 1)
    found = [
        (np.where(missing, mean, signal), noise + room * (beats.baseline_variance + vagueness))
    ]
    step = train.period / 20 if sensors.kind == "ppg" else sensors.sfreq / 100
    kernel = residual.fitted_kernel(miss, reach)
    found += [analogues.fill(*found[0], missing, kernel, step, memory) for memory in _MEMORIES]
    found.append(_kriged(signal, sensors.sfreq)[:2])
    means, variances = np.array(found).swapaxes(0, 1)
    own = corrector.Drafts(np.where(missing, means, signal), variances, blurred, miss, step)
    return own, fitted._replace(noise=noise)


def _kriged(signal: Series, sfreq: float) -> tuple[Series, Series, np.ndarray]:
    """The mean and variance from the samples beside each gap alone, and their autocovariance."""
    length, reach = len(signal), max(round(_PLAIN_REACH_SECONDS * sfreq), 4)
    level = baseline(signal, 2.5 * reach)
    kernel = residual.fitted_kernel(signal - level, reach)
    process = residual.Process(
        kernel, np.ones(length), np.zeros((length, 0)), np.zeros(length, int)
    )
    mean, variance = residual.condition(signal - level, process, reach)
    return level + mean, variance, kernel
