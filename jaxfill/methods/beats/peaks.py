"""The peaks of an envelope at 100 Hz, from which the search for beats starts."""

import numpy as np
import scipy
from jaxtyping import Int
from scipy import ndimage

from jaxfill.methods.beats import hsmm
from jaxfill.methods.beats.smoothing import Series
from jaxfill.numerics.linalg import pad_time

# Lengths are in samples. Apart from the range of rates, all of these are empirical.
MIN_PERIOD, _MAX_PERIOD = 24, 216  # 250 to 28 beats a minute
_PERIOD_GUESSES = (80, 130, 50, 35)  # each is the centre of a log-normal prior
_GUESS_LOG_STD = 0.35
_CHANGE_LOG_SCALE, _CHANGE_EXPONENT = 0.08, 2.5  # of Student's t for the ratio of two intervals
_SAME_PERIOD = 0.15  # the log of a ratio
_SURVEY_LENGTH = 2800
_FEW_PEAKS = 8

THRESHOLD = 0.45  # of the envelope
_PEAK_GAIN = 16  # log-likelihood per unit of the envelope
_PEAK_WIDTH = 5
_SKIPPED_HEIGHT, _LATEST_T_WAVE = 0.55, 37

Indices = Int[np.ndarray, " beat"]


def periods(envelope: Series) -> list[float]:
    """The distinct ones that the peaks allow."""
    found: list[float] = []
    for guess in _PERIOD_GUESSES:
        period = _period_of_peaks(envelope, guess)
        if period and all(abs(np.log(period / other)) > _SAME_PERIOD for other in found):
            found.append(period)
    return found


def _period_of_peaks(envelope: Series, guess: int) -> float | None:
    """From the most regular path through the envelope's peaks, in its best observed stretch."""
    observed = np.r_[0, np.cumsum(np.isfinite(envelope))]
    size = min(len(envelope), _SURVEY_LENGTH)
    start = int(np.argmax(observed[size:] - observed[:-size]))
    # Half the sampling rate is enough here, at an eighth of the cost.
    halved = np.fmax(*envelope[start : start + size // 2 * 2].reshape(-1, 2).T)
    intervals = np.arange(MIN_PERIOD // 2, _MAX_PERIOD // 2)
    change = np.log(intervals[:, None] / intervals) / _CHANGE_LOG_SCALE
    log_prior = -0.5 * (np.log(2 * intervals / guess) / _GUESS_LOG_STD) ** 2
    beats = path_through(halved, log_prior - _CHANGE_EXPONENT * np.log1p(change**2), intervals)
    peaks = np.flatnonzero(at(halved, beats) > THRESHOLD)
    if len(peaks) < 2:
        return None
    # Peaks with the fewest inferred beats between them depend least on the guess.
    spans, counts = np.diff(beats[peaks]), np.diff(peaks)
    is_direct = counts <= counts.min() + (len(peaks) < _FEW_PEAKS)
    return 2 * float(np.median((spans / counts)[is_direct]))


def path_through(
    envelope: Series, transitions: hsmm.Transitions, intervals: Int[np.ndarray, " interval"]
) -> Indices:
    end = range(len(envelope), len(envelope) + intervals[-1])
    scores = np.nan_to_num(_PEAK_GAIN * (envelope - THRESHOLD))
    # Beside a gap, a low envelope may be the foot of a lost peak, so it does not count against one.
    is_clear = ndimage.minimum_filter1d(np.isfinite(envelope), _PEAK_WIDTH)
    scores = np.where(is_clear, scores, scores.clip(0)).astype(np.float32)
    tiles = pad_time(scores, end.stop + -end.stop % hsmm.TILE).reshape(-1, hsmm.TILE, 1)
    return hsmm.viterbi(list(tiles), transitions, intervals, end)[0]


def skipped(envelope: Series, beats: Indices) -> int:
    """How many peaks look like a QRS complex, and lie too far from a beat to be its T wave."""
    peaks = scipy.signal.find_peaks(
        np.nan_to_num(envelope), _SKIPPED_HEIGHT, distance=MIN_PERIOD, prominence=THRESHOLD
    )[0]
    later = np.searchsorted(beats, peaks).clip(1, len(beats) - 1)
    since, until = peaks - beats[later - 1], beats[later] - peaks
    return int(np.sum((since > _LATEST_T_WAVE) & (until > MIN_PERIOD)))


def at(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """`values[..., times]`, with NaN beyond the ends."""
    inside = (times >= 0) & (times < values.shape[-1])
    return np.where(inside, values[..., times.clip(0, values.shape[-1] - 1)], np.nan)
