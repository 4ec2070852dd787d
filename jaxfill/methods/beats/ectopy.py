"""Beats of another shape, such as ventricular ones: which were observed, and which a gap may hold.

    x[t] = the usual beats + sum_k share[k] * difference(t - time[k])

A lost beat's share is that of the observed beats whose intervals were like its own.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.methods.beats import template
from jaxfill.methods.beats.smoothing import Series, baseline
from jaxfill.methods.beats.template import PerBeat, Template

# All of these are empirical. Likenesses are cosines.
_LEAST_BEATS, _LEAST_ECTOPIC = 8, 3
_WELL_OBSERVED = 0.8  # of the window
_ALIKE, _UNLIKE, _CLEAN = 0.85, 0.7, 0.88
_MANY = 0.3  # With this share of other beats, the commonest shape may be the ectopic one.
_INTERVAL_STD = 0.1  # in the logarithm
_PRIOR_BEATS = 0.5  # that are usual, whatever their intervals
_SAME_BEAT = 0.1  # periods
_BASELINE_STD = 1.0  # periods

Flags = Bool[np.ndarray, " beat"]


def find(windows: Float[np.ndarray, "beat offset"], before: PerBeat) -> Flags:
    """From the slopes around each QRS complex, and the interval before it."""
    is_seen = np.isfinite(windows).mean(axis=1) >= _WELL_OBSERVED
    found = np.zeros(len(windows), bool)
    if is_seen.sum() < _LEAST_BEATS:
        return found
    shapes = np.nan_to_num(windows[is_seen])
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True).clip(1e-9)
    likeness = _likeness(shapes, np.ones(len(shapes), bool))
    is_other = likeness < _UNLIKE
    if _MANY < is_other.mean() < 1:
        second = _likeness(shapes, is_other)
        early, late = (np.median(before[is_seen][x > _UNLIKE]) for x in (likeness, second))
        likeness = second if late > early else likeness  # an ectopic beat comes early
    # In a noisy signal, no beat is much like another.
    found[is_seen] = (likeness < _UNLIKE) & (np.median(likeness[likeness >= _UNLIKE]) > _CLEAN)
    return found


def _likeness(shapes: Float[np.ndarray, "beat offset"], among: Flags) -> PerBeat:
    """To the commonest shape among some beats."""
    alike = shapes[among] @ shapes[among].T > _ALIKE
    mean = alike[alike.sum(axis=1).argmax()] @ shapes[among]
    return np.asarray(shapes @ mean / np.linalg.norm(mean).clip(1e-9))


class Observed(NamedTuple):
    """The beats whose shape is known."""

    times: PerBeat
    intervals: Float[np.ndarray, "beat 2"]  # the logarithms of those before and after
    is_ectopic: Flags

    @classmethod
    def of(cls, times: PerBeat, is_known: Flags, is_ectopic: Flags) -> "Observed | None":
        if is_ectopic.sum() < _LEAST_ECTOPIC:
            return None
        return cls(times[is_known], _log_intervals(times)[is_known], is_ectopic[is_known])

    def shares(
        self, times: Float[np.ndarray, " wanted"], period: float
    ) -> Float[np.ndarray, " wanted"]:
        """The chance that each beat of a train is ectopic."""
        distances = np.sum((_log_intervals(times)[:, None] - self.intervals) ** 2, axis=2)
        weights = np.exp(-0.5 * distances / _INTERVAL_STD**2)
        guessed = weights @ self.is_ectopic / (weights.sum(axis=1) + _PRIOR_BEATS)
        nearest = np.abs(times[:, None] - self.times).argmin(axis=1)
        is_known = np.abs(times - self.times[nearest]) < _SAME_BEAT * period
        return np.where(is_known, self.is_ectopic[nearest], guessed)


def _log_intervals(times: PerBeat) -> Float[np.ndarray, "beat 2"]:
    logs = np.log(np.diff(times).clip(1e-3))
    return np.c_[np.r_[logs[0], logs], np.r_[logs, logs[-1]]]


def difference(signal: Series, times: PerBeat, shares: PerBeat, period: float) -> Template:
    """What an ectopic beat has beyond the usual one in this lead."""
    length, beat_of = len(signal), template.beat_of_samples(times, len(signal))
    rest = signal - baseline(signal, _BASELINE_STD * period)
    usual = template.fit(rest, 1.0 * (shares == 0)[beat_of], times, period, "ecg")
    rest -= template.render(usual, times, np.ones(len(times)), length)
    return template.fit(rest, 1.0 * (shares == 1)[beat_of], times[shares == 1], period, "ecg")
