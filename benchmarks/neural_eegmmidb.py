"""Trains the small CNNAE models on eegmmidb, and prints the tables of `docs/neural-imputation.md`.

    python benchmarks/neural_eegmmidb.py EEGMMIDB_FOLDER OUT_FOLDER

It resumes, so a second run only scores.
"""

import sys
from pathlib import Path
from statistics import fmean

import numpy as np
import runs

import jaxfill
from jaxfill.corpus import Corpus, Participant
from jaxfill.data_pipelines.prepared import open_corpus
from jaxfill.evaluation import neural
from jaxfill.io import exported
from jaxfill.methods.base import Sensors, Signal
from jaxfill.methods.table import METHODS

MISSING, MASKS = 0.5, 3
UNSEEN = 3  # people whom the coordinate model is not trained on


def trained(out: Path, config: str, name: str, participants: list[str]) -> Path:
    who = f"--config.data.participants={','.join(participants)}"
    return runs.trained(out, config, name, "--config.data.electrodes=(40,64)", who)


def signals(corpus: Corpus, who: Participant, splits: list[str]) -> list[Signal]:
    """Each recording's windows, laid end to end."""
    stored = corpus.layout.participants[corpus.layout.names.index(who.name)]
    rows = [stored.ch_names.index(name) for name in who.ch_names]
    by_recording: dict[str, list[Signal]] = {}
    for window in (corpus.windows[s][i] for s in splits for i in corpus.ranges[s][who.name]):
        by_recording.setdefault(window.recording, []).append(window.signal[rows].astype(float))
    return [np.concatenate(parts, axis=1) for parts in by_recording.values()]


def show(title: str, rows: dict[str, dict[str, float]]) -> None:
    names = list(next(iter(rows.values())))
    rows = rows | {"mean": {name: fmean(row[name] for row in rows.values()) for name in names}}
    print(f"\n{title}\n\n| | {' | '.join(names)} |\n{'|---' * (len(names) + 1)}|")
    for label, row in rows.items():
        print(f"| {label} | {' | '.join(f'{value:.3f}' for value in row.values())} |")


def main(source: Path, out: Path) -> None:
    runs.command(
        "prepare", "recordings", "--source", source, "--data_dir", out / "data", "--test=R11"
    )
    corpus = open_corpus(out / "data")
    people = corpus.layout.names
    shared = trained(out, "m_cnnae_small", "m_cnnae", people)
    by_place = trained(out, "coordinate_cnnae_small", "coordinate_cnnae", people[:-UNSEEN])
    everywhere, with_neighbour, cold = {}, {}, {}
    for index, who in enumerate(exported.read(shared).layout.participants):
        own = trained(out, "cnnae_small", f"cnnae_{who.name}", [who.name])
        training = signals(corpus, who, ["train", "validation"])
        (truth,) = signals(corpus, who, ["test"])
        sensors = Sensors("eeg", corpus.layout.sfreq, who.ch_names, who.coordinates.astype(float))
        methods = {
            "CNNAE": jaxfill.load(own),
            "M-CNNAE": jaxfill.load(shared, who.name),
            "regression": METHODS["regression"](),
            "gaussian": METHODS["gaussian"](),
        }
        imputers = {"3-NN": neural.three_neighbours(training, sensors.positions)}
        imputers |= {name: neural.as_imputer(m, sensors, training) for name, m in methods.items()}
        rng = np.random.default_rng(index)
        masks = [neural.draw_hidden(len(truth), MISSING, rng) for _ in range(MASKS)]
        scores = neural.score(imputers, truth, masks)
        label = f"{who.name} ({len(truth)})"
        everywhere[label] = {name: r.mean() for name, r in scores.items()}
        with_neighbour[label] = {name: r[scores["3-NN"] != 0].mean() for name, r in scores.items()}

        methods = {"coordinates": jaxfill.load(by_place)}
        methods |= {name: METHODS[name]() for name in ("spline", "gaussian")}
        imputers = {name: neural.as_imputer(m, sensors, []) for name, m in methods.items()}
        label += ", unseen" if who.name in people[-UNSEEN:] else ""
        cold[label] = {name: r.mean() for name, r in neural.score(imputers, truth, masks).items()}
    show("Every hidden electrode", everywhere)
    show("Hidden electrodes that have one of their three neighbours left", with_neighbour)
    show("Without a history", cold)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
