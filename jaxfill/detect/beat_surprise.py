"""Noise in a heart signal, by what the model of its beats leaves unexplained.

An ectopic beat is surprising too, and so is a tachycardia, a block or flutter. But what the heart
does recurs, and it takes the place of the usual beats, whereas noise lies on top of them. So noise
is like no other stretch of the signal, and disturbs a usual beat on both of its sides.
"""

import numpy as np
import scipy
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from jaxfill.core import spans
from jaxfill.detect.windows import Flags, Signal
from jaxfill.methods.base import Sensors
from jaxfill.methods.beats import features, model, template
from jaxfill.methods.beats.present import trains_of
from jaxfill.methods.beats.smoothing import Series, smooth
from jaxfill.methods.beats.timing import BeatTimes

# A surprise is the residual's power over the beats', or over so many times its median if that is
# more. All of these are empirical.
_BEAT_SHARE, _MEDIANS = 0.6, 6.0
_WEAKER_SIDE, _EDGE = 0.25, 0.2  # of the surprise that makes a beat disturbed
_LEAST_BEATS = 8
_LOUD = 3.0  # times the usual power
_ALIKE = 0.8  # a cosine between the slopes of a QRS complex and the template's
# These are seconds.
_BASELINE_STD, _SLOPE_STD, _QRS, _BEAT = 0.35, 0.008, 0.07, 1.0
_SIDE, _WINDOW, _LULL, _MARGIN = 0.3, 0.15, 0.5, 0.05
_SALVO = 1.5  # A few ectopic beats in a row may be unique, and last so long.
_MATCHED, _HOP, _LEAST_SHIFT = 0.7, 0.1, 0.15
_SEARCH_RATE = 100.0  # Hz
_MATCH_GAIN = 2.3  # The best of many matches has a share of luck.
_VARIATION = 0.05  # of its power, by which a large beat differs from its like


def find(signal: Signal, sensors: Sensors) -> Flags:
    """`signal` has NaN in its gaps."""
    flags, rows = np.zeros(signal.shape, bool), np.flatnonzero(np.isfinite(signal).mean(1) > 0.2)
    leads = [(x - np.nanmean(x)) / (np.nanstd(x) or 1.0) for x in signal[rows]]
    matches = [_unmatched(lead, sensors.sfreq) for lead in leads]
    # Most stretches end here, before the costly search for beats.
    if not any(has_any for _, has_any in matches):
        return flags
    trains = trains_of(_calm(signal, sensors.sfreq), sensors, ())
    if trains is None or len(trains.posterior.anchors) < _LEAST_BEATS:
        return flags
    beats, kind, sfreq = trains.smooth, features.form(sensors.kind), sensors.sfreq
    centres = beats.times + trains.factor * trains.fiducial
    surprises, likeness = [], np.zeros(signal.shape[1])
    for lead, (unmatched, _) in zip(leads, matches, strict=True):
        expected = _expected(lead, beats, kind)
        surprises.append(_surprise(lead, expected, unmatched, sfreq))
        if kind == "ecg":
            likeness = np.maximum(likeness, _likeness(lead, expected, centres, sfreq))
    if kind == "ecg":
        centres = 1.0 * scipy.signal.find_peaks(likeness, _ALIKE, distance=_SIDE * sfreq)[0]
    for at, (row, surprise) in enumerate(zip(rows, surprises, strict=True)):
        others = np.where(np.isnan(signal[rows]), np.inf, surprises)[np.arange(len(rows)) != at]
        disturbed = _disturbed(surprise, centres, sfreq)
        flags[row] = _runs_around(disturbed, surprise, others, sfreq)
    return flags


def _calm(signal: Signal, sfreq: float) -> Signal:
    """Without a lead's loudest stretches, where another lead can show the beats better."""
    calm = signal.copy()
    for lead in calm:
        squares = (lead - smooth(lead, _BASELINE_STD * sfreq)) ** 2
        if np.isfinite(squares).any():
            power = ndimage.uniform_filter1d(np.nan_to_num(squares), _samples(_BEAT, sfreq))
            lead[power > _LOUD * np.quantile(power[np.isfinite(squares)], 0.6)] = np.nan
    return np.where(np.isnan(calm).all(axis=0), signal, calm)


def _expected(lead: Series, beats: BeatTimes, kind: str) -> Series:
    fitted, gains = model.fit(lead, beats, kind), np.ones(len(beats.times))
    return template.render(fitted.template, beats.times, gains, len(lead), beats.stds)


def _surprise(lead: Series, expected: Series, unmatched: Series, sfreq: float) -> Series:
    squares = (lead - expected - smooth(lead - expected, _BASELINE_STD * sfreq)) ** 2
    power = ndimage.uniform_filter1d(np.nan_to_num(squares), _samples(_WINDOW, sfreq)).clip(0)
    usual = np.median(power[np.isfinite(squares)])
    unit = max(_BEAT_SHARE * expected.var(), _MEDIANS * usual, 1e-12)
    return np.asarray(np.minimum(power, unmatched) / unit)


def _unmatched(lead: Series, sfreq: float) -> tuple[Series, bool]:
    """What the likest other stretch leaves of each, as a power, and whether that is ever much."""
    lead = lead - smooth(lead, _BASELINE_STD * sfreq)
    step = max(sfreq / _SEARCH_RATE, 1.0)
    grid, rate = np.arange(0, len(lead), step), sfreq / step
    coarse = np.interp(grid, np.arange(len(lead)), np.nan_to_num(smooth(lead, 0.7 * step)))
    size, hop = _samples(_MATCHED, rate), max(round(_HOP * rate), 1)
    windows = sliding_window_view(np.pad(coarse, size // 2), size).astype(np.float32)
    windows -= windows.mean(axis=1, keepdims=True)
    squares, at = np.vecdot(windows, windows), np.arange(0, len(windows), hop)
    distances = squares - 2 * windows[at] @ windows.T
    apart = np.arange(-round(_LEAST_SHIFT * rate), round(_LEAST_SHIFT * rate) + 1)
    np.put_along_axis(distances, (at[:, None] + apart).clip(0, len(windows) - 1), np.inf, axis=1)
    least = _MATCH_GAIN * (distances.min(axis=1) + (1 - _VARIATION) * squares[at]).clip(0)
    lasting = ndimage.minimum_filter1d(least, _samples(2 * _SIDE, rate / hop))
    is_much = bool(lasting.max() > _BEAT_SHARE * np.quantile(squares, 0.6))
    return np.interp(np.arange(len(lead)), grid[at], least / size), is_much


def _likeness(
    lead: Series, expected: Series, centres: Float[np.ndarray, " beat"], sfreq: float
) -> Series:
    """To the usual QRS complex, at each instant. The tracker may have gone astray in the noise."""
    own, usual = (
        ndimage.gaussian_filter1d(x, max(_SLOPE_STD * sfreq, 0.8), order=1)
        for x in (lead, expected)
    )
    own = np.nan_to_num(own)
    qrs = np.median(usual[_near(centres, -_QRS, _QRS, sfreq, len(lead))], axis=0)
    gains = ndimage.correlate1d(own, qrs) / (qrs @ qrs or 1.0)
    powers = ndimage.correlate1d(own**2, np.ones(len(qrs))) / (qrs @ qrs or 1.0)
    return np.where((gains > 0.5) & (gains < 2), gains / np.sqrt(powers.clip(1e-12)), 0.0)


def _disturbed(
    surprise: Series, centres: Float[np.ndarray, " usual"], sfreq: float
) -> Float[np.ndarray, " _"]:
    before, after = (
        surprise[_near(centres, *ends, sfreq, len(surprise))].mean(axis=1)
        for ends in ((-_QRS - _SIDE, -2 * _QRS), (2 * _QRS, _QRS + _SIDE))
    )
    return centres[(before * after > 1) & (np.minimum(before, after) > _WEAKER_SIDE)]


def _runs_around(
    disturbed: Float[np.ndarray, " _"],
    surprise: Series,
    others: Float[np.ndarray, "lead time"],
    sfreq: float,
) -> Bool[np.ndarray, " time"]:
    """One disturbed beat is proof enough only if another lead shows that the heart went on."""
    lull, reach = _samples(_LULL, sfreq), _SIDE * sfreq
    loud = ndimage.minimum_filter1d(ndimage.maximum_filter1d(surprise > _EDGE, lull), lull)
    found = np.zeros(len(surprise), bool)
    for start, stop in spans.find(loud).tolist():
        count = np.sum((disturbed > start - reach) & (disturbed < stop + reach))
        is_alone = np.any(others[:, start:stop].mean(axis=1) < _EDGE)
        found[start:stop] = count >= 1 if is_alone else count >= 2 and stop - start > _SALVO * sfreq
    return np.asarray(ndimage.maximum_filter1d(found, _samples(2 * _MARGIN, sfreq)))


def _near(centres: np.ndarray, first: float, last: float, sfreq: float, length: int) -> np.ndarray:
    offsets = np.arange(round(first * sfreq), round(last * sfreq) + 1)
    return np.asarray(centres.round().astype(int)[:, None] + offsets).clip(0, length - 1)


def _samples(seconds: float, sfreq: float) -> int:
    return round(seconds * sfreq) | 1
