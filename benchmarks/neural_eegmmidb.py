"""Trains the paper-size CNNAE models on subsets of electrodes, and scores them: the table of
`docs/papers.md`. That takes minutes on a GPU, and hours on a CPU. It resumes.

    python benchmarks/neural_eegmmidb.py EEGMMIDB_FOLDER OUT_FOLDER
"""

import sys
from pathlib import Path

import runs

UNSEEN = 3  # people whom the coordinate model is not trained on
# The paper's epochs would be a few hundred steps on so little data.
_STEPS_FOR_ONE, _STEPS_FOR_MANY = 3000, 8000
_CHANGES = (
    "data.electrodes=(40,64) data.window=400 data.flip=True optimiser.learning_rate=1e-3 "
    "optimiser.schedule=cosine optimiser.warmup_steps=100 optimiser.clip=1 log_every=100"
)


def trained(out: Path, config: str, name: str, participants: list[str]) -> Path:
    steps = _STEPS_FOR_MANY if participants[1:] else _STEPS_FOR_ONE
    changes = f"data.participants={','.join(participants)}", f"steps={steps}", *_CHANGES.split()
    return runs.trained(out, config, name, *(f"--config.{each}" for each in changes))


def main(source: Path, out: Path) -> None:
    runs.command(
        "prepare", "recordings", "--source", source, "--data_dir", out / "data", "--test=R11"
    )
    people = sorted(folder.name for folder in source.glob("S[0-9]*"))
    for name in people:
        trained(out, "cnnae", f"cnnae_{name}", [name])
    methods = [
        "three_neighbours,linear_map",
        out / "models" / "cnnae_{participant}",
        trained(out, "m_cnnae", "m_cnnae", people),
        trained(out, "coordinate_cnnae", "coordinate_cnnae", people[:-UNSEEN]),
        "spline,regression,gaussian,gaussian_alone,gaussian_cohort",
    ]
    chosen = ",".join(map(str, methods))
    runs.command(
        "benchmark", "neural", "--data", source, "--out", out / "results", "--methods", chosen
    )


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
