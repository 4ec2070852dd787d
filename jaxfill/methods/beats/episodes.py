"""A gap within an episode is filled from that episode alone, as if it were the whole signal.

So it gets the episode's rate, shape and ST level. If its sides are surprising even there, or the
episode is too short to learn from, the gap is left.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy import ndimage

from jaxfill.core import spans
from jaxfill.methods.base import Companion, Missing, Request, Sensors
from jaxfill.methods.beats.doubts import Doubts, Reasons
from jaxfill.methods.beats.multilead import Estimate, FitStatistics, LeadEstimates
from jaxfill.numerics.signals import Signal

# These are empirical.
_GOES_ON = 0.7  # An episode lasts while the surprise stays above this.
_LEAST_BEATS, _LEAST_BESIDE = 6, 2  # of an episode, and on each side of a gap in it
_LEAST_GAP_SECONDS = 0.2  # A shorter gap is filled from its edges anyway.
_REACH = 0.4  # intervals, of the first beat and of the last


class _Part(NamedTuple):
    where: slice
    gaps: Missing
    among_all: Bool[np.ndarray, " all"]  # which samples those are, of the whole signal's estimates
    among_own: Bool[np.ndarray, " own"]  # and of the episode's
    estimates: LeadEstimates
    is_ectopic: bool  # its usual beat is of another shape than the signal's


class Episodes:
    """The estimates of a whole signal, with those of each episode in it laid over them."""

    def __init__(
        self,
        sensors: Sensors,
        signal: Signal,
        gaps: Missing,
        companions: Sequence[Companion],
        fit: FitStatistics,
    ) -> None:
        self._whole = LeadEstimates(sensors, signal, gaps, companions, fit)
        self._parts: list[_Part] = []
        self.kriged = gaps & (self._whole.trains is None)
        self._margins = round(_LEAST_GAP_SECONDS * sensors.sfreq) * np.array([-1, 1])
        for where, inner, is_ectopic in _episodes(self._whole.doubts):
            own = gaps[:, where] & inner & np.isfinite(signal[:, where]).any(axis=1)[:, None]
            others = [_cut(companion, where, sensors.sfreq) for companion in companions]
            estimates = LeadEstimates(sensors, signal[:, where], own.copy(), others, fit)
            for start, stop in spans.find(inner).tolist():
                own[:, start:stop] &= estimates.doubts.surprise[start:stop].max() <= 1
            if estimates.trains and own.any():
                placed = np.pad(own, ((0, 0), (where.start, gaps.shape[1] - where.stop)))
                among = placed[gaps], own[estimates.doubts.gaps]
                self._parts.append(_Part(where, own, *among, estimates, is_ectopic))
                self.kriged[:, where] &= ~own

    def fill(self, request: Request) -> Estimate:
        is_draw = request.estimate == "sample"
        rng = np.random.default_rng([request.seed, request.start]) if is_draw else None
        *arrays, beats = self._whole.fill(request.estimate, rng)
        arrays = [each.copy() for each in arrays] if self._parts else arrays
        for where, gaps, among_all, among_own, estimates, is_ectopic in self._parts:
            *own, inner = estimates.fill(request.estimate, rng)
            for whole, part in zip(arrays, own, strict=True):
                whole[among_all] = part[among_own]
            inner[:, 0] += where.start
            inner[:, 2] = np.maximum(inner[:, 2], is_ectopic)
            # Just beside its gaps too, the beats are those of the episode.
            reach = spans.union(where.start + spans.find(gaps.sum(axis=0) > 0) + self._margins)
            beats = np.r_[
                beats[~spans.contains(reach, beats[:, 0])],
                inner[spans.contains(reach, inner[:, 0])],
            ]
        return Estimate(arrays[0], arrays[1], arrays[2], beats[np.argsort(beats[:, 0])])

    def reasons(self, least: float) -> Reasons:
        found = self._whole.reasons(least)
        for part in self._parts:
            np.copyto(found[:, part.where], part.estimates.reasons(least), where=part.gaps)
        return found


def _episodes(doubts: Doubts) -> Iterator[tuple[slice, np.ndarray, bool]]:
    """The samples of each episode with a gap, where it may be filled, and if it is ectopic."""
    times, surprise = doubts.observed.times, doubts.by_interval[1:-1]
    lasting = ndimage.maximum_filter1d(surprise > _GOES_ON, 3)
    gaps = spans.find(np.any(doubts.gaps & ~doubts.is_shown, axis=0))
    for first, last in spans.find(ndimage.minimum_filter1d(lasting, 3)).tolist():
        beats = times[first : last + 1]
        if len(beats) < _LEAST_BEATS or surprise[first:last].max() <= 1:
            continue
        inside = gaps[
            (gaps[:, 0] > beats[_LEAST_BESIDE - 1]) & (gaps[:, 1] < beats[-_LEAST_BESIDE])
        ]
        if np.any(spans.lengths(inside) > _LEAST_GAP_SECONDS * doubts.sensors.sfreq):
            reach = _REACH * np.median(np.diff(beats))
            start = max(round(beats[0] - reach), 0)
            stop = min(round(beats[-1] + reach), len(doubts.surprise))
            is_ectopic = doubts.observed.is_other[first : last + 1].mean() > 0.5
            yield slice(start, stop), spans.to_mask(inside, start, stop), bool(is_ectopic)


def _cut(companion: Companion, where: slice, sfreq: float) -> Companion:
    start, stop = (round(at / sfreq * companion.sfreq) for at in (where.start, where.stop))
    return companion._replace(signal=companion.signal[:, start:stop])
