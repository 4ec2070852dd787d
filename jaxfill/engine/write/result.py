"""What `repair` returns."""

import html
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import mne
import numpy as np

from jaxfill import io
from jaxfill.core import paths, spans, threads
from jaxfill.core.errors import InputError
from jaxfill.core.recording import Recording, Repaired, restore_shape
from jaxfill.engine.fill.account import Account
from jaxfill.engine.fill.store import FillStore, PatchedSource, StdSource
from jaxfill.engine.write import beats, gaps
from jaxfill.engine.write.trials import Shares, Trials
from jaxfill.io import atomic, formats, side_files
from jaxfill.io import beats as beat_files
from jaxfill.io.frames import FrameSource
from jaxfill.io.mne import evoked, objects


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
        n_jobs: int | None,
        observed: beats.ObservedBeats,
        by_trial: Trials,
        draw: Callable[[int], list["Result"]],
    ) -> None:
        self.summary, self._by_trial = summary, by_trial
        self._accounts, self._observed, self._draw = accounts, observed, draw
        self._store, self._history, self._n_jobs = store, history, n_jobs
        # A report under the name of an output that was saved belongs to that output.
        self._outputs: list[Path] = []
        self._reports: list[Path] = []
        self._parts: list[Path] = []  # the other files of those outputs
        filled, left = [o.filled for o in accounts], [o.unfilled for o in accounts]
        unknown = [spans.union(o.unfilled, o.earlier) for o in accounts]
        std = StdSource(store, unknown) if has_std else None
        self._repaired = Repaired(
            original,
            PatchedSource(original.source, store, {}),
            filled,
            left,
            std,
            by_trial.of_epochs(),
        )
        self._blanked = {
            pick: left[pick]
            for pick, channel in enumerate(original.channels)
            if channel.may_change and len(left[pick])
        }

    @cached_property
    def data(self) -> Any:
        """The repaired samples, in the input's shape and float dtype. NaN where a gap was left.

        For a DataFrame or a Series, this, `std` and `filled` have its type, index and titles.
        Channels that were added come last.
        """
        if source := self._frame:
            picks = [
                pick for pick, channel in enumerate(self._whole.channels) if channel.may_change
            ]
            return source.with_samples(self._whole.get_data(), picks)
        return self._as_input(self._whole.get_data())

    @cached_property
    def std(self) -> Any:
        """The standard deviation of each sample's error: 0 where observed, NaN where left.

        It is NaN also where an earlier repair filled, and None for a method without error bars.
        """
        if not (read := self._repaired.std):
            return None
        length = round(self._whole.duration * self._whole.sfreq)
        return self._as_input(
            np.array([read(pick, 0, length) for pick in range(len(self._whole.channels))])
        )

    @cached_property
    def filled(self) -> Any:
        """True where a sample is an estimate, of this repair or of an earlier one."""
        return self._as_input(self._mask([account.estimated for account in self._accounts]))

    @cached_property
    def beats(self) -> Any:
        """A DataFrame of every heartbeat, observed or restored, in each heart signal.

        The columns are `channel`, `time` in seconds, `restored`, `confidence`: the chance that a
        real beat lies within 50 ms, and `ectopic`: it has another shape, or comes early.
        """
        return self._labelled_beats.drop(columns="code")

    @cached_property
    def intervals(self) -> Any:
        """A DataFrame with a row for each two beats in turn.

        The columns are `channel`, the later beat's `time`, `seconds`; `normal`: neither beat is
        ectopic, and no gap that was left or stretch without beats lies between them; and
        `restored`: either beat lies in a fill.
        """
        original = self._repaired.original
        return beats.intervals(original, self._observed, self._accounts, self.beats)

    @cached_property
    def gaps(self) -> Any:
        """A DataFrame with a row for each gap, in the order of time.

        The columns are `channel`, `onset`, `duration`, `cause`; `outcome`, which is "filled" or
        "left"; `trust`, from 0 to 1; `verdict`, which is "good", "fair", "poor", "unknown" or
        "missing"; the `reason` for leaving it; and for epochs, its `epoch`. The trust is the
        estimated share of the variance that the fill restores, or where it has beats, the
        confidence of the least sure.
        """
        return gaps.table(self._repaired.original, self._accounts)

    @property
    def rank(self) -> dict[str, int]:
        """The dimensions of the neural channels, by MNE-Python's type, for ICA and covariances.

        A channel that is mostly filled adds none. A later average reference takes one away.
        """
        original = self._repaired.original
        return {objects.type_of(original, kind): n for kind, n in self.summary["rank"].items()}

    def trials(self, epochs: mne.BaseEpochs) -> Any:
        """The metadata of epochs that were cut from this result, with how much of each was filled.

        It gains the shares `jaxfill_filled`, `jaxfill_left` and `jaxfill_blackout`. Assign it to
        `epochs.metadata`. It warns if the conditions differ in what was filled.

        Raises:
            InputError: If the epochs lie outside the recording, or it was itself made of epochs.
        """
        original = self._repaired.original
        if self._repaired.trials or not isinstance(epochs, mne.BaseEpochs):
            raise InputError(
                "`trials` takes Epochs that were cut from a continuous repair. Epochs that were "
                "repaired get these columns from `to_mne()`."
            )
        windows = objects.windows(epochs, original)
        if not len(windows) or np.any((windows[:, 1] <= 0) | (windows[:, 0] >= original.duration)):
            raise InputError("The epochs do not lie in this recording. Cut them from `to_mne()`.")
        self._warn(shares := self._by_trial.within(windows), objects.conditions(epochs))
        return objects.with_columns(epochs, shares)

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
        inputs = [*original.files, *self._history, *self._outputs, *self._parts]
        beat_files.check_output(path := paths.local(path), original, inputs, overwrite)
        with atomic.appearing_together(path, inputs, overwrite) as scratch:
            scratch.write_bytes(beat_files.encoded(path, self._labelled_beats, original))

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
            masks: Also write `NAME_masks.npz`, with `filled`, `missing` and `std`. An output
                that cannot hold marks always gets it.

        Returns:
            Notes on whatever the format could not hold exactly.
        """
        path = paths.local(path)
        with threads.limited(self._n_jobs):
            notes = io.write(
                path, self._repaired, overwrite, self._history, masks, kept=self._reports
            )
        self._outputs.append(path.absolute())
        self._parts += formats.files_of(path.absolute())
        return notes

    def report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes one HTML page, which works offline, on what was done and how far to trust it."""
        from jaxfill.report import page

        path, inputs = paths.local(path), [*self._repaired.original.files, *self._history]
        page.check_output(path, inputs, overwrite)
        text = page.render(self._repaired, self.summary, self.gaps)
        for output in self._outputs:
            text = side_files.signed(text, path, output)
        with atomic.appearing_together(path, inputs, overwrite) as scratch:
            scratch.write_bytes(text.encode(errors="replace"))
        self._reports.append(path.absolute())

    def to_mne(self, *, marks: bool | None = None) -> Any:
        """An MNE `Raw` or `Epochs`. Repaired channels leave `bads`; gaps left keep their values.

        An `Evoked` comes back as one, and a file of several averages as a list.

        Args:
            marks: By default only gaps that were left get annotations, and none is an event. The
                record of the fills is in `info["description"]`. True annotates the fills too, and
                False nothing. Epochs get columns of metadata instead, unless this is False.
        """
        if evoked.holds(self._repaired.original):
            return evoked.to_mne(self._repaired)
        if self._repaired.trials:
            self._warn(dict(self._repaired.trials), self._repaired.original.conditions)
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

    def _warn(self, shares: Shares, conditions: Sequence[str]) -> None:
        """An average of such trials would be wrong without a sign, and few read the summary."""
        for note in self._by_trial.notes_on(shares, conditions):
            warnings.warn(note.text, stacklevel=3)

    @cached_property
    def _labelled_beats(self) -> Any:
        return beats.table(self._repaired.original, self._observed, self._accounts)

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


def labelled_beats_of(result: Result) -> Any:
    """`Result.beats` with each beat's WFDB code, which a file of beats needs."""
    return result._labelled_beats
