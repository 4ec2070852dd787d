"""What `repair` returns."""

import html
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxfill import io
from jaxfill.core import paths, spans, threads
from jaxfill.core.labels import REPAIRED_KINDS
from jaxfill.core.recording import Recording, Repaired, restore_shape
from jaxfill.engine import beats
from jaxfill.engine.outcome import Outcome
from jaxfill.engine.store import FillStore, PatchedSource, StdSource
from jaxfill.io import atomic, side_files
from jaxfill.io import beats as beat_files
from jaxfill.io.frames import FrameSource
from jaxfill.io.mne import objects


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
        outcomes: Sequence[Outcome],
        summary: dict[str, Any],
        has_std: bool,
        history: Sequence[Path],
        n_jobs: int | None,
        observed: beats.ObservedBeats,
        draw: Callable[[int], list["Result"]],
    ) -> None:
        self.summary = summary
        self._outcomes, self._observed, self._draw = outcomes, observed, draw
        self._store, self._history, self._n_jobs = store, history, n_jobs
        # A report under the name of an output that was saved belongs to that output.
        self._outputs: list[Path] = []
        self._reports: list[Path] = []
        filled, left = [o.filled for o in outcomes], [o.unfilled for o in outcomes]
        std = StdSource(store, left) if has_std else None
        self._repaired = Repaired(
            original, PatchedSource(original.source, store, {}), filled, left, std
        )
        self._blanked = {
            pick: left[pick]
            for pick, channel in enumerate(original.channels)
            if channel.kind in REPAIRED_KINDS and len(left[pick])
        }

    @cached_property
    def data(self) -> Any:
        """The repaired samples, in the input's shape and float dtype. NaN where a gap was left.

        For a DataFrame or a Series, this, `std` and `filled` have its type, index and titles.
        Channels that were added come last.
        """
        if source := self._frame:
            kinds = [channel.kind for channel in self._whole.channels]
            picks = [pick for pick, kind in enumerate(kinds) if kind in REPAIRED_KINDS]
            return source.with_samples(self._whole.get_data(), picks)
        return self._as_input(self._whole.get_data())

    @cached_property
    def std(self) -> Any:
        """The standard deviation of each sample's error: 0 where observed, NaN where left.

        None for a method without error bars.
        """
        if not (read := self._repaired.std):
            return None
        length = round(self._whole.duration * self._whole.sfreq)
        return self._as_input(
            np.array([read(pick, 0, length) for pick in range(len(self._whole.channels))])
        )

    @cached_property
    def filled(self) -> Any:
        """True where a sample is an estimate."""
        return self._as_input(self._mask(self._repaired.filled))

    @cached_property
    def beats(self) -> Any:
        """A DataFrame of every heartbeat, observed or restored, in each heart signal.

        The columns are `channel`, `time` in seconds, `restored`, and `confidence`: the chance that
        a real beat lies within 50 ms. The first use reads the whole recording.
        """
        return beats.table(self._repaired.original, self._observed, self._outcomes)

    def draws(self, n: int) -> list["Result"]:
        """Independent plausible repairs, each with its own beats, for multiple imputation.

        Nothing is detected or fitted again.

        Raises:
            InputError: If the method cannot draw.
        """
        return self._draw(n)

    def save_beats(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes `beats` as a `.tsv` or `.csv` table, or as WFDB annotations such as `.qrs`."""
        original = self._repaired.original
        inputs = [*original.files, *self._history, *self._outputs]
        beat_files.check_output(path := paths.local(path), original, inputs, overwrite)
        with atomic.appearing_together(path, inputs, overwrite) as scratch:
            scratch.write_bytes(beat_files.encoded(path, self.beats, original))

    def get_channel(self, name: str) -> np.ndarray:
        """One repaired channel at its own rate, for recordings whose rates differ."""
        return self._whole.get_channel(name)

    def save(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, masks: bool = False
    ) -> list[str]:
        """Writes the recording, whole or not at all, in the format that the extension names.

        Args:
            path: The file, or the header of a format with several files.
            overwrite: Replace an output that exists. An input is never replaced.
            masks: Also write `NAME_masks.npz`, with `filled`, `missing` and `std`.

        Returns:
            Notes on whatever the format could not hold exactly.
        """
        path = paths.local(path)
        with threads.limited(self._n_jobs):
            notes = io.write(
                path, self._repaired, overwrite, self._history, masks, kept=self._reports
            )
        self._outputs.append(path.absolute())
        return notes

    def report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes one HTML page, which works offline, on what was done and how far to trust it."""
        from jaxfill.report import page

        path, inputs = paths.local(path), [*self._repaired.original.files, *self._history]
        page.check_output(path, inputs, overwrite)
        text = page.render(self._repaired, self.summary)
        for output in self._outputs:
            text = side_files.signed(text, path, output)
        with atomic.appearing_together(path, inputs, overwrite) as scratch:
            scratch.write_bytes(text.encode(errors="replace"))
        self._reports.append(path.absolute())

    def to_mne(self, *, marks: bool = True) -> objects.Instance:
        """An MNE `Raw` or `Epochs`. Repaired channels leave `bads`; gaps left keep their values.

        Args:
            marks: Annotate what was filled and what was left.
        """
        return objects.to_mne(self._repaired, marks=marks)

    def __repr__(self) -> str:
        channels = self.summary["channels"]
        filled, left = (
            sum(c[key] > 0 for c in channels) for key in ("filled_seconds", "left_seconds")
        )
        return f"<Result: {len(channels)} channels, {filled} with fills, {left} with gaps left>"

    def _repr_html_(self) -> str:
        from jaxfill.report import table

        return f"<pre>{html.escape(table.render(self.summary))}</pre>"

    @property
    def _whole(self) -> Recording:
        original = self._repaired.original
        return replace(original, source=PatchedSource(original.source, self._store, self._blanked))

    @cached_property
    def _frame(self) -> FrameSource | None:
        original = self._repaired.original
        return (
            original.stored.widened(original) if isinstance(original.stored, FrameSource) else None
        )

    def _mask(self, by_channel: Sequence[spans.Spans]) -> np.ndarray:
        length = round(self._whole.duration * self._whole.sfreq)
        return np.array([spans.to_mask(rows, 0, length) for rows in by_channel])

    def _as_input(self, array: np.ndarray) -> Any:
        if source := self._frame:
            return source.alike(array)
        dtype = bool if array.dtype == bool else self._whole.dtype
        return restore_shape(array.astype(dtype, copy=False), self._whole.shape)


def repaired_of(result: Result) -> Repaired:
    """For the command and for studies, which write an output and its side files in one step."""
    return result._repaired
