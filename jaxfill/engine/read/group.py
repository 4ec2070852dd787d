"""Channels of one kind and rate, read with their gaps blanked out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np

from jaxfill.core import spans
from jaxfill.core.labels import HEART_KINDS, REPAIRED_KINDS
from jaxfill.core.recording import Channel, Recording, samples_of
from jaxfill.core.spans import Spans
from jaxfill.detect import KEPT, PADDING, REFERENCE, Findings, unobserved
from jaxfill.io.arrays import ArraySource
from jaxfill.methods.base import Companion, Method, Sensors
from jaxfill.numerics.linalg import pad_time
from jaxfill.numerics.signals import Signal

_LEAST_SECONDS_BESIDE_BAD = 2.0


@dataclass(frozen=True)
class Group:
    recording: Recording
    picks: Sequence[int]
    gaps: Sequence[Spans]
    companions: Sequence["Group"] = ()  # of the other kinds of heart signal
    padding: Spans = field(default_factory=spans.as_spans)

    @classmethod
    def of(
        cls, recording: Recording, picks: Sequence[int], findings: Sequence[Findings]
    ) -> "Group":
        """To learn from, so padding and a reference of zeros count as gaps too."""
        gaps = [
            spans.union(*(rows for cause, rows in findings[pick].items() if cause not in KEPT))
            for pick in picks
        ]
        return cls(recording, picks, gaps)

    @classmethod
    def to_repair(
        cls, recording: Recording, picks: Sequence[int], findings: Sequence[Findings]
    ) -> "Group":
        """Faults and earlier fills are gaps. A reference is left out, and padding is a segment."""
        picks = [pick for pick in picks if REFERENCE not in findings[pick]]
        gaps = [unobserved(findings[pick]) for pick in picks]
        padding = spans.union(*(findings[pick].get(PADDING, spans.as_spans()) for pick in picks))
        return cls(recording, picks, gaps, padding=padding)

    @classmethod
    def of_arrays(
        cls,
        sensors: Sensors,
        signals: Sequence[np.ndarray],
        companions: Sequence[Sequence[Companion]] = (),
    ) -> "Group":
        """Signals with NaN in their gaps as the segments of one group. Each may have companions."""
        ends = np.cumsum([signal.shape[1] for signal in signals]) / sensors.sfreq
        others = []
        for parts in zip(*companions, strict=True):
            kind, sfreq, first = parts[0]
            # Rounding must not let the two clocks drift apart from one segment to the next.
            lengths = np.diff(np.round(ends * sfreq), prepend=0).astype(int)
            fitted = [
                pad_time(p.signal[:, :n], n, np.nan) for p, n in zip(parts, lengths, strict=True)
            ]
            others.append(_in_memory(kind, sfreq, [""] * len(first), np.hstack(fitted), ends[:-1]))
        own = _in_memory(sensors.kind, sensors.sfreq, sensors.names, np.hstack(signals), ends[:-1])
        return replace(own, companions=others)

    @cached_property
    def sensors(self) -> Sensors:
        channels = [self.recording.channels[pick] for pick in self.picks]
        poles = np.array([channel.poles or np.full((2, 3), np.nan) for channel in channels])
        if known := [channel.fields for channel in channels if channel.fields is not None]:
            fields = np.array([0 * known[0] if c.fields is None else c.fields for c in channels])
            names, nowhere = tuple(c.name for c in channels), np.full((len(channels), 3), np.nan)
            return Sensors(channels[0].kind, channels[0].sfreq, names, nowhere, fields=fields)
        return Sensors(
            channels[0].kind,
            channels[0].sfreq,
            tuple(channel.name for channel in channels),
            np.array([channel.position or (np.nan,) * 3 for channel in channels]),
            self.recording.head_origin,
            poles if np.isfinite(poles).any() else None,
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
        if len(self.damaged) < len(self.picks):
            return spans.as_spans()
        everywhere = reduce(spans.intersection, self.gaps)
        return np.concatenate([spans.within(everywhere, *segment) for segment in self.segments])

    @cached_property
    def dark(self) -> Spans:
        """The blackouts, joined across the segments' borders."""
        return spans.union(self.blackouts)

    @cached_property
    def total_losses(self) -> Spans:
        """The blackouts during which no companion was recorded either."""
        lost = self.blackouts
        for other in self.companions:
            theirs = np.round(other.blackouts * self.sensors.sfreq / other.sensors.sfreq)
            lost = spans.intersection(lost, spans.union(spans.as_spans(theirs)))
            lost = np.concatenate([spans.within(lost, *segment) for segment in self.segments])
        return lost

    @cached_property
    def _rejected(self) -> Spans:
        events = [e for e in self.recording.events if e.rejects_all]
        return spans.union(samples_of(events, self.recording.channels[self.picks[0]]))

    def with_bad_spans(self, gaps: Spans) -> Spans:
        """Adds the BAD marks that name no channel, unless next to nothing else would be left."""
        if not len(self._rejected):
            return gaps
        both = spans.union(gaps, self._rejected)
        most = self.length - _LEAST_SECONDS_BESIDE_BAD * self.sensors.sfreq
        return both if spans.total(both) <= most else gaps

    def longer_than(self, max_gap: float) -> Spans:
        """The total losses that last for more than so many seconds."""
        lost = self.total_losses
        return spans.union(lost[spans.lengths(lost) > max_gap * self.sensors.sfreq])

    def read_companions(self, start: int, stop: int) -> list[Companion]:
        found = []
        for other in self.companions:
            kind, sfreq = other.sensors.kind, other.sensors.sfreq
            low, high = (round(sample / self.sensors.sfreq * sfreq) for sample in (start, stop))
            found.append(Companion(kind, sfreq, other.read(low, min(high, other.length))))
        return found

    def read(self, start: int, stop: int, row: int | None = None) -> Signal:
        """Samples with NaN in the gaps, of every channel or of one."""
        rows = range(len(self.picks)) if row is None else [row]
        signal = self.recording.source.read([self.picks[row] for row in rows], start, stop)
        offsets = self.length * np.array(rows)
        first = np.searchsorted(self._edges, offsets + start, side="right")
        has_gap = (first % 2 == 1) | (np.searchsorted(self._edges, offsets + stop) > first)
        signal[is_dead := self.dead[rows]] = np.nan
        for index in np.flatnonzero(has_gap & ~is_dead).tolist():
            signal[index, spans.to_mask(self.gaps[rows[index]], start, stop)] = np.nan
        return signal

    @cached_property
    def _edges(self) -> np.ndarray:
        """Of all gaps, with the channels laid end to end, so that one search serves them all."""
        return np.concatenate([(x + row * self.length).ravel() for row, x in enumerate(self.gaps)])


def repairable(recording: Recording, findings: Sequence[Findings]) -> list[Group]:
    """The groups of the kinds that are repaired."""
    return [
        Group.to_repair(recording, picks, findings)
        for picks in recording.groups()
        if recording.channels[picks[0]].kind in REPAIRED_KINDS
    ]


def with_companions(group: Group, groups: Sequence[Group], method: Method) -> Group:
    """Each kind of heart signal gives the beats' times for the others, if the method asks."""
    if not method.uses_companions or group.sensors.kind not in HEART_KINDS:
        return group
    usable = {g.sensors.kind: g for g in reversed(groups) if not g.dead.all()}
    kinds = [kind for kind in HEART_KINDS if kind in usable and kind != group.sensors.kind]
    return replace(group, companions=[usable[kind] for kind in kinds])


def _in_memory(
    kind: str, sfreq: float, names: Sequence[str], signal: Signal, breaks: np.ndarray
) -> Group:
    channels = tuple(Channel(name, kind, sfreq, signal.shape[1]) for name in names)
    recording = Recording(channels, ArraySource(signal), breaks=tuple(breaks.tolist()))
    return Group(recording, range(len(names)), [spans.find(np.isnan(row)) for row in signal])
