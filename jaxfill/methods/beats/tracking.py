"""Beat tracking in signals with gaps, at 100 Hz, by Viterbi training of the model in `hsmm`.

Picking peaks would take a T wave for a beat when its QRS is lost. So peaks only start the search.
Their beats give a template and a rhythm, and those are decoded against every observed sample.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from jaxfill.methods.beats import ectopy, features, hsmm
from jaxfill.methods.beats.features import Slopes, form
from jaxfill.methods.beats.rhythm import Rhythm
from jaxfill.methods.beats.smoothing import Series, robust_std
from jaxfill.numerics.linalg import pad_time

# Lengths are in samples at 100 Hz. Apart from the range of rates, all of these are empirical.
_MIN_PERIOD, _MAX_PERIOD = 24, 216  # 250 to 28 beats a minute
_PERIOD_GUESSES = (80, 130, 50, 35)  # each is the centre of a log-normal prior
_GUESS_LOG_STD = 0.35
_CHANGE_LOG_SCALE, _CHANGE_EXPONENT = 0.08, 2.5  # of Student's t for the ratio of two intervals
_SAME_PERIOD = 0.15  # the log of a ratio
_SURVEY_LENGTH = 2800
_FEW_PEAKS = 8

_PEAK_THRESHOLD = 0.45  # of the envelope
_PEAK_GAIN = 16  # log-likelihood per unit of the envelope
_PEAK_WIDTH = 5

_SKIPPED_HEIGHT, _MOST_SKIPPED, _LATEST_T_WAVE = 0.55, 0.05, 37
_SHAPE_OFFSETS = np.arange(-10, 34)

_MIN_INTERVAL, _INTERVAL_RANGE = 0.5, 1.1  # periods
_IRREGULAR = 0.07  # from this irregularity on, the intervals range more widely
_IRREGULAR_MIN_INTERVAL, _IRREGULAR_RANGE, _REFRACTORY = 0.33, 1.7, 24  # the last is in samples
_STATE_COUNTS = (48, 96, 160, 288)  # of intervals; only a few, since each is compiled
_LAST_BEAT = (0.3, 1.5)  # periods after the signal's end
_TEMPERING = {"ecg": 0.4, "ppg": 0.25}  # on the log-likelihood, since neighbours are correlated
# The least score of either side of a beat. One that is absent, in a pause, has the first. One of
# another shape gains with its envelope.
_ABSENT_SCORE, _ECTOPIC_SCORE, _ECTOPIC_GAIN = -12.0, -2.0, 11.0
_FEW_ECTOPIC = 0.03
_STILL_ENVELOPE, _STILL_WIDTH = {"ecg": 0.25, "ppg": 0.08}, 17
_MOST_PENALTY = 0.2
_ROUNDS = 2
_MIN_OBSERVED_ENERGY = 0.3  # of the template, for a beat to count as observed
_CONVERGED_SHARE, _CONVERGED_BEATS = 0.95, 50
_MIN_EXPLAINED_VARIANCE = 0.15
# Beats that may lie anywhere explain over half of any smooth noise. So a pulse is doubtful between
# these shares, and less so the more regular it is.
_PULSE_SHARES, _REGULAR, _REGULARITY_GAIN = (0.5, 0.85), 0.1, 1.5
_MIN_SCORE = 0.04  # per sample; a template that was fitted to noise reaches half of it

# The template. Sizes are in stds of the slopes, and priors count as so many beats.
_OVERLAP = 3  # samples by which a beat's window reaches into its neighbour's
_MAX_SLOPE, _MIN_NOISE = 8, 0.05
_MEAN_PRIOR_BEATS, _VARIANCE_PRIOR_BEATS = 0.3, 4
_JITTER_VARIANCE, _GAIN_VARIANCE = 0.25, 0.02  # of a beat's time in samples, and of its height
_FEW_BEATS_VARIANCE = 0.5  # falls with the square of the number of beats
_MAX_VARIANCE_RATIO = 25  # of one residual's square to the prior variance
_STUDENT_VARIANCE_RATIO = 0.6  # of the squared scale of Student's t to the residuals' variance

Indices = Int[np.ndarray, " beat"]


class Track(NamedTuple):
    beats: Indices  # from before the first sample to after the last
    period: float
    irregularity: float  # see `Rhythm`
    probabilities: Series  # of a beat at each sample, from `padding` samples before the first
    clarity: float  # from 0 to 1: how sure it is that these are the heart's beats, and not motion
    padding: int
    is_ectopic: Bool[np.ndarray, " beat"]
    chain: hsmm.Chain  # on that same grid
    still: Bool[np.ndarray, " instant"]  # where the observed samples show that there is no beat


class _Path(NamedTuple):
    score: float  # the log-likelihood ratio against a signal of noise
    period: float  # the mean interval
    beats: Indices
    observed: Int[np.ndarray, " observed"]  # some of those
    finish: Callable[[], Track]  # works out the rest, which only the best path needs


def track(slopes: Slopes, kinds: list[str], envelope: Series) -> Track | None:
    """`kinds` has the kind of each row of `slopes`. None if no beat repeats."""
    periods: list[float] = []
    for guess in _PERIOD_GUESSES:
        period = _period_of_peaks(envelope, guess)
        if period and all(abs(np.log(period / other)) > _SAME_PERIOD for other in periods):
            periods.append(period)
    # The peaks may allow several heart rates, and then the likelihood of the whole signal decides.
    tried = [
        found
        for period in periods
        if (found := _decode(slopes, kinds, envelope, Rhythm.initial(period)))
    ]
    if not tried:
        return None
    if kinds[0] == "ecg":
        tried = _without_doubled(slopes, kinds, envelope, tried)
    return max(tried, key=lambda path: path.score).finish()


def _without_doubled(
    slopes: Slopes, kinds: list[str], envelope: Series, tried: list[_Path]
) -> list[_Path]:
    """In bigeminy the likeliest template holds two beats, of which only one would count."""
    # A ventricular beat is less steep than a usual one, but steeper than a T wave, and large.
    wide = features.envelope(_smooth_slopes(slopes, kinds), "ecg")
    envelope = np.fmax(envelope, np.sqrt(envelope * wide))
    best = max(tried, key=lambda path: path.score)
    skipped, seen = _skipped(envelope, best), len(best.observed)
    if skipped <= _MOST_SKIPPED * seen:
        return tried
    period = max(best.period * seen / (seen + skipped), _MIN_PERIOD)
    paths = [*tried, _decode(slopes, kinds, envelope, Rhythm.unknown(period))]
    return [path for path in paths if path and _skipped(envelope, path) < skipped / 2] or tried


def _smooth_slopes(slopes: Slopes, kinds: list[str]) -> Slopes:
    """The second of each ECG lead's two."""
    return slopes[[kind == "ecg" for kind in kinds]][1::2]


def _skipped(envelope: Series, path: _Path) -> int:
    """How many peaks look like a QRS complex, and lie too far from a beat to be its T wave."""
    peaks = scipy.signal.find_peaks(
        np.nan_to_num(envelope), _SKIPPED_HEIGHT, distance=_REFRACTORY, prominence=_PEAK_THRESHOLD
    )[0]
    later = np.searchsorted(path.beats, peaks).clip(1, len(path.beats) - 1)
    since, until = peaks - path.beats[later - 1], path.beats[later] - peaks
    return int(np.sum((since > _LATEST_T_WAVE) & (until > _REFRACTORY)))


def _period_of_peaks(envelope: Series, guess: int) -> float | None:
    """From the most regular path through the envelope's peaks, in its best observed stretch."""
    observed = np.r_[0, np.cumsum(np.isfinite(envelope))]
    size = min(len(envelope), _SURVEY_LENGTH)
    start = int(np.argmax(observed[size:] - observed[:-size]))
    # Half the sampling rate is enough here, at an eighth of the cost.
    halved = np.fmax(*envelope[start : start + size // 2 * 2].reshape(-1, 2).T)
    intervals = np.arange(_MIN_PERIOD // 2, _MAX_PERIOD // 2)
    change = np.log(intervals[:, None] / intervals) / _CHANGE_LOG_SCALE
    log_prior = -0.5 * (np.log(2 * intervals / guess) / _GUESS_LOG_STD) ** 2
    beats = _through_peaks(halved, log_prior - _CHANGE_EXPONENT * np.log1p(change**2), intervals)
    peaks = np.flatnonzero(_at(halved, beats) > _PEAK_THRESHOLD)
    if len(peaks) < 2:
        return None
    # Peaks with the fewest inferred beats between them depend least on the guess.
    spans, counts = np.diff(beats[peaks]), np.diff(peaks)
    is_direct = counts <= counts.min() + (len(peaks) < _FEW_PEAKS)
    return 2 * float(np.median((spans / counts)[is_direct]))


def _through_peaks(
    envelope: Series, transitions: hsmm.Transitions, intervals: Int[np.ndarray, " interval"]
) -> Indices:
    end = range(len(envelope), len(envelope) + intervals[-1])
    scores = np.nan_to_num(_PEAK_GAIN * (envelope - _PEAK_THRESHOLD))
    # Beside a gap, a low envelope may be the foot of a lost peak, so it does not count against one.
    is_clear = ndimage.minimum_filter1d(np.isfinite(envelope), _PEAK_WIDTH)
    scores = np.where(is_clear, scores, scores.clip(0)).astype(np.float32)
    tiles = pad_time(scores, end.stop + -end.stop % hsmm.TILE).reshape(-1, hsmm.TILE, 1)
    return hsmm.viterbi(list(tiles), transitions, intervals, end)[0]


def _decode(slopes: Slopes, kinds: list[str], envelope: Series, rhythm: Rhythm) -> _Path | None:
    """The best path near the rhythm's period."""
    period = rhythm.period
    padding = round(period)  # for a beat before the first sample, whose tail may show
    slopes = np.pad(slopes, ((0, 0), (padding, 0)), constant_values=np.nan)
    envelope = np.pad(envelope, (padding, 0), constant_values=np.nan)
    end = range(*(len(envelope) + round(share * period) for share in _LAST_BEAT))
    tempering = sum(_TEMPERING[form(kind)] for kind in kinds) / len(kinds) / len(kinds) ** 0.5

    hiding = np.cumsum(ndimage.minimum_filter1d(np.isnan(envelope), _REFRACTORY), dtype=float)
    intervals = _intervals(period, rhythm.correlation == 0)
    beats = _through_peaks(envelope, rhythm.transitions(intervals), intervals)
    observed = _at(envelope, beats) > _PEAK_THRESHOLD
    for _ in range(_ROUNDS):
        if observed.sum() < 2:
            return None
        # An interval that could hide a beat would teach the rhythm pauses that it does not have.
        is_whole = observed[1:] & observed[:-1] & (np.diff(_at(hiding, beats)) == 0)
        rhythm = rhythm.refitted(np.where(is_whole, np.diff(beats), np.nan))
        intervals = _intervals(period, rhythm.irregularity > _IRREGULAR)
        transitions = rhythm.transitions(intervals)
        windows = _windows(slopes, beats, len(intervals))
        is_usual = observed & ~_are_ectopic(slopes, kinds, beats)
        floors = _floors(pad_time(envelope, end.stop, np.nan), 1 - is_usual[observed].mean())
        means, scales, explained = _fit_emissions(windows[:, is_usual])
        scores = hsmm.interval_scores(slopes, means, scales, intervals, tempering, floors)
        previous = beats[observed]
        beats, score = hsmm.viterbi(scores, transitions, intervals, end)
        observed = _are_observed(slopes, beats, means)
        if _has_converged(beats[observed], previous):
            break
    if explained < _MIN_EXPLAINED_VARIANCE or score < _MIN_SCORE * np.isfinite(envelope).sum():
        return None
    share = explained + _REGULARITY_GAIN * max(_REGULAR - rhythm.irregularity, 0)
    clarity = 1.0 if "ecg" in kinds else float(np.interp(share, _PULSE_SHARES, (0, 1))) ** 0.5
    if not clarity:
        return None
    # Of two paths that fit about as well, the more regular is the heart's.
    score *= 1 - min(rhythm.irregularity, _MOST_PENALTY)

    def finished() -> Track:
        marginals, chain = hsmm.forward_backward(scores, transitions, intervals, int(beats[-1]))
        loudest = ndimage.maximum_filter1d(np.nan_to_num(envelope, nan=np.inf), _STILL_WIDTH)
        still = pad_time(loudest < _STILL_ENVELOPE[form(kinds[0])], end.stop, False)
        marginals = marginals[: end.stop]
        odd = _are_ectopic(slopes, kinds, beats) & ~still[beats.clip(0)]
        return Track(
            beats - padding,
            rhythm.period,
            rhythm.irregularity,
            marginals,
            clarity,
            padding,
            odd,
            chain,
            still,
        )

    return _Path(
        score, float(np.mean(np.diff(beats))), beats - padding, beats[observed] - padding, finished
    )


def _are_ectopic(slopes: Slopes, kinds: list[str], beats: Indices) -> Bool[np.ndarray, " beat"]:
    # A sharp slope depends too much on where the samples fall.
    rows = _smooth_slopes(slopes, kinds)
    windows = _at(rows, beats[:, None] + _SHAPE_OFFSETS).swapaxes(0, 1)
    if not len(rows):
        return np.zeros(len(beats), bool)
    return ectopy.find(windows.reshape(len(beats), -1), 1.0 * np.diff(beats, prepend=beats[0]))


def _intervals(period: float, is_irregular: bool) -> Int[np.ndarray, " interval"]:
    shortest, reach = _MIN_INTERVAL * period, _INTERVAL_RANGE * period
    if is_irregular:
        shortest = min(shortest, max(_IRREGULAR_MIN_INTERVAL * period, _REFRACTORY))
        reach = min(_IRREGULAR_RANGE * period, _STATE_COUNTS[-1])
    count = next(size for size in _STATE_COUNTS if size >= reach)
    return max(round(shortest), hsmm.MIN_INTERVAL) + np.arange(count)


def _floors(envelope: Series, ectopic_share: float) -> Series:
    ectopic = _ECTOPIC_SCORE + _ECTOPIC_GAIN * (envelope - _PEAK_THRESHOLD)
    # A lost beat may be an ectopic one too, whose T wave shows after the gap.
    lost = np.log(ectopic_share) if ectopic_share > _FEW_ECTOPIC else _ABSENT_SCORE
    return np.select(
        [np.isnan(envelope), envelope > _PEAK_THRESHOLD], [lost, ectopic], _ABSENT_SCORE
    )


def _windows(slopes: Slopes, beats: Indices, half: int) -> Float[np.ndarray, "feature beat offset"]:
    """The slopes around each beat, with NaN where they belong to its neighbours."""
    offsets, intervals = np.arange(-half, half), np.diff(beats)
    first = (hsmm.SHARE_AFTER_BEAT - 1) * np.r_[intervals[0], intervals][:, None] - _OVERLAP
    last = hsmm.SHARE_AFTER_BEAT * np.r_[intervals, intervals[-1]][:, None] + _OVERLAP
    windows = _at(slopes, beats[:, None] + offsets).clip(-_MAX_SLOPE, _MAX_SLOPE)
    return np.where((offsets >= first) & (offsets < last), windows, np.nan)


def _fit_emissions(
    windows: Float[np.ndarray, "feature beat offset"],
) -> tuple[hsmm.Emissions, hsmm.Emissions, float]:
    """The mean and scale at each offset, and the largest share of a feature that they explain."""
    count = np.isfinite(windows).sum(axis=1)
    shrunk = count + _MEAN_PRIOR_BEATS
    means = np.nansum(windows, axis=1) / shrunk
    # The residuals leave each beat out of its own mean, so that noise is not seen to repeat.
    residuals = (windows - means[:, None]) * (shrunk / (shrunk - 1).clip(_MEAN_PRIOR_BEATS))[
        :, None
    ]
    residuals = np.where(count[:, None] > 1, residuals, np.nan)
    noise = np.array([max(robust_std(each), _MIN_NOISE) for each in residuals])[:, None]
    prior = (
        noise**2
        + _JITTER_VARIANCE * np.gradient(means, axis=1) ** 2
        + _GAIN_VARIANCE * means**2
        + _FEW_BEATS_VARIANCE / (count + 0.5) ** 2
    )
    squares = np.nansum(np.minimum(residuals**2, _MAX_VARIANCE_RATIO * prior[:, None]), axis=1)
    squares = _STUDENT_VARIANCE_RATIO * squares + _VARIANCE_PRIOR_BEATS * prior
    scales = np.sqrt(squares / (count + _VARIANCE_PRIOR_BEATS))
    total = np.nansum(np.where(np.isnan(residuals), np.nan, windows) ** 2, axis=2)
    left = np.nansum(np.minimum(residuals**2, windows**2 + 1), axis=2)
    # Each beat counts alike once it is louder than most, so that no burst of noise decides.
    weights = 1 / np.maximum(total, np.quantile(total, 0.75, axis=1, keepdims=True)).clip(1e-9)
    total, left = np.vecdot(weights, total), np.vecdot(weights, left)
    explained = (1 - left / total.clip(1e-9)) * (total > 0)
    return means.astype(np.float32), scales.astype(np.float32), float(explained.max())


def _are_observed(
    slopes: Slopes, beats: Indices, means: hsmm.Emissions
) -> Bool[np.ndarray, " beat"]:
    half = means.shape[1] // 2
    observed = np.isfinite(_at(slopes, beats[:, None] + np.arange(-half, half)))
    energy = (observed * means[:, None] ** 2).sum(axis=2)
    shares = energy / (means**2).sum(axis=1, keepdims=True).clip(1e-9)
    return shares.max(axis=0) > _MIN_OBSERVED_ENERGY


def _has_converged(beats: Indices, previous: Int[np.ndarray, " previous"]) -> bool:
    """Whether many beats moved by a sample at most, so that a new template would be the same."""
    kept = np.isin(beats[:, None] + np.arange(-1, 2), previous).any(axis=1).sum()
    return bool(kept >= max(_CONVERGED_SHARE * max(len(beats), len(previous)), _CONVERGED_BEATS))


def _at(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """`values[..., times]`, with NaN beyond the ends."""
    inside = (times >= 0) & (times < values.shape[-1])
    return np.where(inside, values[..., times.clip(0, values.shape[-1] - 1)], np.nan)
