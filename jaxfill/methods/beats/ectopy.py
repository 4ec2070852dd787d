"""Beats of another shape, such as ventricular ones: which were observed, and which a gap may hold.

    x[t] = the usual beats + sum_k p[k] * difference(t - time[k])

p[k] is the probability that beat k is ectopic. An observed beat is classified by its shape. For a
lost one, p is a kernel regression of the observed beats' labels on the intervals before and after.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.methods.beats import template
from jaxfill.methods.beats.smoothing import Series, baseline
from jaxfill.methods.beats.template import PerBeat, Template

# All of these are empirical. Similarities are cosines.
_MIN_BEATS, _MIN_ECTOPIC = 8, 3
_WELL_OBSERVED = 0.8  # of the window
_SAME_SHAPE, _OTHER_SHAPE, _MIN_MEDIAN_SIMILARITY = 0.85, 0.7, 0.88
_FREQUENT = 0.3  # With this share of other beats, the commonest shape may be the ectopic one.
_INTERVAL_STD = 0.1  # in the logarithm
_PRIOR_BEATS = 0.5  # that are usual, whatever their intervals
_SAME_BEAT = 0.1  # periods
_BASELINE_STD = 1.0  # periods

Flags = Bool[np.ndarray, " beat"]


def find(windows: Float[np.ndarray, "beat offset"], before: PerBeat) -> Flags:
    """Which beats are ectopic, from the slopes around each QRS and the interval before it."""
    is_seen = np.isfinite(windows).mean(axis=1) >= _WELL_OBSERVED
    found = np.zeros(len(windows), bool)
    if is_seen.sum() < _MIN_BEATS:
        return found
    shapes = np.nan_to_num(windows[is_seen])
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True).clip(1e-9)
    similarity = _similarity(shapes, np.ones(len(shapes), bool))
    is_other = similarity < _OTHER_SHAPE
    if _FREQUENT < is_other.mean() < 1:
        second = _similarity(shapes, is_other)
        early, late = (np.median(before[is_seen][x > _OTHER_SHAPE]) for x in (similarity, second))
        similarity = second if late > early else similarity  # an ectopic beat comes early
    # In a noisy signal all similarities are low, so no beat is called ectopic.
    is_clean = np.median(similarity[similarity >= _OTHER_SHAPE]) > _MIN_MEDIAN_SIMILARITY
    found[is_seen] = (similarity < _OTHER_SHAPE) & is_clean
    return found


def _similarity(shapes: Float[np.ndarray, "beat offset"], among: Flags) -> PerBeat:
    """Each beat's cosine with the commonest shape `among` some of them."""
    alike = shapes[among] @ shapes[among].T > _SAME_SHAPE
    mean = alike[alike.sum(axis=1).argmax()] @ shapes[among]
    return np.asarray(shapes @ mean / np.linalg.norm(mean).clip(1e-9))


class Classifier(NamedTuple):
    """The observed beats and their labels, from which those of lost beats are predicted."""

    times: PerBeat
    intervals: Float[np.ndarray, "beat 2"]  # the logarithms of those before and after
    is_ectopic: Flags

    @classmethod
    def of(cls, times: PerBeat, is_known: Flags, is_ectopic: Flags) -> "Classifier | None":
        if is_ectopic.sum() < _MIN_ECTOPIC:
            return None
        return cls(times[is_known], _log_intervals(times)[is_known], is_ectopic[is_known])

    def probabilities(
        self, times: Float[np.ndarray, " wanted"], period: float
    ) -> Float[np.ndarray, " wanted"]:
        """The chance that each beat of a train is ectopic."""
        distances = np.sum((_log_intervals(times)[:, None] - self.intervals) ** 2, axis=2)
        weights = np.exp(-0.5 * distances / _INTERVAL_STD**2)
        predicted = weights @ self.is_ectopic / (weights.sum(axis=1) + _PRIOR_BEATS)
        nearest = np.abs(times[:, None] - self.times).argmin(axis=1)
        is_known = np.abs(times - self.times[nearest]) < _SAME_BEAT * period
        return np.where(is_known, self.is_ectopic[nearest], predicted)


def _log_intervals(times: PerBeat) -> Float[np.ndarray, "beat 2"]:
    logs = np.log(np.diff(times).clip(1e-3))
    return np.c_[np.r_[logs[0], logs], np.r_[logs, logs[-1]]]


def difference(signal: Series, times: PerBeat, probabilities: PerBeat, period: float) -> Template:
    """The template of an ectopic beat minus that of the usual one, in this lead."""
    length, beat_of = len(signal), template.beat_of_samples(times, len(signal))
    rest = signal - baseline(signal, _BASELINE_STD * period)
    usual = template.fit(rest, 1.0 * (probabilities == 0)[beat_of], times, period, "ecg")
    rest -= template.render(usual, times, np.ones(len(times)), length)
    is_ectopic = probabilities == 1
    return template.fit(rest, 1.0 * is_ectopic[beat_of], times[is_ectopic], period, "ecg")
