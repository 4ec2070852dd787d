"""What a set of training windows is: its signal, its participants, and one window of it.

Prepared data sets, workdirs and exports all store a `Layout`, so its fields never change meaning.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfill.core.errors import InputError
from jaxfill.core.labels import REPAIRED_KINDS

Position = tuple[float, float, float]

SPLITS = ("train", "validation", "test")
# What a signal is divided by before a model sees it:
#   channel: each channel's typical spread in the training data
#   common:  one spread for all of a participant's channels, which keeps the field's shape
#   own:     each channel's spread in the stretch at hand
SCALINGS = ("channel", "common", "own")

_LONGEST_WINDOW = 1 << 26  # samples


@dataclass(frozen=True)
class Participant:
    """One set of channels."""

    name: str
    ch_names: tuple[str, ...]
    positions: tuple[Position | None, ...]  # metres
    scales: tuple[float, ...] = ()  # each channel's typical spread, in the stored unit

    @property
    def coordinates(self) -> Float[np.ndarray, "channel 3"]:
        return np.array([place or (np.nan,) * 3 for place in self.positions], np.float32)

    def is_sound(self) -> bool:
        return (
            all(isinstance(name, str) for name in (self.name, *self.ch_names))
            and self.coordinates.shape == (len(self.ch_names), 3)
            and len(self.scales) in (0, len(self.ch_names))
            and all(0 < scale < math.inf for scale in self.scales)
        )

    def subset(self, rows: Sequence[int]) -> "Participant":
        return Participant(
            self.name,
            tuple(self.ch_names[row] for row in rows),
            tuple(self.positions[row] for row in rows),
            tuple(self.scales[row] for row in rows),
        )


@dataclass(frozen=True)
class Layout:
    kind: str
    sfreq: float
    window: int  # samples
    scaling: str
    participants: tuple[Participant, ...]

    @property
    def counts(self) -> list[int]:
        return [len(participant.ch_names) for participant in self.participants]

    @property
    def names(self) -> list[str]:
        return [participant.name for participant in self.participants]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: Any) -> "Layout":
        try:
            participants = tuple(
                Participant(
                    each["name"],
                    tuple(each["ch_names"]),
                    tuple(place and tuple(place) for place in each["positions"]),
                    tuple(each["scales"]),
                )
                for each in stored["participants"]
            )
            sizes = stored["sfreq"], stored["window"]
            layout = cls(stored["kind"], *sizes, stored["scaling"], participants)
            if layout._is_sound():
                return layout
        except (KeyError, TypeError, ValueError, OverflowError):
            pass
        raise InputError("The stored layout of channels is damaged. Restore it, or make it again.")

    def _is_sound(self) -> bool:
        return (
            self.kind in REPAIRED_KINDS
            and self.scaling in SCALINGS
            and 0 < self.sfreq < math.inf
            and type(self.window) is int
            and 0 < self.window <= _LONGEST_WINDOW
            and len(self.participants) > 0
            and all(each.is_sound() for each in self.participants)
        )


class Window(NamedTuple):
    """One example of a data set."""

    signal: Float[np.ndarray, "channel time"]  # NaN where missing
    good: Bool[np.ndarray, " channel"]  # a channel that is not good counts as missing
    recording: str
    start: float  # seconds
    labels: tuple[str, ...] = ()


@dataclass(frozen=True)
class Corpus:
    layout: Layout
    windows: Mapping[str, Sequence[Window]]  # by split
    ranges: Mapping[str, Mapping[str, range]]  # by split and participant, indices into `windows`
    identity: str  # differs between corpora with different windows
    # By split, the index of each shard's first window. Windows in memory count as one shard.
    shards: Mapping[str, Sequence[int]] = field(default_factory=dict)

    def read(self, split: str, indices: Iterable[int]) -> Iterator[Window]:
        """One at a time. With rising indices, no shard is opened or copied twice."""
        windows = self.windows[split]
        each = getattr(windows, "each", None)
        return each(indices) if each else map(windows.__getitem__, indices)

    def shard_of(self, split: str, indices: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        return np.searchsorted(self.shards.get(split, [0]), indices, "right") - 1


def label_row(classes: Sequence[str], labels: Sequence[str]) -> Int[np.ndarray, " class"]:
    """1 or 0 for each "group:name", and -1 throughout a group of which `labels` has none."""
    groups = {label.partition(":")[0] for label in labels}
    return np.array(
        [name in labels if name.partition(":")[0] in groups else -1 for name in classes], np.int8
    )


def log_spread(signal: Float[np.ndarray, "channel time"]) -> Float[np.ndarray, " channel"]:
    """The log of each channel's standard deviation; NaN where it is empty or constant.

    A typical spread is the mean of these over windows, which an artifact hardly moves.
    """
    observed = np.isfinite(signal)
    rows = observed.sum(axis=1) > 1
    spread = np.zeros(len(signal))
    spread[rows] = np.std(signal[rows], axis=1, where=observed[rows], dtype=np.float64)
    return np.log(np.where(spread > 0, spread, np.nan))


def or_median(scales: Float[np.ndarray, " channel"]) -> Float[np.ndarray, " channel"]:
    """Gives a channel without a scale the median of the others."""
    known = np.isfinite(scales)
    return np.where(known, scales, np.median(scales[known]) if known.any() else 1.0)
