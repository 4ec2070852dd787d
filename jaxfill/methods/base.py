"""What the engine hands to a method, and what it gets back.

A method sees channels of one kind and one rate. Signals are float64 with NaN in every gap, so what
a gap held cannot reach it.
"""

import abc
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.core.holdout import GapShape

Signal = Float[np.ndarray, "channel time"]

Z90 = 1.6449  # half-width of a central 90% normal interval, in standard deviations


@dataclass(frozen=True)
class Sensors:
    kind: str
    sfreq: float
    names: tuple[str, ...]
    positions: Float[np.ndarray, "channel 3"]  # NaN where unknown
    head_origin: tuple[float, float, float] | None = None

    @property
    def placed(self) -> np.ndarray:
        return np.isfinite(self.positions).all(axis=1)


class Helper(NamedTuple):
    """The other kind of heart signal, over the same time as a signal of ECG or PPG."""

    kind: str
    sfreq: float
    signal: Signal


@dataclass(frozen=True)
class Evidence:
    """A bounded sample of the recording, from which a method learns."""

    sensors: Sensors
    excerpts: Sequence[Signal]
    history: Sequence[Signal] = ()  # same channels and rate; all NaN for a channel it lacks
    gap_shapes: Sequence[GapShape] = ()
    seed: int = 0
    helpers: Sequence[Sequence[Helper]] = ()  # for each excerpt, or for none

    @property
    def draw_seed(self) -> int:
        """The seed mixed with the signal, so that no two recordings of a study share their noise.

        Only the directions of the first steps count, which no unit, offset or order changes.
        """
        first = self.excerpts[0][:, :4096] if self.excerpts else np.zeros((1, 1))
        directions = np.nansum(np.sign(np.diff(first)), axis=0).astype("<i4")
        return self.seed << 32 | zlib.crc32(directions.tobytes())


@dataclass(frozen=True)
class Chunk:
    """A continuous stretch to fill, context included."""

    signal: Signal
    start: int = 0  # in the recording, so that overlapping chunks draw the same noise
    sample: bool = False  # a draw is wanted, not the mean
    # For a gap that runs past the chunk's first or last sample: the value there of a straight line
    # between the samples (`line`) or the mean levels (`level`) on its two sides. Else NaN.
    line: Float[np.ndarray, "channel 2"] | None = field(default=None, repr=False)
    level: Float[np.ndarray, "channel 2"] | None = field(default=None, repr=False)
    sharp: bool = False  # the mode is wanted, where that differs from the mean
    helpers: Sequence[Helper] = ()
    wanted: Bool[np.ndarray, " time"] | None = None  # elsewhere, a fill would be thrown away
    context: tuple[int, int] = (0, 0)  # samples at each end whose fill is another chunk's job


@dataclass(frozen=True)
class Fill:
    """Estimates for a chunk, NaN where the method has none. Only the gaps are read.

    The engine may change `std` in place.
    """

    values: Signal
    std: Signal | None = None
    beats: Float[np.ndarray, "beat 2"] | None = None  # the sample and the confidence of each
    # The name of a simpler way that the method had to take, and where.
    fallback: tuple[str, Bool[np.ndarray, "channel time"]] | None = None


Filler = Callable[[Chunk], Fill]


class Method(abc.ABC):
    """A way to fill gaps. It holds options only; what it learns lives in the filler."""

    name: str
    needs_positions: bool = False
    has_std: bool = False
    can_sample: bool = False
    uses_helpers: bool = False

    def variants(self, sensors: Sensors, damaged: Bool[np.ndarray, " channel"]) -> list["Method"]:
        """The forms of it that serve these channels, of which the engine takes the best.

        Raises:
            InputError: If none does.
        """
        return [self]

    def stand_ins(self, sensors: Sensors, dead: Bool[np.ndarray, " channel"]) -> list[int] | None:
        """The good channels that the self-check should treat as dead. None if any will do."""
        return None

    @abc.abstractmethod
    def fit(self, evidence: Evidence) -> Filler:
        """Learns from `evidence`, and returns the function that fills chunks."""


def observed_mean(signals: Sequence[Signal]) -> Float[np.ndarray, " channel"]:
    """Each channel's mean, or NaN for a channel without samples."""
    count = np.sum([np.isfinite(signal).sum(axis=1) for signal in signals], axis=0)
    total = np.sum([np.nansum(signal, axis=1) for signal in signals], axis=0)
    return total / np.where(count > 0, count, np.nan)
