"""How the surprise lowers the confidence of restored beats, and which gaps are left for it.

    confidence = that of the beat's time / (1 + (surprise / 3.5)^4)

The surprise is that of `observed`, beside a gap and in whatever else was recorded during it.
Above one, a fill is never good, and under any floor its gap is left.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from jaxfill.core import spans
from jaxfill.core.spans import Spans
from jaxfill.methods import trust
from jaxfill.methods.base import Companion, Missing, Sensors
from jaxfill.methods.beats.observed import Observed, PerInterval, observe
from jaxfill.methods.beats.regression import Leads
from jaxfill.methods.beats.smoothing import Series
from jaxfill.methods.beats.trains import Trains
from jaxfill.numerics.signals import Signal

# A gap no longer than this hides no QRS complex, or no pulse.
_BRIEF_SECONDS = {"ecg": 0.04, "ppg": trust.PACKET_SECONDS, "abp": trust.PACKET_SECONDS}
_PIECE_SECONDS = 10.0  # A gap during which the heart shows elsewhere is judged in such pieces.
_MOST_SURPRISED = 0.2  # of the time; a pulse with more episodes shows motion, and not the heart
_TAIL_SECONDS = (0.1, 0.35)  # the first is also how far a QRS complex reaches
_HALVING, _MOST_IN_EPISODE = 3.5, trust.GOOD_BEATS - 0.01

Reasons = Int[np.ndarray, "channel time"]  # as `HeartFill.left`
Beats = Float[np.ndarray, "_beat 3"]  # as `HeartFill.beats`


@dataclass(frozen=True)
class Doubts:
    sensors: Sensors
    observed: Observed
    trains: Trains | None
    gaps: Missing
    is_shown: Missing  # the other leads give a good fill, whatever the heart does
    is_watched: Bool[np.ndarray, " time"]  # some heart signal was recorded
    by_interval: PerInterval  # the surprise in the signal itself
    surprise: Series

    @classmethod
    def of(
        cls,
        sensors: Sensors,
        observed: Observed,
        trains: Trains | None,
        companions: Sequence[Companion],
        gaps: Missing,
        is_shown: Missing,
        misfits: Sequence[Series],
    ) -> "Doubts":
        """`misfits` are those of the leads' models."""
        time = np.arange(gaps.shape[1], dtype=float)
        is_watched = is_seen = spans.to_mask(observed.seen, 0, len(time))
        by_interval = observed.surprise(trains.smooth.period if trains else observed.period)
        surprise = observed.around(by_interval, time)
        if sensors.kind == "ecg" and misfits:
            surprise = np.maximum(surprise, _of_tails(observed, np.array(misfits), sensors.sfreq))
        others = [each for c in companions if (each := _of_companion(c, time / sensors.sfreq))]
        if others:
            # Far from a gap's edges, the other signals know better than its sides do.
            is_near = ndimage.maximum_filter1d(is_seen, round(_PIECE_SECONDS * sensors.sfreq))
            is_watched = np.any([is_seen, *(seen for _, seen in others)], axis=0)
            surprise = np.max([surprise * (is_near | ~is_watched), *(s for s, _ in others)], axis=0)
        if trains:  # the template would hide a beat that another lead shows
            missed = observed.times[trains.lacks(observed.times)].round().astype(int)
            surprise[missed[gaps[:, missed].any(axis=0)]] = np.inf
        return cls(sensors, observed, trains, gaps, is_shown, is_watched, by_interval, surprise)

    def settled(self, beats: Beats) -> Beats:
        """With less confidence for the surprise. Where other leads give the fill, with theirs."""
        surprise = self.surprise.take(beats[:, 0].round().astype(int), mode="clip")
        confidences = beats[:, 1] / (1 + (surprise / _HALVING) ** 4)
        confidences = np.where(surprise > 1, confidences.clip(max=_MOST_IN_EPISODE), confidences)
        beats = np.c_[beats[:, 0], confidences, beats[:, 2]]
        shown = spans.find(np.all(self.is_shown | ~self.gaps, axis=0) & self.gaps.any(axis=0))
        # A beat at the border is in both lists at nearly the same time, and must be kept once.
        seen = self.observed.listed[spans.contains(shown, self.observed.times)]
        apart = np.abs(beats[:, :1] - seen[:, 0]).min(axis=1, initial=np.inf)
        is_kept = ~spans.contains(shown, beats[:, 0]) & (apart > 0.1 * self.sensors.sfreq)
        every = np.r_[beats[is_kept], seen]
        return np.asarray(every[np.argsort(every[:, 0])])

    def reasons(self, beats: Beats, least: float) -> Reasons:
        """For each gap that is not to get these likeliest beats, if `least` is the floor."""
        found, brief = np.zeros(self.gaps.shape, np.int8), _BRIEF_SECONDS[self.sensors.kind]
        for row, own, is_shown in zip(found, self.gaps, self.is_shown, strict=True):
            pieces = self._pieces(own & ~is_shown)
            edges = np.searchsorted(beats[:, 0].round(), pieces)
            empty = np.ones(len(pieces))
            if self.trains:
                empty -= self.trains.expected_count(*1.0 * pieces.T)
            for (start, stop), (first, last), sure in zip(pieces, edges, empty, strict=True):
                if last == first and stop - start <= brief * self.sensors.sfreq:
                    continue
                sure = beats[first:last, 1].min() if last > first else sure
                if self.trains is None or len(self.observed.times) < 2:
                    row[start:stop] = trust.NO_BEATS
                elif self.surprise[start:stop].max() > 1:
                    row[start:stop] = trust.EPISODE
                elif max(sure, trust.ANY_BEATS) < least:
                    row[start:stop] = trust.UNSURE
        return found

    def _pieces(self, is_missing: Bool[np.ndarray, " time"]) -> Spans:
        gaps = spans.find(is_missing)
        is_cut = 2 * spans.sums(1.0 * self.is_watched, gaps) > spans.lengths(gaps)
        return np.r_[gaps[~is_cut], spans.cut(gaps[is_cut], _PIECE_SECONDS * self.sensors.sfreq)]


def of_absent_leads(
    reasons: Reasons, present: Leads, values: Signal, variance: Signal, kriged: Missing
) -> Reasons:
    """With those of the leads that have no sample here, and so follow from the others alone."""
    found = reasons.copy()
    for row in np.flatnonzero(~present & np.isfinite(values).all(axis=1)):
        if variance[row].mean() > (1 - trust.FAIR) * (values[row].var() + variance[row].mean()):
            found[row] = trust.UNRELATED
        found[row, kriged[row]] = trust.NO_BEATS
    if present.any():
        found[~present] = np.maximum(found[~present], reasons[present].min(axis=0))
    return found


def _of_tails(observed: Observed, misfits: Signal, sfreq: float) -> Series:
    """In each gap, the surprise of what follows it. An ectopic beat in a gap may end there."""
    found, (least, most) = np.zeros(misfits.shape[1]), sfreq * np.array(_TAIL_SECONDS)
    beats = np.r_[observed.times, np.inf]
    for start, (stop, end) in zip(observed.seen[:-1, 1], observed.seen[1:], strict=True):
        end = int(min(end, stop + most, beats[np.searchsorted(beats, stop)] - least))
        tail = misfits[:, stop:end]
        tail = tail[np.isfinite(tail).all(axis=1)]
        if end - stop >= least and len(tail):  # the heart shows in all leads, and noise in some
            found[start:stop] = np.exp(np.log(tail.mean(axis=1) + 1e-9).mean() / 2)
    return found


def _of_companion(companion: Companion, seconds: Series) -> tuple[Series, np.ndarray] | None:
    """Its surprise at these times, and whether it was recorded. None if it shows no heart."""
    observed = observe(companion.signal, companion.sfreq, companion.kind)
    if np.isnan(observed.period):
        return None
    times = seconds * companion.sfreq
    is_seen = spans.contains(observed.seen, times)
    surprise = observed.around(observed.surprise(observed.period), times) * is_seen
    if companion.kind != "ecg" and np.sum(surprise > 1) > _MOST_SURPRISED * is_seen.sum():
        return None
    return surprise, is_seen
