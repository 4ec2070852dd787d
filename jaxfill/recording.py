"""A recording: what its channels are, and a way to read any stretch of them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from jaxfill.errors import InputError
from jaxfill.labels import REPAIRED_KINDS, find_one
from jaxfill.spans import Spans, as_spans, to_mask, total, union

# Texts of our annotations. Saved files hold them, so they never change.
FILLED = "jaxfill filled"
MISSING = "jaxfill missing"

_VALUES_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class Channel:
    name: str
    kind: str
    sfreq: float
    n_samples: int
    unit: str = ""
    position: tuple[float, float, float] | None = None  # metres


@dataclass(frozen=True)
class Event:
    """An annotation. `onset` counts seconds of stored samples, so it leaves out pauses."""

    onset: float
    duration: float
    description: str
    ch_names: tuple[str, ...] = ()

    @property
    def is_boundary(self) -> bool:
        return "boundary" in self.description.lower()


class Source(Protocol):
    """Where a recording's samples live."""

    def read(
        self, picks: Sequence[int], start: int, stop: int
    ) -> Float[np.ndarray, "channel time"]:
        """A new float64 array for channels of one rate, with NaN for invalid values."""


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
    head_origin: tuple[float, float, float] | None = None  # from a digitised head shape
    path: Path | None = None
    companions: tuple[Path, ...] = ()  # its other files
    format: str = ""  # of the file
    notes: tuple[str, ...] = ()  # what the reader wants the user to know
    # How the user holds the samples, so that a result can come back in the same form.
    layout: tuple[int, ...] | None = None  # (time,) or (epoch, channel, time)
    dtype: np.dtype[Any] = field(default_factory=lambda: np.dtype(np.float64))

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
    def files(self) -> list[Path]:
        return [self.path, *self.companions] if self.path else []

    def portable_events(self) -> list[Event]:
        """The events, and MNE-Python's pair of boundary marks at each break that has none."""
        known = {event.onset for event in self.events if event.is_boundary}
        joins = [at for at in self.breaks if at not in known]
        return [
            *self.events,
            *(Event(at, 0, f"{kind} boundary") for at in joins for kind in ("BAD", "EDGE")),
        ]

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
    step = max(_VALUES_AT_ONCE // width, 1)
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

    def lost(self, pick: int, start: int, stop: int) -> np.ndarray:
        """True where a gap was left. A channel that passes through keeps what it had."""
        is_ours = self.original.channels[pick].kind in REPAIRED_KINDS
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
            # MNE-Python drops any epoch under a BAD mark, so a lost channel must not carry one.
            lost = total(left) == channel.n_samples
            for rows, text in ((filled, FILLED), (left, MISSING if lost else f"BAD_{MISSING}")):
                marks += [
                    Event(
                        start / channel.sfreq, (stop - start) / channel.sfreq, text, (channel.name,)
                    )
                    for start, stop in rows.tolist()
                ]
        return sorted(marks, key=lambda mark: mark.onset)


def marked_by(events: Sequence[Event], channels: Sequence[Channel]) -> dict[int, Spans]:
    """The spans that annotations declare bad for particular channels."""
    marked = {}
    bad = [e for e in events if e.description.lower().startswith("bad") or e.description == MISSING]
    for index, channel in enumerate(channels):
        times = [(e.onset, e.onset + e.duration) for e in bad if channel.name in e.ch_names]
        if times:
            samples = np.round(np.array(times) * channel.sfreq).clip(0, channel.n_samples)
            marked[index] = union(as_spans(samples))
    return marked
