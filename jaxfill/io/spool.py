"""Rows that wait in a temporary file, and are read as samples with room for the lost ones."""

import os
import tempfile
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Num

from jaxfill.io import guards
from jaxfill.io.binary import BinarySource, Matrix


class Spool:
    """The file goes when this does."""

    def __init__(self, dtype: np.dtype[Any], width: int) -> None:
        handle, name = tempfile.mkstemp(prefix="jaxfill-")
        os.close(handle)
        self.dtype, self.width, self.length, self._path = dtype, width, 0, Path(name)
        weakref.finalize(self, self._path.unlink, missing_ok=True)

    def append(self, rows: Num[np.ndarray, "row column"]) -> None:
        with self._path.open("ab") as file:
            file.write(rows.tobytes())
        self.length += len(rows)

    def read(
        self, columns: Sequence[int], start: int, stop: int
    ) -> Float[np.ndarray, "column row"]:
        matrix = Matrix(self.dtype, self.width, self.length)
        source = BinarySource(self._path, matrix, np.ones(self.width), guards.Stamps({}))
        return source.read(columns, start, stop)


@dataclass(frozen=True)
class Signal:
    column: int
    gain: float
    is_marker: bool = False
    rests_at_zero: bool = False

    def lost_marker(self, before: float, after: float) -> float:
        """The code that adds no event between two rows. A level that is held goes on."""
        if np.isnan(before) or np.isnan(after):
            return np.nan
        return 0.0 if self.rests_at_zero else min(before, after, key=abs)


@dataclass(frozen=True)
class Runs:
    """Stretches in which each row is the sample after the row before, in the order of time."""

    rows: np.ndarray  # the first of each
    samples: np.ndarray  # the first of each
    lengths: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, samples: np.ndarray) -> "Runs":
        firsts = np.flatnonzero(np.r_[True, (np.diff(rows) != 1) | (np.diff(samples) != 1)])
        return cls(rows[firsts], samples[firsts], np.diff(np.r_[firsts, len(rows)]))


@dataclass(frozen=True)
class SpooledSource:
    spool: Spool
    signals: list[Signal]
    runs: Runs

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        signals, runs = [self.signals[pick] for pick in picks], self.runs
        columns, samples = [signal.column for signal in signals], np.arange(start, stop)
        run = np.searchsorted(runs.samples, samples, side="right") - 1
        is_lost = samples - runs.samples[run] >= runs.lengths[run]
        values = np.full((len(picks), stop - start), np.nan)
        rows = samples + (runs.rows - runs.samples)[run]
        if len(kept := rows[~is_lost]):
            stored = self.spool.read(columns, kept.min(), kept.max() + 1)
            stored.take(rows - kept.min(), axis=1, out=values, mode="clip")
            values[:, is_lost] = np.nan
        gaps, places = np.unique(run[is_lost], return_inverse=True)
        for row, signal in zip(values, signals, strict=True):
            if signal.is_marker:
                row[is_lost] = np.array([self._marker(signal, gap) for gap in gaps])[places]
            row *= signal.gain
        return values

    def _marker(self, signal: Signal, run: int) -> float:
        ends = self.runs.rows[run] + self.runs.lengths[run] - 1, self.runs.rows[run + 1]
        return signal.lost_marker(
            *(self.spool.read([signal.column], r, r + 1).item() for r in ends)
        )
