"""Where the observed samples show a beat, at 100 Hz, whatever the rhythm.

A beat is a peak of the leads' envelope, in the manner of Pan and Tompkins (1985, IEEE Trans.
Biomed. Eng. 32(3)). Each lead counts by how clear it is at that moment. The rhythm only decides
about low peaks.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int
from scipy import ndimage

from jaxfill.methods.beats import ectopy
from jaxfill.methods.beats.ectopy import Flags
from jaxfill.methods.beats.features import Indices, at
from jaxfill.methods.beats.smoothing import Series, running_median
from jaxfill.methods.beats.template import PerBeat
from jaxfill.numerics.signals import Signal, bridged

# Lengths are in samples, and heights are shares of the beats' level. All of these are empirical.
QRS = np.arange(-10, 11)
_SLOPE_STD = {"ecg": 1.0, "ppg": 2.5}
_REFRACTORY = {"ecg": 20, "ppg": 24}
_ECHO_REACH = {"ecg": 36, "ppg": 42}  # of a T wave, or of a dicrotic wave
_SLOW_STD, _ENVELOPE_STD, _SHAPE_STD = 3.0, 3.0, 1.5
_DISTORTED = 5  # slopes around a missing one, or around an end
_CELL, _BEAT_CELLS, _LEVEL_CELLS, _NOISE_CELLS = 25, 8, 41, 5
_LEAST_LEVEL = 0.4  # of the signal's usual one, so that a pause is not amplified into beats
_LEAST_NOISE, _HIGHEST = 0.06, 1.2
_FAINT, _CLEAR, _LOW = 0.15, 0.22, 0.52
_NOISE_SHARE = 0.8  # of the envelope's floor is added to a threshold
_LARGE = 0.5  # of the power of a beat's smooth slopes
_MISSED, _EXTRA = 1.5, 1.2  # times the intervals nearby
_NEARBY = 9  # intervals


class Peaks(NamedTuple):
    times: Indices
    contrast: PerBeat  # a peak's height over the envelope's floor around it
    slopes: Signal  # NaN where missing
    weights: Float[np.ndarray, "channel beat"]  # on each lead's slopes, by its clearness


def find(signal: Signal, kind: str) -> Peaks:
    """`kind` is "ecg" or "ppg"."""
    slopes, envelopes = _envelopes(signal, kind)
    envelope, noise, weights = _combined(envelopes)
    times = scipy.signal.find_peaks(envelope, _FAINT, distance=_REFRACTORY[kind])[0]
    heights, noise, weights = envelope[times], noise[times // _CELL], weights[:, times // _CELL]
    contrast, is_beat = heights / noise.clip(1e-3), heights > _CLEAR + _NOISE_SHARE * noise
    if is_beat.any():
        windows = at(slopes, times[:, None] + QRS)
        shapes = ectopy.unit(np.hstack(list(windows * weights[..., None])))
        likeness = ectopy.similarity(shapes, is_beat)
        # All smooth waves are alike, so only a QRS complex is known by its shape.
        is_usual = (likeness > ectopy.SAME_SHAPE) & (kind == "ecg")
        lost = np.cumsum(np.isnan(signal).all(axis=0))
        is_echo = _are_echoes(times, heights, lost, _ECHO_REACH[kind]) & ~is_usual
        is_beat = (is_beat | is_usual & (contrast > 3)) & ~is_echo
        is_doubtful = (heights < _LOW + noise) & (likeness < ectopy.OTHER_SHAPE)
        # A ventricular beat may be too smooth for the envelope, but it is large in most leads.
        sizes = np.nansum(windows**2, axis=2)
        sizes /= np.median(sizes[:, heights >= np.median(heights)], axis=1)[:, None].clip(1e-300)
        is_doubtful &= np.mean(sizes > _LARGE, axis=0) <= 0.5
        _drop_extra(is_beat, times, is_doubtful, likeness)
        _add_missed(is_beat, times, heights * (~is_echo & (contrast > 2)), lost[times])
    return Peaks(times[is_beat], contrast[is_beat], slopes, weights[:, is_beat])


def _envelopes(signal: Signal, kind: str) -> tuple[Signal, Signal]:
    """The slopes by which beats are compared, and each lead's envelope."""
    whole, missing = bridged(signal), np.isnan(signal)
    slopes = ndimage.gaussian_filter1d(whole, _SLOPE_STD[kind], order=1)
    if kind == "ecg":
        fast = slopes - ndimage.gaussian_filter1d(slopes, _SLOW_STD, truncate=3)
        envelopes = np.sqrt(ndimage.gaussian_filter1d(fast**2, _ENVELOPE_STD, truncate=3))
    else:  # a pulse rises faster than it falls, whichever its sign
        limit = np.quantile(np.abs(slopes), 0.98, axis=1, keepdims=True)
        signs = np.sign(np.sum(slopes.clip(-limit, limit) ** 3, axis=1, keepdims=True))
        envelopes = (signs * slopes).clip(0)
    # A sharp slope depends too much on where the samples fall.
    slopes = ndimage.gaussian_filter1d(slopes, _SHAPE_STD, truncate=3)
    slopes[ndimage.maximum_filter1d(missing, _DISTORTED, mode="constant", cval=True)] = np.nan
    envelopes[missing] = np.nan
    return slopes, envelopes


def _combined(
    envelopes: Signal,
) -> tuple[Series, Float[np.ndarray, " cell"], Float[np.ndarray, "channel cell"]]:
    """One envelope, which is near one at a beat; and by cell its floor and the leads' weights."""
    count, length = envelopes.shape
    cells = np.pad(envelopes, ((0, 0), (0, -length % _CELL)), "edge").reshape(count, -1, _CELL)
    is_seen, cells = np.isfinite(cells), np.nan_to_num(cells)
    tops, floors = cells.max(axis=2), cells.sum(axis=2) / is_seen.sum(axis=2).clip(1)
    levels, clearness = np.full(tops.shape, np.inf), np.zeros(tops.shape)
    for row in np.flatnonzero(tops.any(axis=1)):
        seen = is_seen[row].any(axis=1)
        top = ndimage.maximum_filter1d(tops[row, seen], _BEAT_CELLS)
        least = _LEAST_LEVEL * np.quantile(top[top > 0], 0.6)
        levels[row, seen] = level = running_median(top, _LEVEL_CELLS).clip(least)
        floor = ndimage.rank_filter(floors[row, seen] / level, 1, _NOISE_CELLS, mode="nearest")
        floors[row, seen] = floor
        clearness[row, seen] = (top / level).clip(1e-3, 1) ** 2 / (floor**2 + _LEAST_NOISE**2)
    clearness /= clearness.sum(axis=0).clip(1e-30)
    total = np.einsum("ck,cki->ki", clearness, np.minimum(cells / levels[..., None], _HIGHEST))
    total /= np.einsum("ck,cki->ki", clearness, is_seen).clip(1e-30)
    return total.ravel()[:length], np.sum(clearness * floors, axis=0), np.sqrt(clearness) / levels


def _are_echoes(
    times: Indices, heights: PerBeat, lost: Int[np.ndarray, " time"], reach: int
) -> Flags:
    """The low peaks just after a beat or a gap, and just before a beat as a P wave is."""
    steps, ratios = np.diff(times), heights[1:] / heights[:-1]
    is_after = np.r_[False, (steps < reach) & (ratios < _LOW)]
    is_before = np.r_[(steps < 0.75 * reach) & (ratios > 1 / _LOW), False]
    is_after_gap = (lost[times] > lost[(times - reach).clip(0)]) & (heights < _LOW)
    return np.asarray(is_after | is_before | is_after_gap)


def _drop_extra(is_beat: Flags, times: Indices, is_doubtful: Flags, likeness: PerBeat) -> None:
    """The doubtful peaks between two likelier beats that are one interval apart."""
    for _ in range(2):
        beats = np.flatnonzero(is_beat)
        usual = running_median(np.diff(times[beats]), 4 * _NEARBY + 1)[1:]
        before, own, after = beats[:-2], beats[1:-1], beats[2:]
        is_extra = is_doubtful[own] & (times[after] - times[before] < _EXTRA * usual)
        is_extra &= likeness[own] < np.minimum(likeness[before], likeness[after])
        is_beat[own[is_extra]] = False


def _add_missed(is_beat: Flags, times: Indices, heights: PerBeat, lost: Indices) -> None:
    """The highest peak of each interval that is too long, and holds no gap."""
    for _ in range(3):
        beats = np.flatnonzero(is_beat)
        intervals = np.diff(times[beats])
        usual = running_median(intervals, _NEARBY)
        for k in np.flatnonzero((intervals > _MISSED * usual) & (np.diff(lost[beats]) == 0)):
            inner = np.arange(beats[k] + 1, beats[k + 1])
            apart = np.minimum(times[inner] - times[beats[k]], times[beats[k + 1]] - times[inner])
            scores = heights[inner] * (apart > usual[k] / 2)
            if scores.any():
                is_beat[inner[scores.argmax()]] = True
