"""What the writers share: fills among stored samples, and the rounding error of a conversion.

An added channel is stored like its template, the recorded channel `like`. `Patcher` writes its
samples, and `alignment.as_stored` gives its position. Each format extends its own header, because a
copy keeps the rest of the file as it was, and a conversion would not.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxfill.core import progress, spans
from jaxfill.core.errors import InputError, listing
from jaxfill.core.recording import Recording, Repaired, batches
from jaxfill.io.binary import BinarySource, Matrix


def stretches(recording: Recording) -> Iterator[tuple[int, int]]:
    """Of a recording with one rate, each small enough for memory."""
    length = recording.channels[0].n_samples
    for start, stop in batches(0, length, len(recording.channels)):
        progress.report("Writing", start / length)
        yield start, stop


class Extremes(NamedTuple):
    low: float
    high: float
    are_whole: bool  # all the values are


def extremes(
    recording: Recording,
    read: Callable[[Sequence[int], int, int], np.ndarray],
    picks: Sequence[int],
    seconds: tuple[float, float] = (0, math.inf),
) -> dict[int, Extremes]:
    """Of the finite values of each of these channels, or zeros if it has none."""
    found = dict.fromkeys(picks, Extremes(math.inf, -math.inf, True))
    for group in filter(None, ([i for i in own if i in found] for own in recording.groups())):
        channel = recording.channels[group[0]]
        first, last = (round(min(at * channel.sfreq, channel.n_samples)) for at in seconds)
        for start, stop in batches(first, last, len(group)):
            for pick, row in zip(group, read(group, start, stop), strict=True):
                known, (low, high, are_whole) = row[np.isfinite(row)], found[pick]
                are_whole = are_whole and np.array_equal(known, known.round())
                found[pick] = Extremes(known.min(initial=low), known.max(initial=high), are_whole)
    return {i: own if own.low <= own.high else Extremes(0, 0, True) for i, own in found.items()}


def require_one_rate(recording: Recording) -> None:
    if len({channel.sfreq for channel in recording.channels}) > 1:
        raise InputError("The channels have different rates. Save as .edf, .bdf or .hea.")


def require_continuous(recording: Recording) -> None:
    if recording.layout and len(recording.layout) == 3:
        raise InputError("Epochs cannot be saved in this format. Save as .fif, .set or .npz.")


def require_one_matrix(recording: Recording) -> None:
    require_continuous(recording)
    require_one_rate(recording)


@dataclass
class Patcher:
    """Puts the fills among samples as they are stored, so that no observed one is converted."""

    repaired: Repaired
    gains: np.ndarray
    offset: float = 0.0
    blank: bool = True  # gaps that were left become NaN, where the type has one
    clipped: set[int] = field(default_factory=set)

    def patch(self, stored: np.ndarray, start: int, picks: Sequence[int] = ()) -> np.ndarray:
        """Changes (channel, time) in place. Its rows are the channels `picks`, or else all."""
        stop, is_float = start + stored.shape[1], stored.dtype.kind == "f"
        picks = picks or range(len(stored))
        rows = dict(zip(picks, zip(stored, self.gains, strict=True), strict=True))
        some = [pick for pick in rows if len(spans.within(self.repaired.filled[pick], start, stop))]
        for pick, values in zip(
            some, self.repaired.source.read(some, start, stop) if some else (), strict=True
        ):
            filled, (row, gain) = spans.to_mask(self.repaired.filled[pick], start, stop), rows[pick]
            wanted = (values[filled] - self.offset) / gain
            if not is_float:
                limits = np.iinfo(stored.dtype)
                if wanted.min() < limits.min - 0.5 or wanted.max() > limits.max + 0.5:
                    self.clipped.add(pick)
                wanted = wanted.round().clip(limits.min, limits.max)
            row[filled] = wanted
        for pick, (row, _) in rows.items() if self.blank and is_float else ():
            row[self.repaired.lost(pick, start, stop)] = np.nan
        return stored

    def copy(self, source: BinarySource, path: Path, matrix: Matrix, head: bytes = b"") -> None:
        with path.open("wb") as file:
            file.write(head)
            for start, stop in stretches(self.repaired.original):
                stored = source.stored(start, stop).astype(matrix.dtype)
                matrix.write(file, start, self.patch(self.with_room(stored), start))

    def with_room(self, stored: np.ndarray) -> np.ndarray:
        """A copy with a row of zeros for each channel that was added."""
        return np.pad(stored, ((0, len(self.gains) - len(stored)), (0, 0)))


def clipping_notes(recording: Recording, picks: set[int]) -> list[str]:
    names = listing(recording.channels[pick].name for pick in sorted(picks))
    note = (
        f"The fill of {names} goes beyond the range that the file can store, and is clipped there. "
        "A wider range would change the observed samples."
    )
    return [note] if picks else []


class Rounding:
    """The largest error of a conversion, in standard deviations of its channel."""

    def __init__(self, channels: int) -> None:
        self._worst, self._squares, self._counts = np.zeros((3, channels))

    def add(self, picks: Sequence[int], exact: np.ndarray, stored: np.ndarray) -> None:
        for pick, wanted, kept in zip(picks, exact, stored, strict=True):
            if (known := np.isfinite(wanted)).any():
                self._worst[pick] = max(
                    self._worst[pick], np.abs(kept[known] - wanted[known]).max()
                )
                self._squares[pick] += wanted[known].var() * known.sum()
                self._counts[pick] += known.sum()

    def note(self, storage: str) -> str:
        varying = self._squares > 0
        spreads = np.sqrt(self._squares[varying] / self._counts[varying])
        worst = np.max(self._worst[varying] / spreads, initial=0)
        return f"{storage}: samples are rounded by up to {worst:.2g} standard deviations."


def trigger_codes(repaired: Repaired) -> dict[int, np.ndarray]:
    """The distinct values of each trigger channel that holds whole numbers, at one rate."""
    channels = repaired.original.channels
    codes = {pick: np.zeros(0) for pick, each in enumerate(channels) if each.kind == "stim"}
    for start, stop in batches(0, channels[0].n_samples, len(channels)):
        picks = list(codes)
        rows = repaired.source.read(picks, start, stop) if picks else ()
        for pick, row in zip(picks, rows, strict=True):
            codes[pick] = np.union1d(codes[pick], row[np.isfinite(row)])
            if (codes[pick] % 1).any():
                del codes[pick]
    return codes


def as_float32(
    repaired: Repaired, gains: np.ndarray, rounding: Rounding
) -> Iterator[tuple[int, np.ndarray]]:
    """The start and the samples of each stretch, with NaN where a gap was left."""
    everything = range(len(gains))
    for start, stop in stretches(repaired.original):
        exact = repaired.blanked(everything, start, stop) / gains[:, None]
        rounding.add(everything, exact, exact.astype(np.float32))
        yield start, exact.astype(np.float32)
