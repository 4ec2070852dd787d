"""Beats of another shape, such as ventricular ones: which were observed, and which a gap may hold.

    x[t] = the usual beats + sum_k p[k] * difference(t - time[k])

p[k] is the probability that beat k is ectopic. An observed beat is classified by its shape. For a
lost one, p is a kernel regression of the observed beats' labels on the intervals before and after.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxfill.methods.beats import template
from jaxfill.methods.beats.smoothing import Series, baseline
from jaxfill.methods.beats.template import PerBeat, Template

# All of these are empirical. Similarities are cosines.
_MIN_BEATS, _MIN_ECTOPIC = 8, 3
_WELL_OBSERVED = 0.8  # of the window
SAME_SHAPE, OTHER_SHAPE, _MIN_MEDIAN_SIMILARITY = 0.85, 0.7, 0.88
_FREQUENT = 0.3  # With this share of other beats, the commonest shape may be the ectopic one.
_INTERVAL_STD = 0.1  # in the logarithm
_PRIOR_BEATS = 0.5  # that are usual, whatever their intervals
_SAME_BEAT = 0.1  # periods
_BASELINE_STD = 1.0  # periods

Flags = Bool[np.ndarray, " beat"]
Shapes = Float[np.ndarray, "beat offset"]


def find(windows: Shapes, before: PerBeat) -> Flags:
    """Which beats are ectopic, from the slopes around each QRS and the interval before it."""
    is_seen = np.isfinite(windows).mean(axis=1) >= _WELL_OBSERVED
    found = np.zeros(len(windows), bool)
    if is_seen.sum() < _MIN_BEATS:
        return found
    alike = likeness(unit(windows[is_seen]), before[is_seen])
    # In a noisy signal all similarities are low, so no beat is called ectopic.
    is_clean = np.median(alike[alike >= OTHER_SHAPE]) > _MIN_MEDIAN_SIMILARITY
    found[is_seen] = (alike < OTHER_SHAPE) & is_clean
    return found


def unit(windows: Shapes) -> Shapes:
    """At a length of one, and with zeros for what is missing."""
    known = np.nan_to_num(windows)
    return np.asarray(known / np.linalg.norm(known, axis=1, keepdims=True).clip(1e-30))


def likeness(shapes: Shapes, before: PerBeat) -> PerBeat:
    """Each beat's cosine with the usual shape. Of two frequent ones, that comes later."""
    first = similarity(shapes, np.ones(len(shapes), bool))
    is_other = first < OTHER_SHAPE
    if not _FREQUENT < is_other.mean() < 1:
        return first
    second = similarity(shapes, is_other)
    if np.sum(second > OTHER_SHAPE) < max(is_other.sum() / 3, 1):  # they have no shape in common
        return first
    early, late = (np.median(before[x > OTHER_SHAPE]) for x in (first, second))
    return second if late > early else first


def similarity(shapes: Shapes, among: Flags) -> PerBeat:
    """Each beat's cosine with the commonest shape `among` some of them."""
    alike = shapes[among] @ shapes[among].T > SAME_SHAPE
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
        nearest = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times)
        is_lost = np.abs(times - self.times[nearest]) >= _SAME_BEAT * period
        distances = scipy.spatial.distance.cdist(
            _log_intervals(times)[is_lost], self.intervals, "sqeuclidean"
        )
        weights, found = np.exp(-0.5 * distances / _INTERVAL_STD**2), 1.0 * self.is_ectopic[nearest]
        found[is_lost] = weights @ self.is_ectopic / (weights.sum(axis=1) + _PRIOR_BEATS)
        return found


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
