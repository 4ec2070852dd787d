"""Trains the small PulseImpute models on PTB-XL, and prints the table of `docs/papers.md`.

    python benchmarks/pulse_ptbxl.py PTBXL_FOLDER PUBLISHED_FOLDER OUT_FOLDER [MODEL ...]

It resumes, so a second run only scores.
"""

import sys
from pathlib import Path

import numpy as np
from runs import command, trained

from jaxfill.engine.fill.arrays import repair_arrays
from jaxfill.io import exported
from jaxfill.methods.base import Evidence, Method, Sensors
from jaxfill.methods.table import METHODS
from jaxfill.models.learned import Learned

MODELS = ("bdc", "vanilla", "conv9", "conv127", "deepmvi", "brits", "brits_gail", "naomi")
TASKS = ("transient_10", "transient_30", "transient_50", "extended_30")
SENSORS = Sensors("ecg", 100.0, ("I",), np.full((1, 3), np.nan))


def errors(name: str, method: Method, published: Path) -> list[str]:
    """Squared errors in the gaps, with the authors' in brackets."""
    cells = []
    for task in TASKS:
        with np.load(published / f"ptbxl_{task}.npz") as arrays:
            truth, missing, theirs = arrays["truth"], arrays["missing"], arrays.get(name)
        damaged = np.where(missing, np.nan, truth).astype(float)[:, None]
        ours = np.concatenate(
            [repair_arrays(method, Evidence(SENSORS, [x]), [x])[0] for x in damaged]
        )
        # A window that lies wholly in a gap has no answer; `repair` would draw a line there.
        line = np.concatenate(
            [repair_arrays(METHODS["linear"](), Evidence(SENSORS, [x]), [x])[0] for x in damaged]
        )
        cell = f"{np.mean((np.where(np.isnan(ours), line, ours) - truth)[missing] ** 2):.4f}"
        cells.append(
            cell if theirs is None else f"{cell} ({np.mean((theirs - truth)[missing] ** 2):.4f})"
        )
    return cells


def main(source: Path, published: Path, out: Path, models: list[str]) -> None:
    if not (out / "data").exists():
        command("prepare", "ptbxl", "--source", source, "--data_dir", out / "data")
    rows = [
        [name, "", *errors(name, METHODS[name](), published)]
        for name in ("mean", "linear", "fft", "knn")
    ]
    for name in models:
        # The latest checkpoint, because the best may precede an adversarial stage.
        model = trained(out, f"{name}_small", name, checkpoint="latest")
        weights = exported.read(model).weights
        size = sum(array.size for key, array in weights.items() if not key.startswith("critic."))
        rows.append([name, f"{size:,}", *errors(name, Learned.from_export(model), published)])
    for row in (["", "parameters", *TASKS], ["---"] * (2 + len(TASKS)), *rows):
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), Path(sys.argv[3]), sys.argv[4:] or list(MODELS))
