"""The fills of a repair. They spill to a temporary file, so that memory stays flat."""

import bisect
import contextlib
import tempfile
import threading
import weakref
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxfill.core import spans
from jaxfill.core.recording import Source
from jaxfill.core.spans import Spans
from jaxfill.io import atomic

_TYPES = {"place": np.dtype(np.int32), "value": np.dtype(float), "std": np.dtype(float)}
_BYTES_IN_MEMORY = 1 << 24


class _Piece(NamedTuple):
    """One channel's fills in one chunk."""

    start: int
    stop: int
    size: int  # how many samples were filled
    offsets: dict[str, int]  # in the file: `value`, `place` unless all are filled, a varying `std`
    steady_std: float  # a std that does not vary, as for a dead channel; NaN if there is none


class FillStore:
    def __init__(self) -> None:
        self._pieces: dict[int, list[_Piece]] = defaultdict(list)
        self._withdrawn: dict[int, Spans] = defaultdict(spans.as_spans)
        self._open()

    def _open(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def add(self, pick: int, start: int, values: np.ndarray, std: np.ndarray | None) -> None:
        """Keeps the finite `values` of one channel. Calls come in the order of time."""
        known = np.isfinite(values)
        steady_std = np.nan if std is None else float(std[0])
        columns = {"value": values}
        if std is not None and np.any(std != steady_std):
            columns["std"] = std
        if not known.all():
            places = np.flatnonzero(known)
            columns = {name: column[places] for name, column in columns.items()} | {"place": places}
        offsets = {
            name: self._append(np.ascontiguousarray(column, _TYPES[name]).data)
            for name, column in columns.items()
        }
        self._pieces[pick].append(
            _Piece(start, start + len(values), len(columns["value"]), offsets, steady_std)
        )

    def withdraw(self, pick: int, where: Spans) -> None:
        """These samples no longer have a fill."""
        self._withdrawn[pick] = spans.union(self._withdrawn[pick], where)

    def covers(self, pick: int, start: int, stop: int) -> bool:
        """Whether each of these samples has a fill, as in a dead channel."""
        if pick in self._withdrawn:
            return False
        whole = [p for p in self._overlapping(pick, start, stop) if "place" not in p.offsets]
        return sum(min(p.stop, stop) - max(p.start, start) for p in whole) == stop - start

    def paste(self, field: str, pick: int, start: int, into: np.ndarray) -> None:
        """Writes the `value` or `std` of each fill over the samples that begin at `start`."""
        before = into.copy() if pick in self._withdrawn else None
        for piece in self._overlapping(pick, start, start + len(into)):
            shift = piece.start - start
            low, high = max(-shift, 0), min(len(into) - shift, piece.stop - piece.start)
            where: slice | np.ndarray = slice(low + shift, high + shift)
            if "place" in piece.offsets:
                places = self._column(piece, "place", 0, piece.size).astype(np.int64)
                low, high = np.searchsorted(places, [low, high]).tolist()
                where = places[low:high] + shift
            is_stored = field in piece.offsets
            into[where] = self._column(piece, field, low, high) if is_stored else piece.steady_std
        if before is not None:
            withdrawn = spans.to_mask(self._withdrawn[pick], start, start + len(into))
            np.copyto(into, before, where=withdrawn)

    def _append(self, data: bytes | memoryview) -> int:
        """Returns the offset."""
        try:
            offset = self._file.seek(0, 2)
            self._file.write(data)
            self._file.flush()  # or a full disk would show only when the fills are read
        except OSError as error:
            with contextlib.suppress(OSError):
                self._file.close()
            raise atomic.temporary_folder_is_full(error.strerror or str(error)) from error
        return offset

    def _overlapping(self, pick: int, start: int, stop: int) -> list[_Piece]:
        pieces = self._pieces.get(pick, [])
        first = bisect.bisect_right(pieces, start, key=lambda piece: piece.stop)
        return pieces[first : bisect.bisect_left(pieces, stop, key=lambda piece: piece.start)]

    def _column(self, piece: _Piece, name: str, low: int, high: int) -> np.ndarray:
        dtype = _TYPES[name]
        with self._lock:
            self._file.seek(piece.offsets[name] + low * dtype.itemsize)
            return np.frombuffer(self._file.read((high - low) * dtype.itemsize), dtype)

    # Worker processes hand their results back by pickling them.
    def __getstate__(self) -> tuple[Any, Any, bytes]:
        with self._lock:
            self._file.seek(0)
            return self._pieces, self._withdrawn, self._file.read()

    def __setstate__(self, state: tuple[Any, Any, bytes]) -> None:
        self._open()
        self._pieces, self._withdrawn, stored = state
        self._append(stored)


@dataclass(frozen=True)
class PatchedSource:
    """A source with the fills in place, and NaN over the `blanked` spans."""

    original: Source
    store: FillStore
    blanked: Mapping[int, Spans]

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        if all(self.store.covers(pick, start, stop) for pick in picks):
            signal = np.empty((len(picks), stop - start))
        else:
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
