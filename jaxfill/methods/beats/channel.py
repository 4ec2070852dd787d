"""One lead's fill from its own samples: four candidate fills, which the corrector blends.

The template (`model`) suits a regular rhythm, the two fills from `analogues` suit beats that differ
from it, and `kriging` suits short gaps. The blend estimates the posterior mean, in which a beat of
uncertain time is blurred. The mode and the draws render the template at one train of times instead.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxfill.core import spans
from jaxfill.methods.base import Sensors
from jaxfill.methods.beats import analogues, corrector, ectopy, kriging, model, template
from jaxfill.methods.beats.corrector import Candidates
from jaxfill.methods.beats.features import form
from jaxfill.methods.beats.smoothing import Series, baseline
from jaxfill.methods.beats.template import PerBeat
from jaxfill.methods.beats.timing import BeatTimes
from jaxfill.methods.beats.trains import Trains

# All of these are empirical, and the corrector's weights were trained with them.
_MAX_LAG_PERIODS, _MAX_LAG_SECONDS = 0.6, 0.6  # of kriging, with beats and without
_MIN_MAX_LAG = 4  # samples
_BASELINE_LAGS = 2.5  # the std of the baseline's kernel in plain kriging, in such lags
_ECG_STEPS_PER_SECOND, _PPG_STEPS_PER_PERIOD = 100, 20
_MISFIT_MEDIANS = 30.0
_SHARP_STD = {"ecg": 0.015, "ppg": 0.06}  # periods; a time's std that hardly blurs the beat

Samples = Int[np.ndarray, " wanted"]  # rising
Wanted = Float[np.ndarray, " wanted"]


class Train(NamedTuple):
    times: PerBeat
    is_ectopic: ectopy.Flags


class _TemplateFit(NamedTuple):
    """The lead's model, with the process of its residual."""

    model: model.Model
    kernel: kriging.Kernel
    predictors: list[kriging.Predictor]

    def completed(self, rendered: Series, signal: Series) -> Series:
        """These beats on the baseline, with the kriged residual that joins them to the edges."""
        expected = rendered + self.model.baseline
        return expected + kriging.predict(signal - expected, self.predictors)


class KrigingModel:
    """A standardised lead in which no beat repeats. Its estimates are for the samples `at`."""

    def __init__(self, signal: Series, sensors: Sensors, at: Samples) -> None:
        mean, variance, self._kernel = _kriged(signal, sensors.sfreq)
        self._mean, self._variance, self._at = mean[at], variance[at], at

    def fill(self, train: Train | None, rng: np.random.Generator | None) -> tuple[Wanted, Wanted]:
        noise = kriging.draw(self._kernel, self._variance, self._at, rng) if rng else 0.0
        return self._mean + noise, self._variance


class BeatModel:
    """A standardised lead with beats. Its estimates are for the samples `at`."""

    def __init__(self, signal: Series, trains: Trains, sensors: Sensors, at: Samples) -> None:
        beats, kind, self._trains, self._at = trains.smooth, form(sensors.kind), trains, at
        self._difference, ectopic = None, np.zeros(len(signal))
        if kind == "ecg" and trains.ectopic:
            times = trains.likeliest
            probabilities = trains.ectopic.probabilities(times, beats.period)
            self._difference = ectopy.difference(signal, times, probabilities, beats.period)
            stds = np.interp(times, beats.times, beats.stds)
            ectopic = template.render(self._difference, times, probabilities, len(signal), stds)
        # The rest of the model sees usual beats alone.
        self._usual = signal - ectopic
        own, fit, noise = candidates(self._usual, beats, sensors)
        mean, self._variance = corrector.correct(own, kind, at)
        self._mean, self._noise = mean + ectopic[at], np.minimum(noise[at], self._variance)
        squares = own.residual**2
        # The squared residual, over the power of the beats or that of the usual residual.
        self.misfit = squares / max(own.beats.var(), _MISFIT_MEDIANS * np.nanmedian(squares), 1e-12)
        # The correction was made for blurred beats, so it applies only where they are nearly sharp.
        stds = np.interp(at, beats.times, beats.stds / beats.period)
        self._correction = (mean - own.means[0, at]) / (1 + (stds / _SHARP_STD[kind]) ** 4)
        # A train is rendered only as far as it bears on these samples.
        is_used = np.bincount(at, minlength=len(signal)) > 0
        self._fit = fit._replace(predictors=[x for x in fit.predictors if is_used[x.targets].any()])
        for predictor in self._fit.predictors:
            is_used[predictor.given] = True
        first, last = fit.model.template.offsets[[0, -1]]
        self._reach = spans.union(spans.as_spans(spans.find(is_used) - np.r_[last + 2, first - 2]))

    def fill(self, train: Train | None, rng: np.random.Generator | None) -> tuple[Wanted, Wanted]:
        """An estimate, and the variance of its error.

        It is the mean over the beats' uncertain times or, given a `train`, has its sharp beats.
        With `rng`, it has a draw of the noise too.
        """
        if train is None:
            return self._mean, self._variance
        times, is_ectopic = (x[spans.contains(self._reach, train.times)] for x in train)
        beats, lead, length = self._trains.smooth, self._fit.model, len(self._usual)
        gains = np.interp(times, beats.times, lead.gains)
        rendered = template.render(lead.template, times, gains, length)
        sharp = self._fit.completed(rendered, self._usual)[self._at] + self._correction
        if self._difference:
            sharp += template.render(self._difference, times, 1.0 * is_ectopic, length)[self._at]
        if rng is None:
            return sharp, self._variance + (sharp - self._mean) ** 2
        return sharp + kriging.draw(self._fit.kernel, self._noise, self._at, rng), self._variance


def model_of(
    signal: Series, trains: Trains | None, sensors: Sensors, at: Samples
) -> KrigingModel | BeatModel:
    return BeatModel(signal, trains, sensors, at) if trains else KrigingModel(signal, sensors, at)


def candidates(
    signal: Series, beats: BeatTimes, sensors: Sensors
) -> tuple[Candidates, _TemplateFit, Series]:
    """The candidate fills, the model behind the first, and the variance of its residual alone."""
    missing, max_lag = np.isnan(signal), max(round(_MAX_LAG_PERIODS * beats.period), _MIN_MAX_LAG)
    lead = model.fit(signal, beats, sensors.kind)
    expected, timing_variance = model.expected_beats(lead, beats, len(signal))
    residual = signal - expected - lead.baseline
    process = model.residual_process(residual, expected, lead, beats, max_lag)
    predictors, noise = kriging.condition(missing, process, max_lag)
    fit = _TemplateFit(lead, process.kernel, predictors)
    # Near a gap's edge, the observed samples remove the other errors as they do the residual's.
    unexplained = (noise / (process.kernel[0] * process.scale**2)).clip(0, 1)
    variance = noise + unexplained * (lead.baseline_variance + timing_variance)
    mean = np.where(missing, fit.completed(expected, signal), signal)

    step = sensors.sfreq / _ECG_STEPS_PER_SECOND
    if form(sensors.kind) == "ppg":
        step = beats.period / _PPG_STEPS_PER_PERIOD
    fills = [
        (mean, variance),
        *analogues.fills(mean, variance, residual, max_lag, step),
        _kriged(signal, sensors.sfreq)[:2],
    ]
    means, variances = np.array(fills).swapaxes(0, 1)
    found = Candidates(np.where(missing, means, signal), variances, expected, residual, step)
    return found, fit, noise


def _kriged(signal: Series, sfreq: float) -> tuple[Series, Series, kriging.Kernel]:
    """The mean and variance from the samples beside each gap alone, and their autocovariance."""
    max_lag = max(round(_MAX_LAG_SECONDS * sfreq), _MIN_MAX_LAG)
    level = baseline(signal, _BASELINE_LAGS * max_lag)
    kernel = kriging.fit_kernel(signal - level, max_lag)
    process = kriging.Process.stationary(kernel, len(signal))
    predictors, variance = kriging.condition(np.isnan(signal), process, max_lag)
    return level + kriging.predict(signal - level, predictors), variance, kernel
