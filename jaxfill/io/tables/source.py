"""The samples of a table: its rows in the order of time, with room for those that were lost."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxfill.io import guards
from jaxfill.io.binary import BinarySource
from jaxfill.io.tables.columns import Columns
from jaxfill.io.tables.layout import Layout


@dataclass(frozen=True)
class Signal:
    column: int
    gain: float
    is_marker: bool  # by its title
    rests_at_zero: bool


@dataclass(frozen=True)
class ClockStep:
    """How a column of times or counts goes on, for the rows that are inserted."""

    size: int  # rows that share a value
    step: float  # from one value to the next
    low: float = 0.0
    cycle: float = np.inf


@dataclass(frozen=True)
class Runs:
    """Stretches in which each row is the sample after the row before, in the order of time."""

    rows: np.ndarray  # the first of each
    samples: np.ndarray  # the first of each
    lengths: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, lost: np.ndarray) -> "Runs":
        firsts = np.flatnonzero(np.r_[True, (np.diff(rows) != 1) | (lost > 0)])
        samples = firsts + np.r_[0, np.cumsum(lost)][firsts]
        return cls(rows[firsts], samples, np.diff(np.r_[firsts, len(rows)]))

    def rows_at(self, samples: np.ndarray) -> np.ndarray:
        """For each sample its row, or -1 if that was lost."""
        run = np.searchsorted(self.samples, samples, side="right") - 1
        within = samples - self.samples[run]
        return np.where(within < self.lengths[run], self.rows[run] + within, -1)


@dataclass(frozen=True)
class TableSource:
    path: Path
    layout: Layout
    columns: Columns
    signals: list[Signal]
    clock_steps: dict[int, ClockStep]  # by column
    rows: BinarySource
    runs: Runs
    event_rows: frozenset[int]  # they hold no sample; any other row that holds none is a copy
    stamps: guards.Stamps

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        signals = [self.signals[pick] for pick in picks]
        rows = self.runs.rows_at(np.arange(start, stop))
        values, kept = np.full((len(picks), stop - start), np.nan), rows[rows >= 0]
        if len(kept):
            stored = self.rows.read([s.column for s in signals], kept.min(), kept.max() + 1)
            values[:, rows >= 0] = stored[:, kept - kept.min()]
        lost = np.flatnonzero(rows < 0)
        for row, signal in zip(values, signals, strict=True):
            if signal.is_marker and len(lost):
                row[lost] = self._markers(signal, start + lost)
            row *= signal.gain
        return values

    def _markers(self, signal: Signal, samples: np.ndarray) -> np.ndarray:
        runs, places = np.unique(np.searchsorted(self.runs.samples, samples), return_inverse=True)
        lasts = self.runs.rows[runs - 1] + self.runs.lengths[runs - 1] - 1
        ends = [
            [self.rows.stored(row, row + 1)[signal.column, 0] for row in pair]
            for pair in zip(lasts, self.runs.rows[runs], strict=True)
        ]
        return np.array([lost_marker(signal, *pair) for pair in ends])[places]


def lost_marker(signal: Signal, before: float, after: float) -> float:
    """The code that adds no event between two rows. A level that is held goes on."""
    if np.isnan(before) or np.isnan(after):
        return np.nan
    return 0.0 if signal.rests_at_zero else min(before, after, key=abs)
