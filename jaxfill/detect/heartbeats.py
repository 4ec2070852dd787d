"""The beats of a heart signal as it was recorded, which of them are early, and where none show."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.core import labels, spans
from jaxfill.core.spans import Spans
from jaxfill.methods.base import Sensors
from jaxfill.methods.beats import features, leads, trains
from jaxfill.methods.beats.observed import observe
from jaxfill.methods.beats.smoothing import running_median
from jaxfill.methods.beats.template import PerBeat
from jaxfill.numerics.signals import Signal

SAME_BEAT_SECONDS = trains.SAME_BEAT / features.SFREQ

# Changes of an interval are in its logarithm. All of these are empirical.
_LEVEL, _NEARBY, _LONGEST_RUN = 11, 41, 601  # intervals
_EARLY, _EARLY_JITTERS, _SURELY_EARLY = 0.14, 5.0, 0.5
_LATE, _LATE_JITTERS = 0.56, 8.0
_LONGEST_SECONDS = 3.0  # of an interval, however slow or irregular the rhythm
_CHECKED_SFREQ = 50.0


class Found(NamedTuple):
    beats: Float[np.ndarray, "beat 3"]  # as in `HeartFill`
    disagreeing: list[int]  # the limb leads that break Einthoven's law


def find(sensors: Sensors, signal: Signal) -> Found:
    """`signal` has NaN in its gaps."""
    index = labels.standard_leads(sensors.names) if sensors.kind == "ecg" else {}
    some = signal[:, :: max(round(sensors.sfreq / _CHECKED_SFREQ), 1)]
    return Found(
        observe(signal, sensors.sfreq, sensors.kind).listed, leads.disagreeing(some, index)
    )


def are_early(
    times: PerBeat, is_other: Bool[np.ndarray, " beat"], unknown: Spans
) -> Bool[np.ndarray, " beat"]:
    """The beats after a sudden drop of the interval, for as long as it stays short."""
    # An interval beside a beat of another shape says nothing of the rhythm.
    known = np.flatnonzero(~(reach_into(times, unknown) | is_other[1:] | is_other[:-1]))
    found = np.zeros(len(times), bool)
    logs = np.log(np.diff(times)[known])
    if len(logs) < 3:
        return found
    least = np.clip(_EARLY_JITTERS * _jitter(logs), _EARLY, _SURELY_EARLY)
    # After a pause, a beat that is on time would seem early.
    index = np.arange(len(logs))
    before = np.minimum(logs[(index - 1).clip(0)], _level(logs)[(index - _LEVEL // 2).clip(0)])
    is_sudden = logs < before - least
    is_short = logs < running_median(logs, _LONGEST_RUN) - least
    last_sudden = np.maximum.accumulate(np.where(is_sudden, index, -1))
    last_long = np.maximum.accumulate(np.where(is_short | is_sudden, -1, index))
    found[known + 1] = last_sudden > last_long
    return found


def without_beats(times: PerBeat, dark: Spans, length: int, sfreq: float) -> Spans:
    """The recorded stretches between two beats that lie too far apart, or before the first."""
    edges, longest = np.r_[0, times, length], np.full(len(times) + 1, _LONGEST_SECONDS * sfreq)
    between = spans.as_spans(np.c_[edges[:-1], edges[1:]].round())
    lost, usual = spans.overlaps(dark, between), np.zeros(len(between))
    if len(known := 1 + np.flatnonzero(lost[1:-1] == 0)) > 2:
        logs = np.log(np.diff(edges)[known])
        level = _level(logs)
        limit = level + np.maximum(_LATE_JITTERS * _jitter(logs), _LATE)
        usual, limit = (np.interp(range(len(between)), known, np.exp(x)) for x in (level, limit))
        longest = np.minimum(longest, limit)
    # Nearly a whole interval may lie on each side of a gap.
    is_long = spans.lengths(between) - lost > longest + usual * (lost > 0)
    return spans.difference(spans.union(between[is_long]), dark)


def reach_into(times: PerBeat, stretches: Spans) -> Bool[np.ndarray, " interval"]:
    """For each two beats in turn, whether any of these sorted stretches lies between them."""
    at = times.round()
    ended = np.searchsorted(stretches[:, 1], at[:-1], side="right")
    return np.asarray(np.searchsorted(stretches[:, 0], at[1:]) > ended)


def _level(logs: PerBeat) -> PerBeat:
    """The interval nearby, which bigeminy does not sway."""
    return running_median(np.logaddexp(logs, np.r_[logs[1:], logs[-2]]) - np.log(2), _LEVEL)


def _jitter(logs: PerBeat) -> PerBeat:
    """The usual change from the interval before, or in bigeminy from the one before that."""
    padded = np.r_[logs[2], logs[1], logs]
    changes = (running_median(np.abs(logs - x), _NEARBY) for x in (padded[1:-1], padded[:-2]))
    return np.asarray(np.minimum(*changes))
