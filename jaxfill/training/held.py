"""Windows in memory, ready for a model, so that a batch is one gather.

Each used channel of a window is a row of one array. It is scaled, and its gaps are found, once.
"""

import threading
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxfill.core.corpus import label_row
from jaxfill.models.batch import Batch
from jaxfill.training.order import Draws, Indices
from jaxfill.training.selection import Selection

SAMPLE_BYTES = 5  # a float32, and whether it is missing


class Held:
    """Has room for these windows of a split. The system gives it memory only as they are read."""

    def __init__(self, selection: Selection, split: str, windows: Indices) -> None:
        self._selection, self._split = selection, split
        layout = selection.layout
        self._windows = np.unique(windows)
        self._owners = selection.owners(split, self._windows)
        self._is_asked = np.zeros(len(self._windows), bool)
        self._rows = [selection.rows.get(name, []) for name in layout.names]
        self._scales = [np.array(who.scales, np.float32)[:, None] for who in layout.participants]
        self._counts = np.array(layout.counts)
        self._positions = np.zeros((len(self._counts), self._counts.max(), 3), np.float32)
        for places, who in zip(self._positions, layout.participants, strict=True):
            places[: len(who.ch_names)] = np.nan_to_num(who.coordinates)
        # Row 0 is the padding of those who have fewer channels than the most.
        self._edges = np.cumsum(np.r_[1, np.array(list(map(len, self._rows)))[self._owners]])
        shape = (self._edges[-1], selection.corpus.layout.window)
        self._signal, self._missing = np.empty(shape, np.float32), np.empty(shape, bool)
        self._signal[0], self._missing[0] = 0, True
        self._labels = np.empty((len(self._windows), len(selection.classes)), np.int8)

    def ask(self, windows: Indices) -> list[Indices]:
        """Those that were not asked for before, by shard. Each part is then to be `read`."""
        slots = np.unique(np.searchsorted(self._windows, windows))
        slots = slots[~self._is_asked[slots]]
        self._is_asked[slots] = True
        new = self._windows[slots]
        shards = self._selection.corpus.shard_of(self._split, new)
        return np.split(new, np.flatnonzero(np.diff(shards)) + 1) if len(new) else []

    def read(self, windows: Indices, closed: threading.Event) -> None:
        """Threads may read different windows at once."""
        stored = self._selection.corpus.read(self._split, windows.tolist())
        for slot, window in zip(np.searchsorted(self._windows, windows), stored, strict=True):
            if closed.is_set():
                return
            owner, place = self._owners[slot], slice(*self._edges[slot : slot + 2])
            rows, signal, missing = self._rows[owner], self._signal[place], self._missing[place]
            np.divide(window.signal[rows], self._scales[owner], out=signal)
            np.invert(np.isfinite(signal), out=missing)
            missing[~window.good[rows]] = True
            if missing.any():
                signal[missing] = 0
            if self._selection.classes:
                self._labels[slot] = label_row(self._selection.classes, window.labels)

    def batch(self, draws: Draws) -> Batch:
        slots = np.searchsorted(self._windows, draws.window)
        owners, channels = self._owners[slots], np.arange(self._counts.max())
        rows = (self._edges[slots] + draws.channel)[:, None] + channels
        rows[channels >= self._counts[owners, None]] = 0
        signal, missing = (
            sliding_window_view(each, self._selection.layout.window, 1)[rows, draws.start[:, None]]
            for each in (self._signal, self._missing)
        )
        if draws.flipped.any():
            signal *= np.where(draws.flipped, -1, 1).astype(np.float32)[:, None, None]
        labels = self._labels[slots] if self._selection.classes else None
        arrays: Any = (signal, missing, owners.astype(np.int32), self._positions[owners], labels)
        return Batch(*arrays)
