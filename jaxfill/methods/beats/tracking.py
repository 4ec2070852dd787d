"""Beat tracking in signals with gaps, at 100 Hz, by Viterbi training of the model in `hsmm`.

Picking peaks would take a T wave for a beat when its QRS is lost. So peaks only start the search.
Their beats give a template and a rhythm, and those are decoded against every observed sample.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Int
from scipy import ndimage

from jaxfill.core import spans
from jaxfill.core.spans import Spans
from jaxfill.methods.beats import emissions, features, hsmm
from jaxfill.methods.beats.features import THRESHOLD, Indices, Slopes, at, form
from jaxfill.methods.beats.rhythm import Rhythm
from jaxfill.methods.beats.smoothing import Series

# Lengths are in samples at 100 Hz. Apart from the range of rates, all of these are empirical.
_MIN_PERIOD, _MAX_PERIOD = 24, 216  # 250 to 28 beats a minute

# The initial paths, through the envelope's peaks.
_PERIOD_GUESSES = (80, 130, 50, 35)  # each is the centre of a log-normal prior
_GUESS_LOG_STD = 0.35
_CHANGE_LOG_SCALE, _CHANGE_EXPONENT = 0.08, 2.5  # of Student's t for the ratio of two intervals
_SAME_PERIOD = 0.15  # the log of a ratio
_SURVEY_LENGTH = 2800
_FEW_PEAKS = 8
_PEAK_GAIN = 16  # log-likelihood per unit of the envelope
_PEAK_WIDTH = 5
_SKIPPED_HEIGHT, _LATEST_T_WAVE = 0.55, 37
_MAX_SKIPPED = 0.05  # of the beats
_GAP_STRIDE = 4  # between the instants of a gap at which such a path may have a beat

# The sure intervals, within which nothing is searched.
_SURE_INTERVALS = (0.7, 1.4)  # periods
_SURE_HEIGHT = 0.7  # of a peak
_SURE_SCORE, _SURE_SHIFTS = 20.0, np.arange(-3, 4)  # of a beat, at the best of these shifts

# The decoding.
_MIN_INTERVAL, _INTERVAL_RANGE = 0.5, 1.1  # periods
_SHORTEST = 8
_IRREGULAR = 0.07  # from this irregularity on, the intervals range more widely
_IRREGULAR_MIN_INTERVAL, _IRREGULAR_RANGE = 0.33, 1.7
_STATE_COUNTS = (48, 96, 160, 288)  # of intervals
_LAST_BEAT = (0.3, 1.5)  # periods after the signal's end
_TEMPERING = {"ecg": 0.4, "ppg": 0.25}  # on the log-likelihood, since neighbours are correlated
_PAUSE_ENVELOPE, _PAUSE_WIDTH = {"ecg": 0.25, "ppg": 0.08}, 17
_MAX_PENALTY = 0.2  # on a path's score, for its irregularity
_ROUNDS = 2
_CONVERGED_SHARE, _CONVERGED_BEATS = 0.95, 50
_MIN_EXPLAINED_VARIANCE = 0.15
# A template at freely chosen times explains over half the variance of any smooth noise. So a
# pulse must explain more, with a bonus for a regular rhythm.
_PULSE_SHARE, _REGULAR, _REGULARITY_GAIN = 0.5, 0.1, 1.5
# For each sample. A template that was fitted to drifting noise stays below this.
_MIN_SCORE = {"ecg": 0.125, "ppg": 0.04}


class Track(NamedTuple):
    beats: Indices  # from before the first sample to after the last
    period: float
    irregularity: float  # see `Rhythm`
    probabilities: Series  # of a beat at each sample, from `padding` samples before the first
    padding: int
    is_ectopic: Bool[np.ndarray, " beat"]
    chain: hsmm.Chain  # on that same grid
    in_pause: Bool[np.ndarray, " instant"]  # where the observed samples show that there is no beat


class _Path(NamedTuple):
    score: float  # the log-likelihood ratio against a signal of noise
    period: float  # the mean interval
    beats: Indices
    observed: Int[np.ndarray, " observed"]  # the beats that do not lie in a gap or a pause
    finish: Callable[[], Track]  # works out the rest, which only the best path needs


def track(slopes: Slopes, kinds: list[str], envelope: Series) -> Track | None:
    """`kinds` has the kind of each row of `slopes`. None if no beat repeats."""
    # The peaks may allow several heart rates, and then the likelihood of the whole signal decides.
    tried = [
        found
        for period in _initial_periods(envelope)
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
    """Drops paths at twice the true period: in bigeminy, a template of two beats fits best."""
    # A ventricular beat is less steep than a usual one, but steeper than a T wave, and large.
    wide = features.envelope(emissions.smooth_slopes(slopes, kinds), "ecg")
    envelope = np.fmax(envelope, np.sqrt(envelope * wide))
    best = max(tried, key=lambda path: path.score)
    skipped, seen = _skipped_peaks(envelope, best.beats), len(best.observed)
    if skipped <= _MAX_SKIPPED * seen:
        return tried
    period = max(best.period * seen / (seen + skipped), _MIN_PERIOD)
    paths = [*tried, _decode(slopes, kinds, envelope, Rhythm.unknown(period))]
    return [
        path for path in paths if path and _skipped_peaks(envelope, path.beats) < skipped / 2
    ] or tried


def _decode(slopes: Slopes, kinds: list[str], envelope: Series, rhythm: Rhythm) -> _Path | None:
    """The best path near the rhythm's period."""
    period = rhythm.period
    padding = round(period)  # for a beat before the first sample, whose tail may show
    slopes = np.pad(slopes, ((0, 0), (padding, 0)), constant_values=np.nan)
    envelope = np.pad(envelope, (padding, 0), constant_values=np.nan)
    end = range(*(len(envelope) + round(share * period) for share in _LAST_BEAT))
    tempering = sum(_TEMPERING[form(kind)] for kind in kinds) / len(kinds) / len(kinds) ** 0.5

    local_peak = ndimage.maximum_filter1d(np.nan_to_num(envelope, nan=np.inf), _PAUSE_WIDTH)
    in_pause = np.pad(local_peak < _PAUSE_ENVELOPE[form(kinds[0])], (0, end.stop - len(envelope)))
    lost_so_far = np.cumsum(ndimage.minimum_filter1d(np.isnan(envelope), _MIN_PERIOD), dtype=float)
    intervals = _intervals(period, rhythm.correlation == 0)
    peaks = scipy.signal.find_peaks(np.nan_to_num(envelope), _SURE_HEIGHT, distance=_MIN_PERIOD)[0]
    sure = _sure(peaks, np.ones(len(peaks), bool), envelope, period, intervals)
    [beats] = _paths_through_peaks(envelope, rhythm.transitions(intervals), intervals, sure)
    observed = at(envelope, beats) > THRESHOLD
    for _ in range(_ROUNDS):
        if observed.sum() < 2:
            return None
        # An interval across a gap may hide a beat, and would bias the fit towards pauses.
        is_whole = observed[1:] & observed[:-1] & (np.diff(at(lost_so_far, beats)) == 0)
        rhythm = rhythm.refitted(np.where(is_whole, np.diff(beats), np.nan))
        intervals = _intervals(period, rhythm.irregularity > _IRREGULAR)
        transitions = rhythm.transitions(intervals)
        windows = emissions.windows_of(slopes, beats, len(intervals))
        is_usual = observed & ~emissions.are_ectopic(slopes, kinds, beats)
        if not is_usual.any():  # a template needs some beat
            is_usual = observed
        beyond = np.full(max(end.stop - len(envelope), intervals[-1]), np.nan)
        floors = emissions.floors(np.r_[envelope, beyond], 1 - is_usual[observed].mean())
        means, scales, explained = emissions.fit(windows[:, is_usual])
        scores = partial(hsmm.beat_scores, slopes, means, scales, intervals, tempering, floors)
        best, is_clear = _best_nearby(beats, scores, intervals, len(envelope))
        sure = _sure(best, is_clear & is_usual, envelope, period, intervals)
        lattice = hsmm.Lattice(np.ones(len(floors), bool), intervals, sure)
        model = hsmm.Model(lattice, *scores(lattice.times), transitions)
        previous, beats = beats[observed], model.best_path(end)
        score = model.score(beats)
        observed = emissions.are_observed(slopes, beats, means) & ~in_pause[beats.clip(0)]
        if _has_converged(beats[observed], previous):
            break
    least = _MIN_SCORE[form(kinds[0])] * np.isfinite(envelope).sum()
    if explained < _MIN_EXPLAINED_VARIANCE or score < least:
        return None
    share = explained + _REGULARITY_GAIN * max(_REGULAR - rhythm.irregularity, 0)
    if "ecg" not in kinds and share <= _PULSE_SHARE:
        return None
    # Of two paths with about the same likelihood, this prefers the more regular.
    score *= 1 - min(rhythm.irregularity, _MAX_PENALTY)

    def finished() -> Track:
        chain = hsmm.Chain(model)
        is_ectopic = emissions.are_ectopic(slopes, kinds, beats) & ~in_pause[beats.clip(0)]
        return Track(
            beats - padding,
            rhythm.period,
            rhythm.irregularity,
            chain.marginals()[: end.stop],
            padding,
            is_ectopic,
            chain,
            in_pause,
        )

    return _Path(
        score, float(np.mean(np.diff(beats))), beats - padding, beats[observed] - padding, finished
    )


def _intervals(period: float, is_irregular: bool) -> Int[np.ndarray, " interval"]:
    shortest, reach = _MIN_INTERVAL * period, _INTERVAL_RANGE * period
    if is_irregular:
        shortest = min(shortest, max(_IRREGULAR_MIN_INTERVAL * period, _MIN_PERIOD))
        reach = min(_IRREGULAR_RANGE * period, _STATE_COUNTS[-1])
    count = next(size for size in _STATE_COUNTS if size >= reach)
    return max(round(shortest), _SHORTEST) + np.arange(count)


def _best_nearby(
    beats: Indices,
    scores: Callable[[np.ndarray], tuple[hsmm.Scores, hsmm.Scores]],
    intervals: hsmm.Intervals,
    length: int,
) -> tuple[Indices, Bool[np.ndarray, " beat"]]:
    """Each beat where the template fits best, and whether it fits well there."""
    times = (beats[:, None] + _SURE_SHIFTS).clip(0, length - 1)
    states = (np.diff(beats) - intervals[0]).clip(0, len(intervals) - 1)
    opening, closing = (x.reshape(*times.shape, -1) for x in scores(times.ravel()))
    each = np.arange(len(beats))
    totals = opening[each, :, np.r_[states, 0]] + closing[each, :, np.r_[0, states]]
    best = totals.argmax(axis=1)
    is_peak = (best > 0) & (best < len(_SURE_SHIFTS) - 1)
    return times[each, best], is_peak & (totals[each, best] > _SURE_SCORE)


def _sure(
    beats: Indices,
    is_clear: Bool[np.ndarray, " beat"],
    envelope: Series,
    period: float,
    intervals: hsmm.Intervals,
) -> Spans:
    """The intervals of a usual length between clear beats, with no gap in them or beside them."""
    low, high = np.clip(period * np.array(_SURE_INTERVALS), intervals[0], intervals[-1])
    lengths = np.diff(beats)
    is_sure = is_clear[1:] & is_clear[:-1] & (lengths >= low) & (lengths <= high)
    is_sure &= np.diff(np.cumsum(np.isnan(envelope))[beats]) == 0
    return np.c_[beats[:-1], beats[1:]][ndimage.minimum_filter1d(is_sure, 3, mode="constant")]


def _has_converged(beats: Indices, previous: Int[np.ndarray, " previous"]) -> bool:
    """Whether many beats moved by a sample at most, so that a new template would be the same."""
    kept = np.isin(beats[:, None] + np.arange(-1, 2), previous).any(axis=1).sum()
    return bool(kept >= max(_CONVERGED_SHARE * max(len(beats), len(previous)), _CONVERGED_BEATS))


def _initial_periods(envelope: Series) -> list[float]:
    """The distinct periods of the most regular paths through the best observed stretch's peaks."""
    observed = np.r_[0, np.cumsum(np.isfinite(envelope))]
    size = min(len(envelope), _SURVEY_LENGTH)
    start = int(np.argmax(observed[size:] - observed[:-size]))
    # Half the sampling rate is enough here, at an eighth of the cost.
    halved = np.fmax(*envelope[start : start + size // 2 * 2].reshape(-1, 2).T)
    intervals = np.arange(_MIN_PERIOD // 2, _MAX_PERIOD // 2)
    change = np.log(intervals[:, None] / intervals) / _CHANGE_LOG_SCALE
    priors = [-0.5 * (np.log(2 * intervals / x) / _GUESS_LOG_STD) ** 2 for x in _PERIOD_GUESSES]
    transitions, found = -_CHANGE_EXPONENT * np.log1p(change**2), list[float]()
    for beats in _paths_through_peaks(halved, transitions, intervals, spans.as_spans(), priors):
        period = _period_of_peaks(halved, beats)
        if period and all(abs(np.log(period / other)) > _SAME_PERIOD for other in found):
            found.append(period)
    return found


def _period_of_peaks(halved: Series, beats: Indices) -> float | None:
    peaks = np.flatnonzero(at(halved, beats) > THRESHOLD)
    if len(peaks) < 2:
        return None
    # Peaks with the fewest inferred beats between them depend least on the guess.
    lengths, counts = np.diff(beats[peaks]), np.diff(peaks)
    is_direct = counts <= counts.min() + (len(peaks) < _FEW_PEAKS)
    return 2 * float(np.median((lengths / counts)[is_direct]))


def _paths_through_peaks(
    envelope: Series,
    transitions: hsmm.Transitions,
    intervals: hsmm.Intervals,
    sure: Spans,
    priors: Sequence[np.ndarray] = (np.zeros(1),),
) -> Iterator[Indices]:
    """One for each of the `priors`, which are log-probabilities of the intervals."""
    end = range(len(envelope), len(envelope) + intervals[-1])
    envelope = np.r_[envelope, np.full(len(end), np.nan)]
    scores = np.nan_to_num(_PEAK_GAIN * (envelope - THRESHOLD))
    # Beside a gap, a low envelope may be the foot of a lost peak, so it does not count against one.
    is_clear = ndimage.minimum_filter1d(np.isfinite(envelope), _PEAK_WIDTH)
    is_allowed = np.isfinite(envelope) | (np.arange(end.stop) % _GAP_STRIDE == 0)
    lattice = hsmm.Lattice(is_allowed, intervals, sure)
    scores = np.where(is_clear, scores, scores.clip(0))[lattice.times, None]
    for prior in priors:
        closing = (scores + prior).astype(np.float32)
        model = hsmm.Model(lattice, np.zeros_like(closing[:, :1]), closing, transitions)
        yield model.best_path(end)


def _skipped_peaks(envelope: Series, beats: Indices) -> int:
    """How many peaks look like a QRS complex, and lie too far from a beat to be its T wave."""
    peaks = scipy.signal.find_peaks(
        np.nan_to_num(envelope), _SKIPPED_HEIGHT, distance=_MIN_PERIOD, prominence=THRESHOLD
    )[0]
    later = np.searchsorted(beats, peaks).clip(1, len(beats) - 1)
    since, until = peaks - beats[later - 1], beats[later] - peaks
    return int(np.sum((since > _LATEST_T_WAVE) & (until > _MIN_PERIOD)))
