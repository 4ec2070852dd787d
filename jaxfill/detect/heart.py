"""Artifacts in ECG, PPG and arterial pressure: lead-off, swings of the baseline, and noise.

Noise is found in the residual of a model of the usual beat. An ectopic beat leaves a large residual
too, and so does a tachycardia, a block or flutter. But what the heart does recurs, and it takes the
place of the usual beats, whereas noise lies on top of them. So noise is like no other stretch of
the signal, and disturbs a usual beat on both of its sides. A quiet stretch may be a real pause.
What is flagged during an episode of the heart is reported as unusual, and kept.
"""

from collections.abc import Sequence

import numpy as np
import scipy
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from jaxfill.core import spans
from jaxfill.detect import filters
from jaxfill.detect.causes import UNUSUAL
from jaxfill.methods.base import Sensors
from jaxfill.methods.beats import features, model, template
from jaxfill.methods.beats.multilead import trains_of
from jaxfill.methods.beats.observed import observe
from jaxfill.methods.beats.smoothing import Series, smooth
from jaxfill.methods.beats.timing import BeatTimes
from jaxfill.numerics.signals import Flags, Signal

_FAST_SECONDS = {"ecg": 0.015, "ppg": 0.05}  # nothing of the heart is faster, but for the QRS
_SWING = {"ecg": 1.2, "ppg": 1.0}  # heights of a large beat

# The surprise is the residual's power, divided by this share of the beats' power or by this
# multiple of its own median, whichever is more. All of these are empirical.
_BEAT_SHARE, _MEDIANS = 0.6, 6.0
_WEAKER_SIDE, _EDGE = 0.25, 0.2  # of the surprise that makes a beat disturbed
_LEAST_BEATS = 8
_LOUD = 3.0  # times the usual power
_SIMILAR = 0.8  # a cosine between the slopes of a QRS complex and the template's
# These are seconds.
_BASELINE_STD, _SLOPE_STD, _QRS, _BEAT = 0.35, 0.008, 0.07, 1.0
_SIDE, _WINDOW, _LULL, _MARGIN = 0.3, 0.15, 0.5, 0.05
_SALVO = 1.5  # A few ectopic beats in a row may be unique, and last so long.
_MATCHED, _HOP, _LEAST_SHIFT = 0.7, 0.1, 0.15
_SEARCH_RATE = 100.0  # Hz
_MATCH_GAIN = 2.3  # The least of many distances is biased low.
_ORGANISED, _EPISODE_SHARE = 0.8, 0.25  # a cosine, and a share of a flagged run
_VARIATION = 0.05  # of its power, by which a large beat differs from its like


def find(raw: Signal, sfreq: float, kind: str, names: Sequence[str]) -> dict[str, Flags]:
    """By cause. `raw` has NaN in its gaps."""
    sensors = Sensors(kind, sfreq, tuple(names), np.full((len(names), 3), np.nan))
    signal, kind = filters.centred(raw), features.form(kind)
    count = max(round(raw.shape[1] / sfreq), 1)
    size = raw.shape[1] // count

    def seconds(values: np.ndarray) -> np.ndarray:
        return values[:, : count * size].reshape(len(values), count, size)

    is_observed = seconds(np.isnan(raw)).mean(axis=2) < 0.3
    heights = np.ptp(seconds(signal), axis=2)
    # Two seconds hold a beat, where one may not.
    beats = zip(ndimage.maximum_filter1d(heights, 2, axis=1), is_observed, strict=True)
    usual, large = np.array(
        [np.quantile(own[seen], [0.5, 0.6]) if seen.any() else [np.inf] * 2 for own, seen in beats]
    ).T[..., None]
    fast = signal - filters.moving_average(signal, max(_FAST_SECONDS[kind], 2.1 / sfreq), sfreq)
    floor = np.median(np.abs(seconds(fast)), axis=2)
    is_off = is_observed & (floor > 0.08 * heights) & (floor > 0.05 * usual)
    # At a low rate, fast and broad beats would pass for noise.
    is_off &= sfreq >= (100 if kind == "ecg" else 50)
    found = {
        "lead-off": is_off[:, (np.arange(raw.shape[1]) // size).clip(max=count - 1)],
        "motion": _swings(signal, sfreq, _SWING[kind] * large),
        "noise": _noise(raw, sensors),
    }
    kept = _in_episodes(np.any(list(found.values()), axis=0), raw, sensors)
    return {cause: flags & ~kept for cause, flags in found.items()} | {UNUSUAL: kept}


def _in_episodes(flags: Flags, signal: Signal, sensors: Sensors) -> Flags:
    """What is flagged while the heart itself is unusual, and the runs in which it often is."""
    kept, time = np.zeros_like(flags), np.arange(flags.shape[1])

    def episodes(leads: Signal, least_repeat: float) -> Bool[np.ndarray, " time"]:
        found = observe(leads, sensors.sfreq, sensors.kind)
        repeats = np.pad(found.repeats > least_repeat, 1)
        is_episode = repeats[1:] & repeats[:-1] & (found.surprise(found.period) > 1)
        return is_episode[np.searchsorted(found.times, time)] & np.isfinite(leads).any(axis=0)

    # Noise is surprising too, but its peaks are not like each other, and it spares other leads.
    calm = np.where(flags, np.nan, signal)
    for row in np.flatnonzero(flags.any(axis=1)):
        is_episode = episodes(signal[[row]], _ORGANISED)
        is_episode |= episodes(np.delete(calm, row, axis=0), -1.0)
        for start, stop in spans.find(flags[row]).tolist():
            kept[row, start:stop] = is_episode[start:stop].mean() > _EPISODE_SHARE
        kept[row] |= flags[row] & ndimage.maximum_filter1d(
            is_episode, _samples(_BEAT, sensors.sfreq)
        )
    return kept


def _swings(signal: Signal, sfreq: float, least: Float[np.ndarray, "channel 1"]) -> Flags:
    """Where the running median leaves its usual level. No beat lasts long enough to move it."""
    every = max(round(sfreq / 50), 1)
    coarse, second = signal[:, ::every], round(sfreq / every)
    level, usual = (
        np.array([ndimage.median_filter(x, _samples(span, second), mode="mirror") for x in coarse])
        for span in (1.3, 12)
    )
    found = ndimage.maximum_filter1d(np.abs(level - usual) > least, second | 1)
    return np.asarray(found.repeat(every, axis=1)[:, : signal.shape[1]])


def _noise(signal: Signal, sensors: Sensors) -> Flags:
    flags, rows = np.zeros(signal.shape, bool), np.flatnonzero(np.isfinite(signal).mean(1) > 0.2)
    leads = [(x - np.nanmean(x)) / (np.nanstd(x) or 1.0) for x in signal[rows]]
    matches = [_neighbour_distance(lead, sensors.sfreq) for lead in leads]
    # Most stretches end here, before the costly search for beats.
    if not any(is_large for _, is_large in matches):
        return flags
    observed = observe(signal, sensors.sfreq, sensors.kind)
    trains = trains_of(_without_loud_parts(signal, sensors.sfreq), sensors, (), observed)
    if trains is None or len(trains.posterior.anchors) < _LEAST_BEATS:
        return flags
    beats, kind, sfreq = trains.smooth, features.form(sensors.kind), sensors.sfreq
    centres = beats.times + trains.fiducial
    surprises, similarity = [], np.zeros(signal.shape[1])
    for lead, (distance, _) in zip(leads, matches, strict=True):
        expected = _expected(lead, beats, kind)
        surprises.append(_surprise(lead, expected, distance, sfreq))
        if kind == "ecg":
            similarity = np.maximum(similarity, _qrs_similarity(lead, expected, centres, sfreq))
    if kind == "ecg":
        centres = 1.0 * scipy.signal.find_peaks(similarity, _SIMILAR, distance=_SIDE * sfreq)[0]
    for at, (row, surprise) in enumerate(zip(rows, surprises, strict=True)):
        others = np.where(np.isnan(signal[rows]), np.inf, surprises)[np.arange(len(rows)) != at]
        disturbed = _disturbed(surprise, centres, sfreq)
        flags[row] = _runs_around(disturbed, surprise, others, sfreq)
    return flags


def _without_loud_parts(signal: Signal, sfreq: float) -> Signal:
    """A lead's loudest stretches become NaN, where another lead can show the beats."""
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


def _surprise(lead: Series, expected: Series, distance: Series, sfreq: float) -> Series:
    squares = (lead - expected - smooth(lead - expected, _BASELINE_STD * sfreq)) ** 2
    power = ndimage.uniform_filter1d(np.nan_to_num(squares), _samples(_WINDOW, sfreq)).clip(0)
    usual = np.median(power[np.isfinite(squares)])
    unit = max(_BEAT_SHARE * expected.var(), _MEDIANS * usual, 1e-12)
    return np.asarray(np.minimum(power, distance) / unit)


def _neighbour_distance(lead: Series, sfreq: float) -> tuple[Series, bool]:
    """Each stretch's mean squared distance to its nearest neighbour, and if that is ever large."""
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
    is_large = bool(lasting.max() > _BEAT_SHARE * np.quantile(squares, 0.6))
    return np.interp(np.arange(len(lead)), grid[at], least / size), is_large


def _qrs_similarity(
    lead: Series, expected: Series, centres: Float[np.ndarray, " beat"], sfreq: float
) -> Series:
    """A matched filter for the usual QRS complex, since noise may mislead the tracker of beats."""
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
