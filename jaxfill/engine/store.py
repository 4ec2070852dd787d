"""The fills of a repair. They spill to a temporary file, so that memory stays flat."""

import bisect
import tempfile
import threading
import weakref
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfill import spans
from jaxfill.recording import Source
from jaxfill.spans import Spans

_ENTRY = np.dtype([("place", np.int32), ("value", np.float64), ("std", np.float64)])
_BYTES_IN_MEMORY = 1 << 26


class FillStore:
    def __init__(self) -> None:
        self._pieces: dict[int, list[tuple[int, int, int, int]]] = defaultdict(list)
        self._open()

    def _open(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def add(self, pick: int, start: int, values: np.ndarray, std: np.ndarray | None) -> None:
        """Keeps the finite `values` of one channel. Calls come in the order of time."""
        places = np.flatnonzero(np.isfinite(values))
        entries = np.zeros(len(places), _ENTRY)
        entries["place"], entries["value"] = places, values[places]
        entries["std"] = np.nan if std is None else std[places]
        self._pieces[pick].append(
            (start, start + len(values), self._file.seek(0, 2), entries.nbytes)
        )
        self._file.write(entries.tobytes())

    def paste(self, field: str, pick: int, start: int, into: np.ndarray) -> None:
        """Writes the `value` or `std` of each fill over the samples that begin at `start`."""
        pieces = self._pieces.get(pick, [])
        first = bisect.bisect_right(pieces, start, key=lambda piece: piece[1])
        last = bisect.bisect_left(pieces, start + len(into), key=lambda piece: piece[0])
        for origin, _, offset, size in pieces[first:last]:
            with self._lock:
                self._file.seek(offset)
                entries = np.frombuffer(self._file.read(size), _ENTRY)
            places = entries["place"].astype(np.int64) + (origin - start)
            inside = slice(*np.searchsorted(places, [0, len(into)]))
            into[places[inside]] = entries[field][inside]

    # Worker processes hand their results back by pickling them.
    def __getstate__(self) -> tuple[Any, bytes]:
        with self._lock:
            self._file.seek(0)
            return self._pieces, self._file.read()

    def __setstate__(self, state: tuple[Any, bytes]) -> None:
        self._open()
        self._pieces = state[0]
        self._file.write(state[1])


@dataclass(frozen=True)
class PatchedSource:
    """A source with the fills in place, and NaN over the `blanked` spans."""

    original: Source
    store: FillStore
    blanked: Mapping[int, Spans]

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        signal = self.original.read(picks, start, stop)
        for row, pick in zip(signal, picks, strict=True):
            if pick in self.blanked:
                row[spans.to_mask(self.blanked[pick], start, stop)] = np.nan
            self.store.paste("value", pick, start, row)
        return signal


@dataclass(frozen=True)
class StdSource:
    """A channel's error bars: 0 where observed, and NaN where a gap was `left`."""

    store: FillStore
    left: Sequence[Spans]

    def __call__(self, pick: int, start: int, stop: int) -> np.ndarray:
        std = np.where(spans.to_mask(self.left[pick], start, stop), np.nan, 0.0)
        self.store.paste("std", pick, start, std)
        return std
