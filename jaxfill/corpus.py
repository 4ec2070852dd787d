"""What a set of training windows is: its signal, its participants, and one window of it.

Prepared data sets, workdirs and exports all store a `Layout`, so its fields never change meaning.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Position = tuple[float, float, float]

SPLITS = ("train", "validation", "test")
# What a signal is divided by before a model sees it:
#   channel: each channel's typical spread in the training data
#   common:  one spread for all of a participant's channels, which keeps the field's shape
#   own:     each channel's spread in the stretch at hand
SCALINGS = ("channel", "common", "own")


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
    def from_json(cls, stored: Mapping[str, Any]) -> "Layout":
        participants = tuple(
            Participant(
                each["name"],
                tuple(each["ch_names"]),
                tuple(place and tuple(place) for place in each["positions"]),
                tuple(each["scales"]),
            )
            for each in stored["participants"]
        )
        return cls(
            stored["kind"], stored["sfreq"], stored["window"], stored["scaling"], participants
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
