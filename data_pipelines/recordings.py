"""The `recordings` data set: a user's own folder."""

import fnmatch
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from jaxfill import io
from jaxfill.core import labels
from jaxfill.core.corpus import Layout, Participant, Window
from jaxfill.core.errors import InputError, listing
from jaxfill.core.recording import Channel, Recording
from jaxfill.data_pipelines.builder import Plan, WindowBuilder, source_folder, split_of
from jaxfill.data_pipelines.staging import Tally, Task
from jaxfill.detect import survey
from jaxfill.engine import inputs
from jaxfill.engine.group import Group
from jaxfill.io import folders
from jaxfill.numerics.drift import slow_part
from jaxfill.numerics.resampling import rate_ratio, resample

_SECONDS_AT_ONCE = 60.0
_CONTEXT_SECONDS = 6.0
_BIDS_SUBJECT = re.compile(r"(?:^|[/_])(sub-[A-Za-z0-9]+)")


@dataclass(frozen=True)
class _File(Task):
    path: str
    stamp: tuple[int, int]  # size and time, so that a changed file is read again
    layout: Layout
    is_test: bool

    def windows(self, tally: Tally) -> Iterator[tuple[str, Window]]:
        recording, picks = _open(Path(self.path), self.layout.kind)
        group = Group.of(recording, picks, survey(recording, "obvious"))
        known = [labels.electrode(name) for name in self.participant.ch_names]
        rows = [known.index(labels.electrode(name)) for name in group.sensors.names]
        good = np.isin(np.arange(len(known)), np.array(rows)[~group.dead])
        seconds = self.layout.window / self.layout.sfreq
        for start, cut in _cut(group, self.layout):
            if np.isnan(cut[~group.dead]).sum() >= cut[~group.dead].size / 2:
                tally.rejected["windows that are half missing"] += 1
                continue
            signal = np.full((len(known), self.layout.window), np.nan)
            signal[rows] = cut
            split = split_of(start + seconds / 2, recording.duration, self.is_test)
            texts = {
                event.description
                for event in recording.events
                if start <= event.onset < start + seconds
                or event.onset <= start < event.onset + event.duration
            }
            yield split, Window(signal, good, self.name, start, tuple(sorted(texts)))


class Recordings(WindowBuilder):
    """Windows of one kind of signal from a folder of recordings, without their slow drift."""

    BUILDER_CONFIGS = [  # noqa: RUF012
        tfds.core.BuilderConfig(name=kind, description=f"The {kind} channels.")
        for kind in labels.REPAIRED_KINDS
    ]

    def __init__(
        self,
        *,
        seconds: float = 4.0,
        sfreq: float | None = None,
        test: str | None = None,
        participants: Sequence[str] = (),
        **common: Any,
    ) -> None:
        """`test` is a pattern for the test files' names; by default each participant's last."""
        if not seconds > 0 or not (sfreq is None or sfreq > 0):
            raise InputError(f"seconds and sfreq must be above zero, not {seconds} and {sfreq}.")
        self._seconds, self._sfreq, self._test, self._only = seconds, sfreq, test, participants
        super().__init__(**common)

    def _plan(self) -> Plan:
        folder, kind = source_folder(self.source), self.builder_config.name
        files = _by_participant(folder)
        if unknown := sorted(set(self._only) - set(files)):
            raise InputError(f"{folder} has no {listing(unknown)}. It has: {listing(files)}.")
        files = {who: names for who, names in files.items() if who in (self._only or files)}
        tests = self._test_files(files)
        channels, tally = {}, Tally()
        for name in (name for names in files.values() for name in names):
            with tally.skipping(name):
                recording, picks = _open(folder / name, kind)
                channels[name] = [recording.channels[pick] for pick in picks]
        rates = Counter(found[0].sfreq for found in channels.values())
        sfreq = self._sfreq or max(rates, key=rates.__getitem__, default=1.0)
        layout = Layout(kind, sfreq, max(round(self._seconds * sfreq), 2), "channel", ())
        tasks = []
        for who, names in files.items():
            participant = _with_all_channels(who, [channels.get(name, []) for name in names])
            for name in (name for name in names if name in channels):
                stat = (folder / name).stat()
                stamp = stat.st_size, stat.st_mtime_ns
                path, is_test = str(folder / name), name in tests
                tasks.append(_File(name, participant, path, stamp, layout, is_test))
        return Plan(layout, tasks, tally.skipped)

    def _test_files(self, files: dict[str, list[str]]) -> set[str]:
        if self._test is None:
            return {names[-1] for names in files.values() if len(names) > 1}
        everything = [name for names in files.values() for name in names]
        chosen = set(fnmatch.filter(everything, f"*{self._test}*")) if self._test else set()
        if self._test and not chosen:
            raise InputError(
                f"No file fits the test pattern {self._test!r}: {listing(everything)}."
            )
        return chosen


def _by_participant(folder: Path) -> dict[str, list[str]]:
    """The recordings' names within `folder`, in natural order."""
    files: dict[str, list[str]] = {}
    for path in folders.recordings(folder):
        subject = _BIDS_SUBJECT.search(path.as_posix())
        who = subject[1] if subject else path.parts[0] if len(path.parts) > 1 else folder.name
        files.setdefault(who, []).append(path.as_posix())
    return files


def _open(path: Path, kind: str) -> tuple[Recording, list[int]]:
    """The recording, and its largest set of channels of that kind and of one rate."""
    recording = inputs.prepare(io.read(path), None, None, None, None, None, ())
    if kind == "ieeg" and all(channel.kind != kind for channel in recording.channels):
        # Intracranial contacts are mostly named in ways that announce no kind.
        kinds = {
            c.name: kind
            for c in recording.channels
            if c.kind == "eeg" and labels.kind_of(c.name) is None
        }
        recording = inputs.prepare(io.read(path), None, kinds, None, None, None, ())
    groups = [picks for picks in recording.groups() if recording.channels[picks[0]].kind == kind]
    if not groups:
        raise InputError(f"it has no {kind} channel")
    picks = max(groups, key=len)
    names = Counter(labels.electrode(recording.channels[pick].name) for pick in picks)
    if repeated := [name for name, count in names.items() if count > 1]:
        raise InputError(f"several channels are named {listing(repeated)}")
    return recording, picks


def _with_all_channels(name: str, recordings: Sequence[Sequence[Channel]]) -> Participant:
    first: dict[str, Channel] = {}
    for channel in (channel for channels in recordings for channel in channels):
        first.setdefault(labels.electrode(channel.name), channel)
    found = first.values()
    return Participant(name, tuple(c.name for c in found), tuple(c.position for c in found))


def _cut(group: Group, layout: Layout) -> Iterator[tuple[float, np.ndarray]]:
    """Each window's start in seconds, and its samples. None crosses a pause."""
    sfreq = group.sensors.sfreq
    ratio = rate_ratio(sfreq, layout.sfreq)
    at_once = layout.window * max(round(_SECONDS_AT_ONCE * layout.sfreq / layout.window), 1)
    context = round(_CONTEXT_SECONDS * sfreq)
    for first, last in group.segments.tolist():
        total = int((last - first) * ratio)
        for begin in range(0, total, at_once):
            end = min(begin + at_once, total)
            # A read starts where an old and a new sample coincide.
            low = max(int(begin / ratio) - context, 0) // ratio.denominator * ratio.denominator
            signal = group.read(first + low, min(first + int(end / ratio) + context, last))
            signal = resample(signal - slow_part(signal, sfreq), ratio)
            for start in range(begin, end, layout.window):
                cut = signal[:, start - int(low * ratio) :][:, : min(layout.window, end - start)]
                padding = ((0, 0), (0, layout.window - cut.shape[1]))
                yield (
                    float(first + start / ratio) / sfreq,
                    np.pad(cut, padding, constant_values=np.nan),
                )
