"""The beats that a signal shows, and how surprising each stretch of it is.

    shape[k] = min(|r[k]|, |r[k + 1]|) * cos(r[k], r[k + 1])^2, where r = (beat - usual) / |usual|
    rate[k] = the smaller of log(interval / usual interval) for two intervals in turn

The surprise is the larger of the two, each over its threshold, so that an *episode* is where it
exceeds one. Both need two beats in turn to differ from the usual in the same way. So noise, a lone
ectopic beat and bigeminy do not count, whereas a run of wide beats, a tachycardia, a block and a
shift of the ST segment do. So do three beats of any other shapes in turn, and a pause.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from jaxfill.core import spans
from jaxfill.core.spans import Spans
from jaxfill.methods.beats import ectopy, peaks
from jaxfill.methods.beats.ectopy import Flags
from jaxfill.methods.beats.features import SFREQ, Indices, at, form, sampled
from jaxfill.methods.beats.smoothing import Series, robust_std
from jaxfill.methods.beats.template import PerBeat
from jaxfill.numerics.resampling import rate_ratio, resample
from jaxfill.numerics.signals import Signal, bridged

# Lengths are in samples at 100 Hz, and likenesses are cosines. All of these are empirical.
_SHORTEST, _LEAST_SFREQ = 50, 10.0
_SHIFTS = np.arange(-4, 5)
_BEAT = {"ecg": (-12, 36), "ppg": (-15, 45)}  # at intervals of `_USUAL_INTERVAL` and more
_USUAL_INTERVAL = 70
_WELL_OBSERVED = 0.7  # of a beat's window
_SHAPE = {"ecg": (-8, 22), "ppg": (-12, 30)}  # the same, for telling beats apart
_SAME_SHAPE = 0.92
_NOISE_GAIN, _OTHER_DISTANCES = 3.0, (0.45, 0.75)  # the second are shares of the usual beat
_GAINS = {"ecg": (0.8, 1.25), "ppg": (0.5, 2.0)}  # between which a beat's height is usual
# Beats are followed where this share of those nearby stand out, are usual, or repeat.
_CLEAR_SHARE, _NEARBY = 0.3, 19
_CLEAR_CONTRAST = {"ecg": 3.0, "ppg": np.inf}
_CLEAR_LIKENESS = {"ecg": 0.96, "ppg": 0.9}
_REPEATED = {"ecg": 0.85, "ppg": 0.93}
# The thresholds of the surprise. Each rises where the beats vary much anyway.
_SHAPE_CHANGE, _SHAPE_SPREADS = 0.3, 2.0
_RATE_CHANGE, _RATE_SPREADS = 0.25, 2.2
_PAUSE = 2.4  # times the threshold of the rate
_HIDING = 4  # a shorter gap hides no beat

Windows = Float[np.ndarray, "channel beat offset"]
Offsets = Int[np.ndarray, " offset"]
PerInterval = Float[np.ndarray, " interval"]  # before the first beat, between two, after the last


@dataclass(frozen=True)
class Observed:
    """Times are in samples of the signal."""

    times: PerBeat
    confidences: PerBeat
    is_other: Flags  # of another shape than the usual beat
    repeats: PerBeat  # its likeness to the beat before or after
    changes: PerInterval  # the surprise of the shape
    seen: Spans  # where a beat would have shown

    @property
    def listed(self) -> Float[np.ndarray, "beat 3"]:
        return np.c_[self.times, self.confidences, self.is_other]

    @property
    def period(self) -> float:
        """The median interval. NaN if none was observed."""
        whole = np.diff(self.times)[np.diff(np.searchsorted(self.seen[:, 0], self.times)) == 0]
        return float(np.median(whole)) if len(whole) else np.nan

    def surprise(self, period: float) -> PerInterval:
        """Against the usual shape, and this usual interval."""
        # A gap cuts an interval into parts, each of which is the least that the interval lasted.
        edges = np.union1d(self.times, self.seen)
        is_beat, logs = np.isin(edges, self.times), np.log(np.diff(edges) / period)
        is_whole = is_beat[1:] & is_beat[:-1]
        is_known = spans.contains(self.seen, (edges[1:] + edges[:-1]) / 2) & (is_whole | (logs > 0))
        whole = np.where(is_whole & is_known, logs, np.nan)
        # In bigeminy an interval is like the one before the last.
        spread = min(robust_std(whole[lag:] - whole[:-lag]) for lag in (1, 2))
        scores = logs[is_known] / max(_RATE_CHANGE, _RATE_SPREADS * spread)
        owners = np.searchsorted(self.times, edges[:-1][is_known], side="right")
        shared = np.minimum(np.abs(scores[1:]), np.abs(scores[:-1]))
        shared *= scores[1:] * scores[:-1] > 0
        found = np.maximum(self.changes, _between(owners[:-1], owners[1:], shared, len(self.times)))
        np.maximum.at(found, owners, scores / _PAUSE)
        return found

    def around(self, surprise: PerInterval, times: Series) -> Series:
        """At each time, the most surprise of its interval and of the two beside it."""
        return np.asarray(ndimage.maximum_filter1d(surprise, 3)[np.searchsorted(self.times, times)])


def observe(signal: Signal, sfreq: float, kind: str) -> Observed:
    """One set of beats for all the leads. `signal` has NaN in its gaps."""
    ratio, kind, is_dark = rate_ratio(sfreq, SFREQ), form(kind), np.isnan(signal).all(axis=0)
    dark = spans.find(is_dark)
    seen = spans.complement(dark[spans.lengths(dark) * float(ratio) >= _HIDING], len(is_dark))
    nothing = Observed(np.zeros(0), np.zeros(0), np.zeros(0, bool), np.zeros(0), np.zeros(1), seen)
    if np.sum(~is_dark) * float(ratio) < _SHORTEST or sfreq < _LEAST_SFREQ:
        return nothing
    signal = resample(signal[np.isfinite(signal).any(axis=1)], ratio)
    found = peaks.find(signal, kind)
    if len(found.times) < 2:
        return nothing
    scale = min(np.median(np.diff(found.times)) / _USUAL_INTERVAL, 1)
    offsets = np.arange(*(round(scale * end) for end in _BEAT[kind]))
    shifts, likeness = _aligned(found, peaks.QRS if kind == "ecg" else offsets)
    times = found.times + shifts * (likeness > ectopy.OTHER_SHAPE)
    times = times.clip(0, (len(is_dark) - 1) * float(ratio))
    nearest = times.round().astype(int)
    oddness = _oddness(found, times, likeness, scale, kind)

    slopes = at(found.slopes, nearest[:, None] + offsets)
    repeats = _cosines(slopes[:, 1:], slopes[:, :-1], found.weights[:, 1:])
    repeats = np.maximum(np.r_[0, repeats], np.r_[repeats, 0])
    is_clear = (found.contrast > _CLEAR_CONTRAST[kind]) | (repeats > _REPEATED[kind])
    is_clear |= likeness > _CLEAR_LIKENESS[kind]
    shares = ndimage.uniform_filter1d(1.0 * is_clear, _NEARBY)
    # A beat is the surer if it is clear and usual, and the more of its neighbours are clear.
    doubt = np.where(is_clear, 0.1, 0.8) * np.where(oddness > 1, 1, 0.25) * (1.1 - shares)
    times, nearest, oddness, repeats, doubt = (
        x[shares > _CLEAR_SHARE] for x in (times, nearest, oddness, repeats, doubt)
    )
    changes, middles = _changes(signal, nearest, oddness <= 1, offsets, kind), np.arange(len(times))
    runs = np.minimum.reduce([oddness[:-2], oddness[1:-1], oddness[2:]])
    changes = np.maximum(changes, _between(middles[1:-1], middles[2:], runs, len(times)))
    return Observed(times / float(ratio), 1 - doubt, oddness > 1, repeats, changes, seen)


def _aligned(found: peaks.Peaks, offsets: Offsets) -> tuple[PerBeat, PerBeat]:
    """The shift at which each beat is most like the usual one, and their likeness there."""
    times, weights = found.times, found.weights
    reach = np.arange(offsets[0] + _SHIFTS[0], offsets[-1] + _SHIFTS[-1] + 1)
    wide = at(found.slopes, times[:, None] + reach)
    windows = [wide[..., first : first + len(offsets)] for first in range(len(_SHIFTS))]
    centred = windows[len(_SHIFTS) // 2]
    shapes = ectopy.unit(np.hstack(list(centred * weights[..., None])))
    likeness = ectopy.likeness(shapes, 1.0 * np.diff(times, prepend=times[0]))
    usual = _mean(centred[:, likeness >= min(ectopy.SAME_SHAPE, likeness.max())])
    cosines = np.array([_cosines(each, usual, weights) for each in windows])
    best = cosines.argmax(axis=0).clip(1, len(_SHIFTS) - 2)
    before, top, after = (cosines[best + step, np.arange(len(times))] for step in (-1, 0, 1))
    within = (after - before) / (2 * (2 * top - before - after)).clip(1e-9)
    return _SHIFTS[best] + within.clip(-1, 1), cosines.max(axis=0)


def _oddness(
    found: peaks.Peaks, times: PerBeat, likeness: PerBeat, scale: float, kind: str
) -> PerBeat:
    """Each beat's distance from the usual one, over that from which it is of another shape."""
    places = times[:, None] + np.arange(*(round(scale * end) for end in _SHAPE[kind]))
    windows = np.array([sampled(row, places) for row in found.slopes])
    usual = _mean(windows[:, likeness >= min(_SAME_SHAPE, likeness.max())])
    is_known = np.isfinite(windows + usual)
    windows, usual = (np.where(is_known, x, 0) * found.weights[..., None] for x in (windows, usual))
    power = np.sum(usual**2, axis=(0, 2)).clip(1e-30)
    gains = (np.sum(windows * usual, axis=(0, 2)) / power).clip(*_GAINS[kind])
    distances = np.sqrt(np.sum((windows - gains[:, None] * usual) ** 2, axis=(0, 2)) / power)
    noise = ndimage.percentile_filter(distances, 30, min(_NEARBY, len(times)), mode="reflect")
    return np.asarray(distances / np.clip(_NOISE_GAIN * noise, *_OTHER_DISTANCES))


def _mean(windows: Windows) -> Float[np.ndarray, "channel 1 offset"]:
    count = np.isfinite(windows).sum(axis=1, keepdims=True)
    return np.nansum(windows, axis=1, keepdims=True) / np.where(count > 0, count, np.nan)


def _cosines(
    one: np.ndarray, other: np.ndarray, weights: Float[np.ndarray, "channel beat"]
) -> PerBeat:
    """Over the samples that both have."""
    is_known = np.isfinite(one + other)
    one, other = np.where(is_known, one, 0), np.where(is_known, other, 0)
    cross, first, second = (
        np.sum(weights**2 * np.vecdot(a, b), axis=0)
        for a, b in ((one, other), (one, one), (other, other))
    )
    return np.asarray(cross / np.sqrt(first * second).clip(1e-30))


def _changes(
    signal: Signal, times: Indices, is_usual: Flags, offsets: Offsets, kind: str
) -> PerInterval:
    """The surprise of the shape, in the lead where it is greatest."""
    found = np.zeros(len(times) + 1)
    for lead in signal:
        is_seen = np.isfinite(at(lead, times[:, None] + offsets))
        beats = np.flatnonzero(
            is_seen[:, 0] & is_seen[:, -1] & (is_seen.mean(axis=1) > _WELL_OBSERVED)
        )
        if not is_usual[beats].any():
            continue
        whole = ndimage.gaussian_filter1d(bridged(lead), 1.0)
        windows = whole.take(times[beats, None] + offsets, mode="clip")
        windows -= np.linspace(windows[:, 0], windows[:, -1], len(offsets)).T
        usual = np.median(windows[is_usual[beats]], axis=0)
        size = float(np.linalg.norm(usual)) or np.inf
        gains = (windows @ usual / size**2).clip(*_GAINS[kind])
        residuals = (windows - gains[:, None] * usual) * is_seen[beats] / size
        norms = np.linalg.norm(residuals, axis=1)
        cosines = np.vecdot(residuals[1:], residuals[:-1]) / (norms[1:] * norms[:-1]).clip(1e-18)
        shared = np.minimum(norms[1:], norms[:-1]) * cosines.clip(0) ** 2
        shared /= max(_SHAPE_CHANGE, _SHAPE_SPREADS * np.median(norms[is_usual[beats]]))
        found = np.maximum(found, _between(beats[:-1] + 1, beats[1:], shared, len(times)))
    return found


def _between(firsts: Indices, lasts: Indices, values: PerBeat, beats: int) -> PerInterval:
    """Each value in the intervals from its first to its last. Only their ends may overlap."""
    found, counts = np.zeros(beats + 1), lasts - firsts + 1
    every = np.arange(counts.sum()) + np.repeat(firsts - np.cumsum(counts) + counts, counts)
    np.maximum.at(found, every, values.repeat(counts))
    return found
