"""A corpus of simulated EEG in memory, for trying the trainer without data."""

import numpy as np

from jaxfill.core.corpus import Corpus, Layout, Participant, Window
from jaxfill.evaluation.simulate import CAP, simulate_eeg

_SFREQ = 160.0
_WINDOW = 320
_COUNTS = {"train": 24, "validation": 4}


def simulated_corpus(participants: int) -> Corpus:
    people = []
    windows: dict[str, list[Window]] = {split: [] for split in _COUNTS}
    ranges: dict[str, dict[str, range]] = {split: {} for split in _COUNTS}
    for index in range(participants):
        name = f"simulated-{index}"
        eeg = simulate_eeg(sum(_COUNTS.values()) * _WINDOW / _SFREQ, _SFREQ, seed=index)
        positions = tuple(map(tuple, eeg.positions.tolist()))
        people.append(Participant(name, CAP, positions, tuple(eeg.data.std(axis=1).tolist())))
        starts = iter(range(0, eeg.data.shape[1], _WINDOW))
        for split, count in _COUNTS.items():
            ranges[split][name] = range(index * count, (index + 1) * count)
            for _, start in zip(range(count), starts, strict=False):
                signal = eeg.data[:, start : start + _WINDOW]
                windows[split].append(Window(signal, np.ones(len(CAP), bool), name, start / _SFREQ))
    layout = Layout("eeg", _SFREQ, _WINDOW, "channel", tuple(people))
    return Corpus(layout, windows, ranges, f"{participants} simulated")
