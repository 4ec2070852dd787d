"""The times of the observed beats, to a fraction of a sample at 100 Hz, by template matching.

    t[k] += sum(p * d * e) / sum(p * d^2)

This is a Gauss-Newton step over the samples of beat k: e is the residual, p its precision, and d
the model's derivative by t[k]. The denominator is the Fisher information of t[k].
"""

import numpy as np
from jaxtyping import Int

from jaxfill.methods.beats import beat_series, template
from jaxfill.methods.beats.features import Slopes, form
from jaxfill.methods.beats.smoothing import robust_std, smooth
from jaxfill.methods.beats.template import PerBeat, Template
from jaxfill.methods.beats.tracking import Track

# Times are in samples and variances in their squares. All of these are empirical.
_TEMPLATE_FITS, _STEPS_PER_FIT = 2, 2
_DAMPING, _MAX_STEP = 0.3, 1.5
_LOCAL_STD = 6.0  # of the kernel that measures the residual's local variance
_OVERALL_WEIGHT, _MIN_NOISE = 2, 1e-4  # the overall variance, and a floor, are added to that
_VARIANCE_INFLATION = {"ecg": 2.0, "ppg": 6.0}  # since neighbouring residuals are correlated
_MIN_VARIANCE, _MAX_VARIANCE = 0.003, 16.0  # a beat above the second counts as unobserved
_PRECISE_VARIANCE, _MIN_PRECISE_BEATS = 1.0, 3  # to measure the delay between ECG and PPG
_MAX_DELAY_STDS = 4
_ECTOPIC_VARIANCE = 1.0  # Such a beat stays where the tracker put it.
_DELAY_VARIANCE = 0.1  # added to a time that is taken from the other kind of signal


def refine(slopes: Slopes, kinds: list[str], track: Track) -> tuple[PerBeat, PerBeat]:
    """The times in the first row's kind of signal, and their variances; inf if unobserved."""
    (times, variances), *others = (
        _match(slopes[[each == kind for each in kinds]], form(kind), track)
        for kind in dict.fromkeys(kinds)
    )
    for other in others:
        times, variances = _fuse_kinds(times, variances, *other)
    return times, np.where(variances < _MAX_VARIANCE, variances, np.inf)


def _match(slopes: Slopes, kind: str, track: Track) -> tuple[PerBeat, PerBeat]:
    times, length = track.beats.astype(float), slopes.shape[1]
    beat_of, weights = template.beat_of_samples(times, length), np.ones(length)
    is_usual = ~track.is_ectopic | (kind != "ecg")
    weights *= is_usual[beat_of]
    for _ in range(_TEMPLATE_FITS):
        templates = [template.fit(row, weights, times, track.period, kind) for row in slopes]
        for _ in range(_STEPS_PER_FIT):
            gradient, information = _normal_equations(slopes, templates, times, beat_of)
            times += is_usual * (gradient / (information + _DAMPING)).clip(-_MAX_STEP, _MAX_STEP)
        inflation = _VARIANCE_INFLATION[kind] * len(slopes) ** 0.5
        variances = inflation / (information + 1e-9) + _MIN_VARIANCE
        weights = (is_usual / (1 + variances))[beat_of]
    return times, np.where(is_usual, variances, _ECTOPIC_VARIANCE)


def _normal_equations(
    slopes: Slopes, templates: list[Template], times: PerBeat, beat_of: Int[np.ndarray, " time"]
) -> tuple[PerBeat, PerBeat]:
    """The log-likelihood's gradient by each beat's time, and the Fisher information."""
    gradient, information = np.zeros((2, len(times)))
    for row, own in zip(slopes, templates, strict=True):
        shows = template.reach_observed(row, beat_of, len(times))
        residual = row - template.render(own, times, shows, len(row))
        derivative = -template.render(own.derivative(), times, shows, len(row)) * np.isfinite(row)
        # A beat that fits badly, such as an ectopic one, is timed less precisely.
        local = np.nan_to_num(smooth(residual**2, _LOCAL_STD)).clip(0)
        precision = 1 / (local + _OVERALL_WEIGHT * robust_std(residual) ** 2 + _MIN_NOISE)
        gradient += np.bincount(
            beat_of, precision * derivative * np.nan_to_num(residual), len(times)
        )
        information += np.bincount(beat_of, precision * derivative**2, len(times))
    return gradient, information


def _fuse_kinds(
    times: PerBeat, variances: PerBeat, other_times: PerBeat, other_variances: PerBeat
) -> tuple[PerBeat, PerBeat]:
    """Takes each beat's time from the other kind of signal where that is the more precise."""
    is_precise = np.maximum(variances, other_variances) < _PRECISE_VARIANCE
    if is_precise.sum() < _MIN_PRECISE_BEATS:
        return times, variances
    # The pulse transit time wanders, so it is smoothed over the beats and not taken as constant.
    delays = np.where(is_precise, times - other_times, np.nan)
    centre, limit = np.nanmedian(delays), _MAX_DELAY_STDS * robust_std(delays)
    delays, delay_variances = beat_series.smoothed(
        delays.clip(centre - limit, centre + limit), variances + other_variances
    )
    fused = other_variances + delay_variances + _DELAY_VARIANCE
    is_better = fused < variances
    return np.where(is_better, other_times + delays, times), np.where(is_better, fused, variances)
