"""The beats' times in a signal, from its own channels and from those of the other kinds.

A pulse follows its QRS complex by a delay that hardly changes. Shifted by it, ECG, PPG and
arterial pressure are features of the same beats.
"""

from collections.abc import Sequence

import numpy as np

from jaxfill.methods.base import Companion
from jaxfill.methods.beats import alignment, features, timing, tracking
from jaxfill.methods.beats.features import SFREQ, sampled
from jaxfill.methods.beats.smoothing import Series, cross_covariance
from jaxfill.methods.beats.trains import Trains
from jaxfill.numerics.resampling import rate_ratio
from jaxfill.numerics.signals import Signal

# Samples at 100 Hz, by which the second kind follows the first. Monitors add a delay of their own.
_DELAYS = {("ecg", "ppg"): (5, 160), ("ecg", "abp"): (2, 160), ("abp", "ppg"): (-40, 120)}
_LONGEST_DELAY = 160
_MIN_OVERLAP_SECONDS = 3.0
_MIN_CORRELATION = 0.25  # of two envelopes that share a rhythm; empirical


def find_beats(
    signal: Signal, sfreq: float, kind: str, companions: Sequence[Companion]
) -> Trains | None:
    """In samples of `signal`. None if no beat repeats."""
    own = features.extract(signal, sfreq, kind)
    if own is None:
        return None
    slopes, envelope = own
    kinds, ratio = [kind] * len(slopes), rate_ratio(sfreq, SFREQ)
    for companion in companions:
        if other := _aligned_features(companion, envelope, float(ratio) * sfreq, kind):
            slopes = np.r_[slopes, other[0]]
            kinds += [companion.kind] * len(other[0])
            envelope = np.where(np.isnan(envelope), other[1], envelope)
    track = tracking.track(slopes, kinds, envelope)
    if track is None:
        return None
    beats = timing.infer(*alignment.refine(slopes, kinds, track), track, len(envelope))
    if beats is None:
        return None
    return Trains(beats, track, float(1 / ratio))


def _aligned_features(
    companion: Companion, envelope: Series, sfreq: float, kind: str
) -> tuple[features.Slopes, Series] | None:
    """The companion's features, moved onto the beats of `envelope`, whose exact rate is `sfreq`."""
    other = features.extract(companion.signal, companion.sfreq, companion.kind)
    if other is None:
        return None
    # Resampling by a small fraction may leave either signal slightly off 100 Hz.
    other_sfreq = float(rate_ratio(companion.sfreq, SFREQ)) * companion.sfreq
    clock = np.arange(len(envelope)) * (other_sfreq / sfreq)
    lag = _lag(envelope, sampled(other[1], clock), kind, companion.kind)
    if lag is None:
        return None
    slopes = np.array([sampled(row, clock - lag) for row in other[0]])
    return slopes, sampled(other[1], clock - lag)


def _lag(own: Series, other: Series, kind: str, other_kind: str) -> int | None:
    """By how many samples our beats follow the other's. None if they share no rhythm."""
    if np.sum(np.isfinite(own) & np.isfinite(other)) < _MIN_OVERLAP_SECONDS * SFREQ:
        return None
    delays = _DELAYS.get((other_kind, kind))
    lags = np.arange(*delays) if delays else -np.arange(*_DELAYS[kind, other_kind])
    own, other = ((x - np.nanmean(x)) / (np.nanstd(x) or 1.0) for x in (own, other))
    correlation = cross_covariance(own, other, _LONGEST_DELAY)[_LONGEST_DELAY + lags]
    return int(lags[correlation.argmax()]) if correlation.max() > _MIN_CORRELATION else None
