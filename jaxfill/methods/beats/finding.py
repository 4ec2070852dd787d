"""The beats' times in a signal, from its own channels and from those of the other kind.

A pulse follows its QRS complex by a delay that hardly changes. Shifted by it, ECG and PPG are
features of the same beats.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxfill.methods.base import Companion
from jaxfill.methods.beats import alignment, features, timing, tracking
from jaxfill.methods.beats.features import SFREQ
from jaxfill.methods.beats.smoothing import Series, cross_covariance
from jaxfill.methods.beats.timing import BeatTimes
from jaxfill.numerics.resampling import rate_ratio
from jaxfill.numerics.signals import Signal

_PULSE_DELAYS = np.arange(5, 160)  # samples at 100 Hz; long, since monitors add their own delay
_MIN_OVERLAP_SECONDS = 3.0
_MIN_CORRELATION = 0.25  # of two envelopes that share a rhythm; empirical


def find_beats(
    signal: Signal, sfreq: float, kind: str, companions: Sequence[Companion]
) -> BeatTimes | None:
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
    return beats.scaled(float(1 / ratio)) if beats else None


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
    lag = _lag(envelope, _sampled(other[1], clock), kind)
    if lag is None:
        return None
    slopes = np.array([_sampled(row, clock - lag) for row in other[0]])
    return slopes, _sampled(other[1], clock - lag)


def _lag(own: Series, other: Series, kind: str) -> int | None:
    """By how many samples our beats follow the other's. None if they share no rhythm."""
    if np.sum(np.isfinite(own) & np.isfinite(other)) < _MIN_OVERLAP_SECONDS * SFREQ:
        return None
    lags, max_lag = (_PULSE_DELAYS if kind == "ppg" else -_PULSE_DELAYS), int(_PULSE_DELAYS[-1])
    own, other = ((x - np.nanmean(x)) / (np.nanstd(x) or 1.0) for x in (own, other))
    correlation = cross_covariance(own, other, max_lag)[max_lag + lags]
    return int(lags[correlation.argmax()]) if correlation.max() > _MIN_CORRELATION else None


def _sampled(values: Float[np.ndarray, " source"], times: Series) -> Series:
    return np.interp(times, np.arange(len(values)), values, left=np.nan, right=np.nan)
