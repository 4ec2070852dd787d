"""One lead's fill from its own samples: four candidate fills, which the corrector blends."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxfill.methods.base import Sensors
from jaxfill.methods.beats import analogues, corrector, kriging, model, template
from jaxfill.methods.beats.corrector import Candidates
from jaxfill.methods.beats.smoothing import Series, baseline
from jaxfill.methods.beats.template import PerBeat
from jaxfill.methods.beats.timing import BeatTimes

# All of these are empirical, and the corrector's weights were trained with them.
_MAX_LAG_PERIODS, _MAX_LAG_SECONDS = 0.6, 0.6  # of kriging, with beats and without
_MIN_MAX_LAG = 4  # samples
_BASELINE_LAGS = 2.5  # the std of the baseline's kernel in plain kriging, in such lags
_ECG_STEPS_PER_SECOND, _PPG_STEPS_PER_PERIOD = 100, 20
_ANALOGUE_DECAYS = (16.0, 4.0)  # steps; an ectopic beat matches others only over a short stretch
_SHARP_STD = {"ecg": 0.015, "ppg": 0.06}  # periods; a time's std that hardly blurs the beat


class _Fit(NamedTuple):
    """The lead's model, with the process of its residual."""

    model: model.Model
    process: kriging.Process
    max_lag: int

    def completed(self, rendered: Series, signal: Series) -> tuple[Series, Series]:
        """These beats on the baseline, with the kriged residual that joins them to the edges."""
        expected = rendered + self.model.baseline
        residual, variance = kriging.condition(signal - expected, self.process, self.max_lag)
        return expected + residual, variance


def fill(
    signal: Series,
    beats: BeatTimes | None,
    times: PerBeat | None,
    sensors: Sensors,
    rng: np.random.Generator | None,
    wanted: Bool[np.ndarray, " time"],
) -> tuple[Series, Series]:
    """An estimate of a standardised signal where it is `wanted`, and the variance of its error.

    It is the mean over the beats' uncertain times or, given `times`, has sharp beats at those.
    With `rng`, it has a draw of the noise too. Without `beats`, the signal is only kriged.
    """
    if beats is None:
        mean, variance, kernel = _kriged(signal, sensors.sfreq)
        return mean + (kriging.draw(kernel, variance, rng) if rng else 0.0), variance
    own, fit, noise = candidates(signal, beats, sensors)
    mean, variance = corrector.correct(own, sensors.kind, wanted)
    if times is None:
        return mean, variance
    rendered = template.render(fit.model.template, times, fit.model.gains, len(signal))
    # The correction was made for blurred beats, so it applies only where they are nearly sharp.
    stds = np.interp(np.arange(len(signal)), beats.times, beats.stds / beats.period)
    share = 1 / (1 + (stds / _SHARP_STD[sensors.kind]) ** 4)
    sharp = fit.completed(rendered, signal)[0] + share * (mean - own.means[0])
    if rng is None:
        return sharp, variance + (sharp - mean) ** 2
    return sharp + kriging.draw(fit.process.kernel, np.minimum(noise, variance), rng), variance


def candidates(
    signal: Series, beats: BeatTimes, sensors: Sensors
) -> tuple[Candidates, _Fit, Series]:
    """The candidate fills, the model behind the first, and the variance of its residual alone."""
    missing, max_lag = np.isnan(signal), max(round(_MAX_LAG_PERIODS * beats.period), _MIN_MAX_LAG)
    lead = model.fit(signal, beats, sensors.kind)
    expected, timing_variance = model.expected_beats(lead, beats, len(signal))
    residual = signal - expected - lead.baseline
    fit = _Fit(lead, model.residual_process(residual, expected, lead, beats, max_lag), max_lag)
    mean, noise = fit.completed(expected, signal)
    # Near a gap's edge, the observed samples remove the other errors as they do the residual's.
    unexplained = (noise / (fit.process.kernel[0] * fit.process.scale**2)).clip(0, 1)
    variance = noise + unexplained * (lead.baseline_variance + timing_variance)
    mean = np.where(missing, mean, signal)

    step = sensors.sfreq / _ECG_STEPS_PER_SECOND
    if sensors.kind == "ppg":
        step = beats.period / _PPG_STEPS_PER_PERIOD
    kernel = kriging.fit_kernel(residual, max_lag)
    fills = [
        (mean, variance),
        *(analogues.fill(mean, variance, missing, kernel, step, each) for each in _ANALOGUE_DECAYS),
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
    mean, variance = kriging.condition(signal - level, process, max_lag)
    return level + mean, variance, kernel
