"""What `repair` returns."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxfill import io, spans
from jaxfill.engine.ledger import Account
from jaxfill.engine.store import FillStore, PatchedSource
from jaxfill.io import mne_objects
from jaxfill.labels import REPAIRED_KINDS
from jaxfill.recording import Recording, Repaired, restore_shape


class Result:
    """A repaired recording, with error bars and an account of what was done.

    The arrays are built when they are first read, so a long file can be saved without ever being
    in memory. Results come from `jaxfill.repair`; the constructor is not public.

    Attributes:
        summary: Per channel, what was found, filled or left, by which method and how well.
    """

    def __init__(
        self,
        original: Recording,
        store: FillStore,
        accounts: Sequence[Account],
        summary: dict[str, Any],
        has_std: bool,
        history: Sequence[Path],
    ) -> None:
        self.summary = summary
        self._store, self._has_std, self._history = store, has_std, history
        filled, left = [a.filled for a in accounts], [a.unfilled for a in accounts]
        self._repaired = Repaired(original, PatchedSource(original.source, store, {}), filled, left)
        self._blanked = {
            pick: left[pick]
            for pick, channel in enumerate(original.channels)
            if channel.kind in REPAIRED_KINDS and len(left[pick])
        }

    @cached_property
    def data(self) -> np.ndarray:
        """The repaired samples, in the input's shape and float dtype. NaN where a gap was left."""
        return self._as_input(self._whole.get_data())

    @cached_property
    def std(self) -> np.ndarray | None:
        """The standard deviation of each sample's error: 0 where observed, NaN where left.

        None for a method without error bars.
        """
        if not self._has_std:
            return None
        std = np.where(self._mask(self._repaired.left), np.nan, 0.0)
        for pick, row in enumerate(std):
            self._store.paste("std", pick, 0, row)
        return self._as_input(std)

    @cached_property
    def filled(self) -> np.ndarray:
        """True where a sample is an estimate."""
        return restore_shape(self._mask(self._repaired.filled), self._whole.shape)

    def get_channel(self, name: str) -> np.ndarray:
        """One repaired channel at its own rate, for recordings whose rates differ."""
        return self._whole.get_channel(name)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> list[str]:
        """Writes the recording, whole or not at all, in the format that the extension names.

        Returns:
            Notes on whatever the format could not hold exactly.
        """
        return io.write(Path(path).expanduser(), self._repaired, overwrite, self._history)

    def to_mne(self) -> mne_objects.Instance:
        """An MNE `Raw` or `Epochs`. Repaired channels leave `bads`; gaps left keep their values."""
        return mne_objects.to_mne(self._repaired)

    def __repr__(self) -> str:
        channels = self.summary["channels"]
        filled, left = (
            sum(c[key] > 0 for c in channels) for key in ("filled_seconds", "left_seconds")
        )
        return f"<Result: {len(channels)} channels, {filled} with fills, {left} with gaps left>"

    @property
    def _whole(self) -> Recording:
        original = self._repaired.original
        return replace(original, source=PatchedSource(original.source, self._store, self._blanked))

    def _mask(self, by_channel: Sequence[spans.Spans]) -> np.ndarray:
        length = round(self._whole.duration * self._whole.sfreq)
        return np.array([spans.to_mask(rows, 0, length) for rows in by_channel])

    def _as_input(self, array: np.ndarray) -> np.ndarray:
        return restore_shape(array.astype(self._whole.dtype, copy=False), self._whole.shape)
