"""A recording: what its channels are, and a way to read any stretch of them."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from jaxfill.core import blocks
from jaxfill.core.errors import InputError
from jaxfill.core.events import FILLED, MISSING, Event
from jaxfill.core.labels import REPAIRED_KINDS, find_one
from jaxfill.core.spans import Spans, as_spans, difference, to_mask, union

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
    # Of MEG and fNIRS: what it picks up of each source, as (family, source).
    fields: np.ndarray | None = field(default=None, compare=False, repr=False)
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
    # What the record of an earlier repair holds beside the events: the spans that it filled, by
    # channel index, and the BAD marks that no longer hold.
    fills: Mapping[int, Spans] = field(default_factory=dict)
    repaired_marks: tuple[Event, ...] = ()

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
        filled, left = (
            by_channel([event for event in self.events if event.word == word], self.channels)
            for word in (FILLED, MISSING)
        )
        # A header calls a channel filled even if some of it was left, and marked so.
        stated = {i: difference(rows, left.get(i, as_spans())) for i, rows in self.fills.items()}
        return merged(filled, stated)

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

    @cached_property
    def estimated(self) -> list[Spans]:
        """What this repair or an earlier one has filled."""
        earlier = self.original.estimated
        return [union(rows, earlier.get(i, as_spans())) for i, rows in enumerate(self.filled)]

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


def samples_of(events: Sequence[Event], channel: Channel) -> Spans:
    """The samples of one channel that each event covers."""
    times = np.array([(event.onset, event.onset + event.duration) for event in events], float)
    return as_spans(np.round(times * channel.sfreq).clip(0, channel.n_samples))


def marked_by(events: Sequence[Event], channels: Sequence[Channel]) -> dict[int, Spans]:
    """The spans that annotations declare bad for particular channels."""
    return by_channel([e for e in events if e.declares_a_gap], channels)


def by_channel(events: Sequence[Event], channels: Sequence[Channel]) -> dict[int, Spans]:
    own = defaultdict(list)
    for event in events:
        for name in event.ch_names:
            own[name].append(event)
    return {i: union(samples_of(own[c.name], c)) for i, c in enumerate(channels) if c.name in own}


def merged(*parts: Mapping[int, Spans]) -> dict[int, Spans]:
    """The union for each channel that has any span."""
    picks = sorted({pick for part in parts for pick in part if len(part[pick])})
    return {pick: union(*(part[pick] for part in parts if pick in part)) for pick in picks}
