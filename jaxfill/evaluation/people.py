"""The participants of the neural protocols: earlier recordings train, and the last tests."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jaxfill import io
from jaxfill.core import labels, progress
from jaxfill.core.corpus import Corpus, Window
from jaxfill.core.errors import InputError, listing
from jaxfill.detect import survey
from jaxfill.engine.read import inputs
from jaxfill.engine.read.group import Group
from jaxfill.evaluation import sources
from jaxfill.evaluation.benchmark import Benchmark
from jaxfill.evaluation.contestants import Contestant
from jaxfill.io import exported
from jaxfill.io.buckets import Place
from jaxfill.methods.base import Sensors
from jaxfill.models.table import traits_of
from jaxfill.numerics.drift import slow_part

# Of eegmmidb, the runs in which a fist really opens and closes.
_TRAINING_RUNS, _TEST_RUN = ("R03", "R07"), "R11"
_EVENTS = {"T0": "rest", "T1": "move", "T2": "move"}
_EVENT_SECONDS = 4.0
_MOST_TRAINING_WINDOWS = 1500


@dataclass(frozen=True)
class Person:
    name: str
    sensors: Sensors
    training: Sequence[Window]
    test: Sequence[Window]

    def known_to(self, contestants: Sequence[Contestant]) -> "Person":
        """With the electrodes that were recorded on the test day, and that every model knows."""
        keep = np.any([np.isfinite(window.signal).any(axis=1) for window in self.test], axis=0)
        for export_of in (each.export_of for each in contestants if each.export_of):
            export = exported.read(export_of(self.name))
            serves, layout = traits_of(export.config["model"]).serves, export.layout
            if serves == "one" or (serves == "each" and self.name in layout.names):
                who = layout.participants[layout.names.index(self.name) if serves == "each" else 0]
                known = {labels.electrode(name) for name in who.ch_names}
                keep &= [labels.electrode(name) in known for name in self.sensors.names]
        if keep.sum() < 4:
            raise InputError(
                f"Fewer than four electrodes of {self.name} are recorded and known to every model. "
                "Drop a model."
            )
        names = tuple(np.array(self.sensors.names)[keep].tolist())
        sensors = replace(self.sensors, names=names, positions=self.sensors.positions[keep])
        training, test = (
            [w._replace(signal=w.signal[keep]) for w in own] for own in (self.training, self.test)
        )
        return Person(self.name, sensors, training, test)


@dataclass(frozen=True)
class Cohort:
    description: str
    names: list[str]
    open: Callable[[str], Person]
    prepare: Callable[[], Place]  # the data set that models train on, with the same split


def find(bench: Benchmark, around_events: bool) -> Cohort:
    """With `around_events`, a window is centred on an onset and labelled "move" or "rest"."""
    if folder := sources.holding(bench.data, f"S[0-9]*/S*{_TEST_RUN}.edf"):
        names = sorted(file.parent.name for file in folder.glob(f"S[0-9]*/S*{_TEST_RUN}.edf"))
        names = names[: bench.count(len(names), 2)]
        return Cohort(
            "EEG Motor Movement/Imagery (Schalk et al.); runs 3 and 7 train, and run 11 tests",
            names,
            lambda name: _from_eegmmidb(folder / name, around_events),
            lambda: sources.prepare(
                bench, "recordings", folder, test=_TEST_RUN, participants=names
            ),
        )
    found = sources.prepared(bench.data, ("eeg", "ieeg"))
    if len(found) != 1:
        there = (
            f"several data sets ({listing(found)})"
            if found
            else "neither eegmmidb nor a prepared data set of EEG"
        )
        raise InputError(f"{bench.data} holds {there}. Name one with --data.")
    corpus = sources.open_prepared(found[0])
    names = [
        n
        for n in corpus.layout.names
        if all(corpus.ranges.get(s, {}).get(n) for s in ("train", "test"))
    ]
    if not names:
        raise InputError(f"Nobody in {found[0]} has both a training and a test recording.")
    return Cohort(
        f"the data set {'/'.join(found[0].parts[-3:-1])}, on its own split",
        names[: bench.count(len(names), 2)],
        lambda name: _from_corpus(corpus, name),
        lambda: found[0],
    )


def _from_corpus(corpus: Corpus, name: str) -> Person:
    layout = corpus.layout
    who = layout.participants[layout.names.index(name)]
    sensors = Sensors(layout.kind, layout.sfreq, who.ch_names, who.coordinates.astype(float))
    training = list(sources.windows_of(corpus, "train", name, _MOST_TRAINING_WINDOWS))
    return Person(name, sensors, training, list(sources.windows_of(corpus, "test", name)))


@progress.muted()
def _from_eegmmidb(folder: Path, around_events: bool) -> Person:
    runs = []
    for run in (*_TRAINING_RUNS, _TEST_RUN):
        recording = inputs.prepare(
            io.read(folder / f"{folder.name}{run}.edf"), None, None, None, None, None, ()
        )
        group = Group.of(recording, recording.groups()[0], survey(recording, "obvious"))
        runs.append(list(_windows(group, f"{folder.name}{run}", around_events)))
    return Person(folder.name, group.sensors, [w for own in runs[:-1] for w in own], runs[-1])


def _windows(group: Group, name: str, around_events: bool) -> Iterator[Window]:
    sfreq, signal = group.sensors.sfreq, group.read(0, group.length)
    signal -= slow_part(signal, sfreq)
    if not around_events:
        yield Window(signal, ~group.dead, name, 0.0)
        return
    size = round(_EVENT_SECONDS * sfreq)
    for event in group.recording.events:
        start = round(event.onset * sfreq) - size // 2
        if event.description in _EVENTS and 0 <= start <= group.length - size:
            label = (_EVENTS[event.description],)
            yield Window(signal[:, start : start + size], ~group.dead, name, start / sfreq, label)
