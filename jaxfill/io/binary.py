"""Samples that lie in a file as one plain matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from jaxtyping import Float

from jaxfill.core.recording import batches
from jaxfill.io.guards import Stamps


@dataclass(frozen=True)
class Matrix:
    dtype: np.dtype[Any]
    channels: int
    length: int
    by_channel: bool = False  # each channel's samples lie together; else each instant's do
    offset: int = 0  # bytes

    def read(self, file: BinaryIO, start: int, stop: int) -> np.ndarray:
        """(channel, time), as stored."""
        stored = np.empty(
            (self.channels, stop - start) if self.by_channel else (stop - start, self.channels),
            self.dtype,
        )
        for piece, place in self._pieces(stored, start):
            file.seek(place)
            file.readinto(piece.view(np.uint8))  # type: ignore[attr-defined]
        return stored if self.by_channel else stored.T

    def write(self, file: BinaryIO, start: int, values: np.ndarray) -> None:
        stored = np.ascontiguousarray(values if self.by_channel else values.T, self.dtype)
        for piece, place in self._pieces(stored, start):
            file.seek(place)
            file.write(piece.tobytes())

    def _pieces(self, stored: np.ndarray, start: int) -> list[tuple[np.ndarray, int]]:
        size = self.dtype.itemsize
        if not self.by_channel:
            return [(stored.reshape(-1), self.offset + size * start * self.channels)]
        return [
            (row, self.offset + size * (i * self.length + start)) for i, row in enumerate(stored)
        ]


@dataclass(frozen=True)
class BinarySource:
    path: Path
    matrix: Matrix
    gains: Float[np.ndarray, " channel"]
    stamps: Stamps

    def stored(self, start: int, stop: int) -> np.ndarray:
        self.stamps.check()
        with self.path.open("rb") as file:
            return self.matrix.read(file, start, stop)

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        values = np.empty((len(picks), stop - start))
        for low, high in batches(start, stop, self.matrix.channels):
            values[:, low - start : high - start] = self.stored(low, high)[list(picks)]
        return values * self.gains[list(picks), None]
