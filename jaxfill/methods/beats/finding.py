"""One train of beats for a stretch, from its own channels and those of the other kind."""

from collections.abc import Sequence

import numpy as np

from jaxfill.methods.base import Companion
from jaxfill.methods.beats import timing, tracking
from jaxfill.methods.beats.smoothing import Series, covariance
from jaxfill.methods.beats.timing import Train
from jaxfill.numerics.resampling import rate_ratio, resample
from jaxfill.numerics.signals import Signal

_MOST_CHANNELS = 3
_DELAYS = np.arange(5, 160)  # from a QRS to its pulse, in samples; monitors add their own


def find_beats(
    signal: Signal, sfreq: float, kind: str, helpers: Sequence[Companion]
) -> Train | None:
    """In samples of `signal`. None if no beat repeats."""
    ratio = rate_ratio(sfreq, tracking.SFREQ)
    own = _features(signal, sfreq, kind)
    if own is None:
        return None
    (slopes, strength), length = own, own[0].shape[1]
    kinds = [kind] * len(slopes)
    for helper in helpers:
        other = _features(helper.signal, helper.sfreq, helper.kind)
        if other is not None:
            # Rates that no small fraction relates leave the two clocks slightly apart.
            stretch = (
                float(rate_ratio(helper.sfreq, tracking.SFREQ))
                * helper.sfreq
                / (float(ratio) * sfreq)
            )
            clock = np.arange(length) * stretch
            lag = _lag(strength, _shifted(other[1], clock), kind)
            if lag is not None:
                slopes = np.r_[slopes, [_shifted(row, clock - lag) for row in other[0]]]
                kinds += [helper.kind] * len(other[0])
                strength = np.where(np.isnan(strength), _shifted(other[1], clock - lag), strength)
    track = tracking.track(slopes, kinds, strength)
    train = track and timing.bridge(*timing.measure(slopes, kinds, track), track, length)
    return train.scaled(float(1 / ratio)) if train else None


def _features(signal: Signal, sfreq: float, kind: str) -> tuple[Signal, Series] | None:
    rows, ratio = _widest_cover(np.isfinite(signal)), rate_ratio(sfreq, tracking.SFREQ)
    slopes = (
        [tracking.slopes_of(row, kind) for row in resample(signal[rows], ratio)] if rows else []
    )
    slopes = [each for each in slopes if np.isfinite(each).sum(axis=1).min() > tracking.SFREQ]
    if not slopes:
        return None
    return np.concatenate(slopes), tracking.envelope(np.array([each[0] for each in slopes]), kind)


def _widest_cover(observed: np.ndarray) -> list[int]:
    """A few channels that between them see as much of the time as they can."""
    rows: list[int] = []
    for _ in range(min(_MOST_CHANNELS, observed.any(axis=1).sum())):
        gain = observed @ np.where(observed[rows].any(axis=0), 0.01, 1)
        gain[rows] = -1
        rows.append(int(gain.argmax()))
    return rows


def _lag(own: Series, other: Series, kind: str) -> int | None:
    """By how many samples our beats follow the other's. None if they share no rhythm."""
    if np.sum(np.isfinite(own) & np.isfinite(other)) < 3 * tracking.SFREQ:
        return None
    lags, most = (_DELAYS if kind == "ppg" else -_DELAYS), _DELAYS[-1]
    standard = [(x - np.nanmean(x)) / (np.nanstd(x) or 1.0) for x in (own, other)]
    alike = covariance(standard[0], standard[1], most)[most + lags]
    return int(lags[alike.argmax()]) if alike.max() > 0.25 else None


def _shifted(values: Series, times: np.ndarray) -> Series:
    return np.interp(times, np.arange(len(values)), values, left=np.nan, right=np.nan)
