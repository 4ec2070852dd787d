"""EEG as the OptSpace paper prepares it: 0.5 to 20 Hz, and marked by its thresholds."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import mne
import numpy as np

from jaxfill import io
from jaxfill.core import progress
from jaxfill.core.errors import InputError
from jaxfill.core.events import Event
from jaxfill.core.recording import Recording
from jaxfill.detect import survey
from jaxfill.engine.read import inputs
from jaxfill.engine.read.group import Group
from jaxfill.evaluation import contestants, sources
from jaxfill.evaluation.contestants import Context
from jaxfill.evaluation.metrics import Missing
from jaxfill.io import folders
from jaxfill.methods.base import Sensors
from jaxfill.numerics.signals import Signal, bridged

_BAND = (0.5, 20.0)
_BAD_CHANNEL = 0.7  # of its samples
_SHORTEST_SECONDS = 8.0  # the filter's length, and a little more


@dataclass(frozen=True)
class Filtered:
    name: str
    sensors: Sensors
    signal: Signal
    bad: Missing
    events: Sequence[Event] = ()


Reader = Callable[[], Iterator[Filtered]]


def find(root: Path, names: Sequence[str]) -> dict[str, list[Reader]]:
    """By data set: those of `names` that `root` holds, or else all that is in it."""
    found = [root / name for name in names if (root / name).is_dir()] or [root]
    return {
        folder.name: [partial(_from_file, folder / path) for path in folders.recordings(folder)]
        for folder in found
    }


def find_prepared(root: Path) -> dict[str, list[Reader]]:
    def read(folder: Path, name: str) -> Iterator[Filtered]:
        from jaxfill.data_pipelines.prepared import open_corpus

        corpus = open_corpus(folder)
        layout = corpus.layout
        who = layout.participants[layout.names.index(name)]
        windows = (w for split in corpus.windows for w in sources.windows_of(corpus, split, name))
        for signal in sources.stretches(windows, layout.sfreq):
            if signal.shape[1] >= _SHORTEST_SECONDS * layout.sfreq:
                yield _filtered(
                    name,
                    inputs.prepare(
                        signal, layout.sfreq, "eeg", who.ch_names, who.coordinates, None, ()
                    ),
                )

    found: dict[str, list[Reader]] = {}
    for folder in sources.prepared(root, ("eeg",)):
        from jaxfill.data_pipelines.prepared import description

        people = description(folder)["layout"]["participants"]
        found[" ".join(folder.parts[-3:-1])] = [
            partial(read, folder, who["name"]) for who in people
        ]
    return found


def _from_file(path: Path) -> Iterator[Filtered]:
    yield _filtered(path.name, inputs.prepare(io.read(path), None, None, None, None, None, ()))


@progress.muted()
def _filtered(name: str, recording: Recording) -> Filtered:
    groups = [picks for picks in recording.groups() if recording.channels[picks[0]].kind == "eeg"]
    picks = [pick for pick in max(groups, key=len, default=[]) if recording.channels[pick].position]
    if len(picks) < 8 or recording.duration < _SHORTEST_SECONDS:
        raise InputError(
            f"{name} has {len(picks)} EEG channels with positions, for {recording.duration:g} s. "
            f"The protocol needs 8, for {_SHORTEST_SECONDS:g} s. Check --data."
        )
    group = Group.of(recording, picks, survey(recording, "obvious"))
    sensors, raw = group.sensors, group.read(0, group.length)
    lost = np.isnan(raw)
    signal = mne.filter.filter_data(bridged(raw), sensors.sfreq, *_BAND, verbose="error")
    again = inputs.prepare(
        np.where(lost, np.nan, signal), sensors.sfreq, "eeg", None, None, None, ()
    )
    bad = np.isnan(
        Group.of(again, range(len(picks)), survey(again, "optspace")).read(0, group.length)
    )
    bad[bad.mean(axis=1) > _BAD_CHANNEL] = True
    return Filtered(name, sensors, signal, bad, recording.events)


def spline_of_whole_channels(signals: Sequence[Signal], context: Context) -> list[Signal]:
    """The paper's rival: a channel with any bad entry is interpolated throughout."""
    blanked = [np.where(np.isnan(x).any(axis=1, keepdims=True), np.nan, x) for x in signals]
    return list(contestants.built_in("spline")(blanked, replace(context, history=())))
