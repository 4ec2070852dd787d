"""A recording: what its channels are, and a way to read any stretch of them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from jaxfill.core import blocks
from jaxfill.core.errors import InputError
from jaxfill.core.events import FILLED, MISSING, REPAIRED, Event, last_prefix, without_prefix
from jaxfill.core.labels import REPAIRED_KINDS, find_one
from jaxfill.core.spans import Spans, as_spans, to_mask, total, union, within

_EXCUSED_SECONDS = 1.0  # of a loss in a channel that passes through

ADDED = "added"  # the cause of the gap that fills a channel which was never recorded

Position = tuple[float, float, float]  # metres


@dataclass(frozen=True)
class Channel:
    name: str
    kind: str  # a reader leaves it empty, for `kinds.infer`, unless the format states it
    sfreq: float
    n_samples: int
    unit: str = ""
    position: Position | None = None
    # The kind that the format presumes of any channel, whatever it holds.
    hint: str = field(default="", compare=False)
    reason: str = field(default="", compare=False)  # for the kind, if that was inferred
    poles: tuple[Position, Position] | None = None  # of a derivation: its anode and its cathode
    # Of a channel that was added, the index of a recorded one in whose manner it is written.
    like: int | None = None
    is_kept: bool = field(default=False, compare=False)  # the user wants it as it is

    @property
    def may_change(self) -> bool:
        """Any other channel passes through, gaps and all."""
        return self.kind in REPAIRED_KINDS and not self.is_kept


class Source(Protocol):
    """Where a recording's samples live."""

    def read(
        self, picks: Sequence[int], start: int, stop: int
    ) -> Float[np.ndarray, "channel time"]:
        """A new float64 array for channels of one rate, with NaN for invalid values."""


@dataclass(frozen=True)
class WidenedSource:
    """A source of `count` channels, and after them any number that hold NaN."""

    stored: Source
    count: int

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        rows = [row for row, pick in enumerate(picks) if pick < self.count]
        if len(rows) == len(picks):
            return self.stored.read(picks, start, stop)
        values = np.full((len(picks), stop - start), np.nan)
        if rows:
            values[rows] = self.stored.read([picks[row] for row in rows], start, stop)
        return values


@dataclass(frozen=True, eq=False)
class Recording:
    """Signals with their rates, kinds, units, positions, marked gaps and events.

    Samples stay in `source` until they are asked for. Voltages from a file are in volts.
    """

    channels: tuple[Channel, ...]
    source: Source = field(repr=False)
    events: tuple[Event, ...] = ()
    # Seconds at which a new continuous stretch begins: an epoch, or the end of a pause.
    breaks: tuple[float, ...] = ()
    marked: Mapping[int, Spans] = field(default_factory=dict)  # bad spans, by channel index
    start_time: datetime | None = None
    head_origin: Position | None = None  # from a digitised head shape
    path: Path | None = None
    companions: tuple[Path, ...] = ()  # every other file that was read for it
    format: str = ""  # of the file
    notes: tuple[str, ...] = ()  # what the reader wants the user to know
    losses: tuple[str, ...] = ()  # those of the notes which say that the file is cut short
    # How the user holds the samples, so that a result can come back in the same form.
    layout: tuple[int, ...] | None = None  # (time,) or (epoch, channel, time)
    baseline: tuple[int, int] | None = None  # the samples of each epoch that average to zero
    reference: str = ""  # the channel that the file names as the reference of the others
    was_rereferenced: bool = False
    block_seconds: float = 1.0  # the file grows by such blocks, and pads the last
    dtype: np.dtype[Any] = field(default_factory=lambda: np.dtype(np.float64))
    # Every electrode that the user or a sidecar placed by name, whether or not it is a channel.
    sites: Mapping[str, Position] = field(default_factory=dict)
    conditions: tuple[str, ...] = ()  # of each epoch
    rejected: tuple[int, ...] | None = None  # the epochs that a reject log would drop

    @property
    def ch_names(self) -> list[str]:
        return [channel.name for channel in self.channels]

    @property
    def sfreq(self) -> float:
        """The sampling rate in Hz, where all channels share one."""
        rates = sorted({channel.sfreq for channel in self.channels})
        if len(rates) > 1:
            raise InputError(
                f"The channels have different rates ({', '.join(f'{r:g}' for r in rates)} Hz), so "
                "they do not form one array. Take one at a time with get_channel(name), or save "
                "the result to a file."
            )
        return rates[0]

    @property
    def duration(self) -> float:
        return self.channels[0].n_samples / self.channels[0].sfreq

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout or (len(self.channels), round(self.duration * self.sfreq))

    @property
    def stored(self) -> Source:
        """The source of the channels that were recorded, which a writer may know how to copy."""
        return self.source.stored if isinstance(self.source, WidenedSource) else self.source

    @property
    def added(self) -> list[tuple[Channel, int]]:
        """The channels that were added, each with its `like`. They follow the recorded ones."""
        return [(channel, channel.like) for channel in self.channels if channel.like is not None]

    @property
    def n_stored(self) -> int:
        return len(self.channels) - len(self.added)

    @property
    def files(self) -> list[Path]:
        return [*filter(None, [self.path]), *self.companions]

    @cached_property
    def estimated(self) -> dict[int, Spans]:
        """What an earlier repair has filled, by channel index."""
        fills = [e for e in self.events if without_prefix(e.description) == FILLED]
        return _by_channel(fills, self.channels)

    def index(self, name: str) -> int:
        """The index of the one channel that `name` stands for."""
        return find_one(name, self.ch_names)

    def get_channel(self, name: str) -> Float[np.ndarray, " time"]:
        """All samples of one channel, at its own rate."""
        index = self.index(name)
        return self.source.read([index], 0, self.channels[index].n_samples)[0]

    def get_data(self) -> Float[np.ndarray, "channel time"]:
        """All samples, in memory."""
        return self.source.read(range(len(self.channels)), 0, round(self.duration * self.sfreq))

    def groups(self) -> list[list[int]]:
        """Channel indices by kind and rate: the channels that can stand in for each other."""
        groups: dict[tuple[str, float], list[int]] = {}
        for index, channel in enumerate(self.channels):
            groups.setdefault((channel.kind, channel.sfreq), []).append(index)
        return list(groups.values())

    def segments(self, index: int) -> Spans:
        """The continuous stretches, in samples of one channel."""
        channel = self.channels[index]
        cuts = np.round(np.array(self.breaks) * channel.sfreq).clip(0, channel.n_samples)
        edges = np.unique(np.r_[0, cuts, channel.n_samples])
        return as_spans(np.c_[edges[:-1], edges[1:]])


def batches(start: int, stop: int, width: int) -> Iterator[tuple[int, int]]:
    """Stretches that are small enough for memory, at `width` values for each step."""
    step = max(blocks.VALUES_AT_ONCE // width, 1)
    return ((low, min(low + step, stop)) for low in range(start, stop, step))


def flatten_epochs(array: np.ndarray) -> np.ndarray:
    """Turns (time,) or (epoch, channel, time) into (channel, time)."""
    if array.ndim == 3:
        return array.transpose(1, 0, 2).reshape(array.shape[1], -1)
    return np.atleast_2d(array)


def restore_shape(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The inverse of `flatten_epochs`."""
    if len(shape) == 3:
        return array.reshape(shape[1], shape[0], shape[2]).transpose(1, 0, 2)
    return array.reshape(shape)


@dataclass(frozen=True)
class Repaired:
    """A recording with its fills, as a writer needs it. Spans are by channel index."""

    original: Recording
    source: Source  # the original's samples, with the fills in place
    filled: Sequence[Spans]
    left: Sequence[Spans]
    std: Callable[[int, int, int], np.ndarray] | None = None  # of a channel, from and to a sample
    trials: Mapping[str, np.ndarray] | None = None  # of epochs: columns for their metadata

    def lost(self, pick: int, start: int, stop: int) -> np.ndarray:
        """True where a gap was left. A channel that passes through keeps what it had."""
        is_ours = self.original.channels[pick].may_change
        return to_mask(self.left[pick] if is_ours else as_spans(), start, stop)

    def blanked(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        """The samples, with NaN where a gap was left."""
        values = self.source.read(picks, start, stop)
        for row, pick in zip(values, picks, strict=True):
            row[self.lost(pick, start, stop)] = np.nan
        return values

    def marks(self) -> list[Event]:
        """An annotation for each span that was filled or left, with its channel."""
        marks = []
        for channel, filled, left in zip(
            self.original.channels, self.filled, self.left, strict=True
        ):
            # MNE-Python drops any epoch under a BAD mark. That is right for a gap in a signal, but
            # not for a channel that is lost altogether or that passes through.
            is_lost, is_ours = total(left) == channel.n_samples, channel.may_change
            missing = ("BAD_" if is_ours and not is_lost else self._prefix) + MISSING
            for rows, text in ((filled, self._prefix + FILLED), (left, missing)):
                marks += [
                    Event(
                        start / channel.sfreq, (stop - start) / channel.sfreq, text, (channel.name,)
                    )
                    for start, stop in rows.tolist()
                ]
        return sorted(marks, key=lambda mark: mark.onset)

    def description(self, event: Event) -> str:
        """The text that one of the recording's events has after the repair.

        A mark whose samples were all filled must no longer reject a trial, or declare a gap.
        """
        is_repaired = event.declares_a_gap and self._is_repaired(event)
        return f"{self._prefix}{REPAIRED} {event.description}" if is_repaired else event.description

    def events(self) -> list[Event]:
        """The recording's own events, with the texts that they have after the repair."""
        return [replace(e, description=self.description(e)) for e in self.original.events]

    def portable_events(self) -> list[Event]:
        """Those, and MNE-Python's pair of boundary marks at each break that has none."""
        known = {event.onset for event in self.original.events if event.is_boundary}
        joins = [at for at in self.original.breaks if at not in known]
        return [
            *self.events(),
            *(Event(at, 0, f"{kind} boundary") for at in joins for kind in ("BAD", "EDGE")),
        ]

    @cached_property
    def _prefix(self) -> str:
        return last_prefix(self.original.events)

    def _is_repaired(self, event: Event) -> bool:
        signals = 0
        for channel, filled in zip(self.original.channels, self.filled, strict=True):
            if event.ch_names and channel.name not in event.ch_names:
                continue
            if channel.kind in REPAIRED_KINDS:
                start, stop = samples_of([event], channel)[0].tolist()
                if not 0 < stop - start == total(within(filled, start, stop)):
                    return False
                signals += 1
            elif event.ch_names and event.duration > _EXCUSED_SECONDS:
                return False
        return signals > 0


def samples_of(events: Sequence[Event], channel: Channel) -> Spans:
    """The samples of one channel that each event covers."""
    times = np.array([(event.onset, event.onset + event.duration) for event in events], float)
    return as_spans(np.round(times * channel.sfreq).clip(0, channel.n_samples))


def marked_by(events: Sequence[Event], channels: Sequence[Channel]) -> dict[int, Spans]:
    """The spans that annotations declare bad for particular channels."""
    return _by_channel([e for e in events if e.declares_a_gap], channels)


def _by_channel(events: Sequence[Event], channels: Sequence[Channel]) -> dict[int, Spans]:
    marked = {}
    for index, channel in enumerate(channels):
        if own := [event for event in events if channel.name in event.ch_names]:
            marked[index] = union(samples_of(own, channel))
    return marked
