"""Channels of one kind and rate, read with their gaps blanked out."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np

from jaxfill.core import spans
from jaxfill.core.recording import Recording
from jaxfill.core.spans import Spans
from jaxfill.detect import CLIPPED_BEATS, PADDING, REFERENCE, Findings, faults
from jaxfill.methods.base import Helper, Sensors, Signal

# What a missing sample has left to go on. Methods are checked and calibrated on each apart.
DAMAGES = ("channel", "span", "blackout")


@dataclass(frozen=True)
class Group:
    recording: Recording
    picks: Sequence[int]
    gaps: Sequence[Spans]
    companions: Sequence["Group"] = ()  # of the other kind of heart signal
    padding: Spans = field(default_factory=spans.as_spans)

    @classmethod
    def of(
        cls, recording: Recording, picks: Sequence[int], findings: Sequence[Findings]
    ) -> "Group":
        """To learn from, so padding and a reference of zeros count as gaps too."""
        gaps = [
            spans.union(*(rows for cause, rows in findings[pick].items() if cause != CLIPPED_BEATS))
            for pick in picks
        ]
        return cls(recording, picks, gaps)

    @classmethod
    def to_repair(
        cls, recording: Recording, picks: Sequence[int], findings: Sequence[Findings]
    ) -> "Group":
        """Only faults are gaps. A reference is left out, and padding is a segment of its own."""
        picks = [pick for pick in picks if REFERENCE not in findings[pick]]
        gaps = [spans.union(*faults(findings[pick]).values()) for pick in picks]
        padding = spans.union(*(findings[pick].get(PADDING, spans.as_spans()) for pick in picks))
        return cls(recording, picks, gaps, padding=padding)

    @cached_property
    def sensors(self) -> Sensors:
        channels = [self.recording.channels[pick] for pick in self.picks]
        return Sensors(
            channels[0].kind,
            channels[0].sfreq,
            tuple(channel.name for channel in channels),
            np.array([channel.position or (np.nan,) * 3 for channel in channels]),
            self.recording.head_origin,
        )

    @property
    def length(self) -> int:
        return self.recording.channels[self.picks[0]].n_samples

    @cached_property
    def segments(self) -> Spans:
        edges = np.union1d(self.recording.segments(self.picks[0]), self.padding)
        return spans.as_spans(np.c_[edges[:-1], edges[1:]])

    @cached_property
    def dead(self) -> np.ndarray:
        return np.array([spans.total(gaps) == self.length for gaps in self.gaps])

    @cached_property
    def damaged(self) -> np.ndarray:
        """The rows that have a gap."""
        return np.flatnonzero([len(gaps) for gaps in self.gaps])

    @cached_property
    def blackouts(self) -> Spans:
        """Where every channel is missing, cut at the segments' borders."""
        everywhere = reduce(spans.intersection, self.gaps)
        return np.concatenate([spans.within(everywhere, *segment) for segment in self.segments])

    @cached_property
    def unhelped(self) -> Spans:
        """The blackouts during which no companion was recorded either."""
        lost = self.blackouts
        for other in self.companions:
            theirs = np.round(other.blackouts * self.sensors.sfreq / other.sensors.sfreq)
            lost = spans.intersection(lost, spans.union(spans.as_spans(theirs)))
            lost = np.concatenate([spans.within(lost, *segment) for segment in self.segments])
        return lost

    def helpers(self, start: int, stop: int) -> list[Helper]:
        found = []
        for other in self.companions:
            kind, sfreq = other.sensors.kind, other.sensors.sfreq
            low, high = (round(sample / self.sensors.sfreq * sfreq) for sample in (start, stop))
            found.append(Helper(kind, sfreq, other.read(low, min(high, other.length))))
        return found

    def read(self, start: int, stop: int, row: int | None = None) -> Signal:
        """Samples with NaN in the gaps, of every channel or of one."""
        rows = range(len(self.picks)) if row is None else [row]
        signal = self.recording.source.read([self.picks[row] for row in rows], start, stop)
        for values, index in zip(signal, rows, strict=True):
            if len(spans.within(self.gaps[index], start, stop)):
                values[spans.to_mask(self.gaps[index], start, stop)] = np.nan
        return signal


def damage_masks(missing: np.ndarray, dead: np.ndarray, dark: np.ndarray) -> dict[str, np.ndarray]:
    """Sorts the missing samples of (channel, time) by `DAMAGES`. `dark` marks the blackouts.

    A dead channel during a blackout is none of them: it would blur both figures.
    """
    channel, span, blackout = np.zeros_like(missing), missing & ~dark, missing & dark
    channel[dead], span[dead], blackout[dead] = ~dark, False, False
    return {"channel": channel, "span": span, "blackout": blackout}
