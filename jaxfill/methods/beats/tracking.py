"""Finding the beats in signals with gaps, at 100 Hz.

Picking peaks takes a T wave for a beat when its QRS is lost. So peaks only start the search: the
beats that they give teach a template, and then every observed sample votes on the whole train.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from jaxfill.methods.beats import path
from jaxfill.methods.beats.smoothing import Series, local_slope, robust_spread, smooth
from jaxfill.numerics.linalg import pad_time
from jaxfill.numerics.signals import Signal

SFREQ = 100.0

_PERIODS = (24, 216)  # 250 to 28 beats a minute
_USUAL_PERIODS = (80, 130, 50)
_SURVEY = 2800  # samples
_PEAK = 0.45  # of the envelope
# Samples. The QRS shows best in a sharp slope, and the P and T waves in a smooth one.
_SMOOTHING = {"ecg": (0.7, 3.0), "ppg": (2.0,)}
_EVIDENCE = {"ecg": 0.4, "ppg": 0.25}  # per sample, since neighbours are not independent
_BEATS_ENOUGH = 50
_LEAST_EXPLAINED = 0.15
_LEAST_SCORE = 0.04  # for each sample. A template that was fitted to noise reaches half of it.


class Track(NamedTuple):
    beats: Int[np.ndarray, " beat"]  # from before the first sample to after the last
    period: float
    irregularity: float  # an interval's unforeseen change, in periods
    chances: Series  # of a beat at each sample, from `lead` samples before the first
    lead: int


def slopes_of(signal: Series, kind: str) -> Signal:
    """What beats are recognised by: a slope has no baseline to be misjudged beside a gap."""
    rows, missing = [], np.isnan(signal)
    for width in _SMOOTHING[kind]:
        if width < 1:
            steps = np.diff(signal, prepend=np.nan)
            steps = np.where(np.isnan(steps), np.nan, smooth(steps, width))
        else:
            steps = np.where(missing, np.nan, local_slope(signal, width))
        size = np.nanquantile(np.abs(steps), 0.99) if np.isfinite(steps).any() else 0.0
        rows.append(steps / (np.sqrt(np.nanmean(steps.clip(-size, size) ** 2)) if size else np.nan))
    return np.array(rows)


def envelope(slopes: Signal, kind: str) -> Series:
    """Near 1 at a QRS complex, or at a pulse's steeper flank whichever its sign."""
    if kind == "ecg":
        count = np.isfinite(slopes).sum(axis=0)
        power = np.nansum(slopes**2, axis=0) / np.where(count > 0, count, np.nan)
        strength = np.where(count > 0, np.sqrt(smooth(power, 2.0).clip(0)), np.nan)
    else:
        strength = (slopes[0] * np.sign(np.nanmean(slopes[0].clip(-4, 4) ** 3))).clip(0)
    return (strength / (np.nanquantile(strength, 0.975) or 1.0)).clip(max=1.2)


def typical_period(strength: Series, usual: float) -> float | None:
    """From the smoothest train through the envelope's peaks, in its best observed stretch."""
    seen = np.r_[0, np.cumsum(np.isfinite(strength))]
    size = min(len(strength), _SURVEY)
    start = int(np.argmax(seen[size:] - seen[:-size]))
    # Half the rate is enough here, at an eighth of the cost.
    strength = np.fmax(*strength[start : start + size // 2 * 2].reshape(-1, 2).T)
    intervals = np.arange(_PERIODS[0] // 2, _PERIODS[1] // 2)
    change = np.log(intervals[:, None] / intervals)
    unusual = 0.5 * (np.log(2 * intervals / usual) / 0.35) ** 2
    beats = _through_peaks(strength, -unusual - 2.5 * np.log1p((change / 0.08) ** 2), intervals)
    known = np.flatnonzero(_at(strength, beats) > _PEAK)
    if len(known) < 2:
        return None
    spans, counts = np.diff(beats[known]), np.diff(known)
    return 2 * float(np.median((spans / counts)[counts <= counts.min() + (len(known) < 8)]))


def _through_peaks(strength: Series, transitions: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    end = range(len(strength), len(strength) + intervals[-1])
    votes = np.nan_to_num(16 * (strength - _PEAK))
    # Beside a gap, a low envelope may be the foot of a lost peak.
    is_clear = ndimage.minimum_filter1d(np.isfinite(strength), 5)
    at_peaks = np.where(is_clear, votes, votes.clip(0)).astype(np.float32)
    scores = pad_time(at_peaks, end.stop + -end.stop % path.TILE).reshape(-1, path.TILE, 1)
    return path.best_path(scores, transitions, intervals, end)[0]


def track(slopes: Signal, kinds: list[str], strength: Series) -> Track | None:
    """`strength` is the envelope that starts the search. None if no beat repeats."""
    periods: list[float] = []
    for usual in _USUAL_PERIODS:
        period = typical_period(strength, usual)
        if period and all(abs(np.log(period / other)) > 0.15 for other in periods):
            periods.append(period)
    # Peaks alone may leave the rate in doubt, and then the whole signal decides.
    tried = [found for period in periods if (found := _track(slopes, kinds, strength, period))]
    return max(tried, key=lambda pair: pair[0])[1] if tried else None


def _track(
    slopes: Signal, kinds: list[str], strength: Series, period: float
) -> tuple[float, Track] | None:
    # A beat just before the first sample shows by its tail.
    lead = round(period)
    slopes, strength = (
        np.concatenate([np.full((*x.shape[:-1], lead), np.nan), x], -1) for x in (slopes, strength)
    )
    shortest = max(round(0.5 * period), path.SHORTEST)
    count = next(size for size in (48, 96, 160, 288) if size >= 1.1 * period)
    intervals, length = shortest + np.arange(count), slopes.shape[1]
    end = range(length + round(0.3 * period), length + round(1.5 * period))
    rhythm = _Rhythm(period, 0.6, 0.06 * period, 0.1)

    beats = _through_peaks(strength, rhythm.transitions(intervals), intervals)
    trusted = _at(strength, beats) > _PEAK
    evidence = sum(_EVIDENCE[kind] for kind in kinds) / len(kinds) / len(kinds) ** 0.5
    for _ in range(2):
        if trusted.sum() < 2:
            return None
        rhythm = rhythm.refitted(np.where(trusted[1:] & trusted[:-1], np.diff(beats), np.nan))
        means, spreads, explained = _template(slopes, beats, trusted, half=count)
        scores = path.interval_scores(slopes, means, spreads, intervals, evidence, end.stop)
        taught = beats[trusted]
        beats, score = path.best_path(scores, rhythm.transitions(intervals), intervals, end)
        around = _at(slopes, beats[:, None] + np.arange(-count, count))
        shares = (np.isfinite(around) * means[:, None] ** 2).sum(axis=2) / (means**2).sum(axis=1)[
            :, None
        ].clip(1e-9)
        trusted = shares.max(axis=0) > 0.3
        if _confirms(beats[trusted], taught):
            break
    if explained < _LEAST_EXPLAINED or score < _LEAST_SCORE * np.isfinite(strength).sum():
        return None
    chances = path.beat_chances(scores, rhythm.transitions(intervals), intervals)
    irregularity = rhythm.spread / rhythm.period + 0.3 * rhythm.odd
    return score, Track(beats - lead, rhythm.period, irregularity, chances[: end.stop], lead)


class _Rhythm(NamedTuple):
    """Each interval follows from the one before, apart from a share of odd ones."""

    period: float
    memory: float
    spread: float
    odd: float

    def transitions(self, intervals: np.ndarray) -> Float[np.ndarray, "previous interval"]:
        def bell(centre: np.ndarray | float, spread: float) -> np.ndarray:
            return np.exp(-0.5 * ((intervals - centre) / spread) ** 2) / (2.5 * spread)

        expected = self.period + self.memory * (intervals[:, None] - self.period)
        usual = 0.85 * bell(expected, self.spread) + 0.15 * bell(expected, 3 * self.spread)
        return np.log(
            (1 - self.odd) * usual + self.odd * bell(self.period, 0.3 * self.period) + 1e-12
        )

    def refitted(self, intervals: Series) -> "_Rhythm":
        """The present values count as three intervals."""
        if np.isfinite(intervals).sum() < 2:
            return self
        period, steps = float(np.nanmedian(intervals)), np.diff(intervals)
        pairs = np.isfinite(steps).sum()
        trust = pairs / (pairs + 3)
        memory = 1 - 0.5 * (robust_spread(steps) + 1) ** 2 / (robust_spread(intervals) + 1) ** 2
        memory = trust * float(np.clip(memory, 0, 0.95)) + (1 - trust) * self.memory
        misses = (intervals[1:] - period) - memory * (intervals[:-1] - period)
        spread = trust * max(robust_spread(misses), 1.0) + (1 - trust) * self.spread
        odd = (np.sum(np.abs(misses) > 4 * spread) + 0.3) / (pairs + 10)
        return _Rhythm(period, memory, spread, max(odd, 0.01))


def _template(
    slopes: Signal, beats: np.ndarray, trusted: Bool[np.ndarray, " beat"], half: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """A beat's mean and spread at each offset, and the most of a channel that beats explain."""
    offsets, gaps = np.arange(-half, half), np.diff(beats)
    before, after = np.r_[gaps[0], gaps][:, None], np.r_[gaps, gaps[-1]][:, None]
    own = (offsets >= (path.AFTER_SHARE - 1) * before - 3) & (
        offsets < path.AFTER_SHARE * after + 3
    )
    around = np.where(own, _at(slopes, beats[:, None] + offsets), np.nan)[:, trusted].clip(-8, 8)
    count = np.isfinite(around).sum(axis=1)
    means = np.nansum(around, axis=1) / (count + 0.3)
    misses = (around - means[:, None]) * ((count + 0.3) / (count - 0.7).clip(0.3))[:, None]
    misses = np.where(count[:, None] > 1, misses, np.nan)
    typical = np.array([max(robust_spread(each), 0.05) for each in misses])[:, None]
    # With few beats, a steep part is presumed to vary as a shift of half a sample would make it.
    presumed = (
        typical**2
        + 0.25 * np.gradient(means, axis=1) ** 2
        + 0.02 * means**2
        + 0.5 / (count + 0.5) ** 2
    )
    squares = np.nansum(np.minimum(misses**2, 25 * presumed[:, None]), axis=1)
    spreads = np.sqrt((0.6 * squares + 4 * presumed) / (count + 4))
    total = np.nansum(np.where(np.isnan(misses), np.nan, around) ** 2, axis=(1, 2))
    explained = 1 - np.nansum(np.minimum(misses**2, around**2 + 1), axis=(1, 2)) / total.clip(1e-9)
    return (
        means.astype(np.float32),
        spreads.astype(np.float32),
        float((explained * (total > 0)).max()),
    )


def _at(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    inside = (times >= 0) & (times < values.shape[-1])
    return np.where(inside, values[..., times.clip(0, values.shape[-1] - 1)], np.nan)


def _confirms(beats: np.ndarray, taught: np.ndarray) -> bool:
    """Whether many beats lie where the template was taught, so that a new one would be the same."""
    alike = np.isin(beats[:, None] + np.arange(-1, 2), taught).any(axis=1).sum()
    return alike >= max(0.95 * max(len(beats), len(taught)), _BEATS_ENOUGH)
