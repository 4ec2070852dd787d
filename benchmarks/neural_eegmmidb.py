"""Trains the small CNNAE models on subsets of electrodes, and scores them: the table of
`docs/papers.md`. It resumes, so a second run only scores.

    python benchmarks/neural_eegmmidb.py EEGMMIDB_FOLDER OUT_FOLDER
"""

import sys
from pathlib import Path

import runs

UNSEEN = 3  # people whom the coordinate model is not trained on


def trained(out: Path, config: str, name: str, participants: list[str]) -> Path:
    who = f"--config.data.participants={','.join(participants)}"
    return runs.trained(out, config, name, "--config.data.electrodes=(40,64)", who)


def main(source: Path, out: Path) -> None:
    runs.command(
        "prepare", "recordings", "--source", source, "--data_dir", out / "data", "--test=R11"
    )
    people = sorted(folder.name for folder in source.glob("S[0-9]*"))
    for name in people:
        trained(out, "cnnae_small", f"cnnae_{name}", [name])
    methods = [
        "three_neighbours,linear_map",
        out / "models" / "cnnae_{participant}",
        trained(out, "m_cnnae_small", "m_cnnae", people),
        trained(out, "coordinate_cnnae_small", "coordinate_cnnae", people[:-UNSEEN]),
        "spline,regression,gaussian,gaussian_alone,gaussian_cohort",
    ]
    chosen = ",".join(map(str, methods))
    runs.command(
        "benchmark", "neural", "--data", source, "--out", out / "results", "--methods", chosen
    )


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
