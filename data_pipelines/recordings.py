"""The `recordings` data set: a user's own folder."""

import fnmatch
import hashlib
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from jaxfill import io
from jaxfill.core import labels
from jaxfill.core.corpus import Layout, Participant, Window
from jaxfill.core.errors import InputError, listing, require_choice
from jaxfill.core.recording import Channel, Recording
from jaxfill.data_pipelines.builder import (
    Plan,
    WindowBuilder,
    require_source,
    source_folder,
    split_of,
)
from jaxfill.data_pipelines.staging import Tally, Task
from jaxfill.detect import survey
from jaxfill.engine.read import inputs
from jaxfill.engine.read.group import Group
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
    sfreq: float | None = field(repr=False)  # for a file that states none
    kind: inputs.Kind = field(repr=False)

    @property
    def key(self) -> str:
        """Options that were not given do not count, so that older data sets are still reused."""
        if self.sfreq is None and self.kind is None:
            return super().key
        return hashlib.sha256(repr((self, self.sfreq, self.kind)).encode()).hexdigest()[:24]

    def windows(self, tally: Tally) -> Iterator[tuple[str, Window]]:
        require_source(self.path)
        recording, picks = _picked(io.read(self.path, self.sfreq), self.layout.kind, self.kind)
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
        kind: inputs.Kind = None,
        resample: float | None = None,
        **common: Any,
    ) -> None:
        """`test` is a pattern for the test files' names; by default each participant's last.

        `sfreq` is the rate of the files that state none, and the rate to store unless `resample`
        gives another. `kind` says what the channels are, as for `repair`.
        """
        for name, value in {"seconds": seconds, "sfreq": sfreq, "resample": resample}.items():
            if value is not None and not 0 < value < np.inf:
                raise InputError(f"{name} must be above zero, not {value}.")
        self._seconds, self._sfreq, self._test, self._only = seconds, sfreq, test, participants
        self._kind, self._resample = kind, resample
        named = _signal_kinds(kind)
        if common.get("config") is None and named:
            if len(named) > 1:
                raise InputError(f"A data set holds one of {listing(named)}. Choose with --config.")
            common["config"] = named[0]
        super().__init__(**common)

    def _plan(self) -> Plan:
        folder, kind = source_folder(self.source), self.builder_config.name
        files = _by_participant(folder)
        if unknown := sorted(set(self._only) - set(files)):
            raise InputError(f"{folder} has no {listing(unknown)}. It has: {listing(files)}.")
        files = {who: names for who, names in files.items() if who in (self._only or files)}
        tests = self._test_files(files)
        channels, tally = {}, Tally()
        unstated: dict[str, float] = {}
        for name in (name for names in files.values() for name in names):
            with tally.skipping(name):
                recording, given = _read(folder / name, self._sfreq)
                recording, picks = _picked(recording, kind, self._kind)
                unstated |= {name: given} if given else {}
                channels[name] = [recording.channels[pick] for pick in picks]
        rates = Counter(found[0].sfreq for found in channels.values())
        sfreq = self._resample or self._sfreq or max(rates, key=rates.__getitem__, default=1.0)
        layout = Layout(kind, sfreq, max(round(self._seconds * sfreq), 2), "channel", ())
        tasks = []
        for who, names in files.items():
            participant = _with_all_channels(who, [channels.get(name, []) for name in names])
            for name in (name for name in names if name in channels):
                stat = (folder / name).stat()
                stamp = stat.st_size, stat.st_mtime_ns
                path, is_test = str(folder / name), name in tests
                stated = unstated.get(name), self._kind
                tasks.append(_File(name, participant, path, stamp, layout, is_test, *stated))
        notes = [
            f"{len(unstated)} of {len(channels)} files state no rate, and were read at {rate:g} Hz."
            for rate in set(unstated.values())
        ]
        return Plan(layout, tasks, tally.skipped, notes)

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


def _signal_kinds(kind: inputs.Kind) -> list[str]:
    """Those among the stated kinds that a data set can hold."""
    if isinstance(kind, str):
        require_choice("kind", kind, labels.REPAIRED_KINDS)
        return [kind]
    stated = list(kind.values() if isinstance(kind, Mapping) else kind or ())
    for each in stated:
        require_choice("kind", each, labels.KINDS)
    return [each for each in labels.REPAIRED_KINDS if each in stated]


def _read(path: Path, sfreq: float | None) -> tuple[Recording, float | None]:
    """The recording, and `sfreq` if it was needed. It never overrules a file's own clock."""
    try:
        return io.read(path), None
    except InputError:
        if sfreq is None:
            raise
    return io.read(path, sfreq), sfreq


def _picked(read: Recording, kind: str, stated: inputs.Kind) -> tuple[Recording, list[int]]:
    """The recording with its kinds, and its largest set of channels of `kind` and of one rate."""
    recording = inputs.prepare(read, None, stated, None, None, None, ())
    if kind == "ieeg" and all(channel.kind != kind for channel in recording.channels):
        # Intracranial contacts are mostly named in ways that announce no kind.
        kinds = {
            c.name: kind
            for c in recording.channels
            if c.kind == "eeg" and labels.kind_of(c.name) is None
        }
        recording = inputs.prepare(recording, None, kinds, None, None, None, ())
    groups = [picks for picks in recording.groups() if recording.channels[picks[0]].kind == kind]
    if not groups:
        raise InputError(f"it has no {kind} channel. If its names do not tell, give --kind {kind}")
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
