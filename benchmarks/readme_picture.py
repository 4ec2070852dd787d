"""Draws `docs/repair.png`: real EEG whose samples were hidden and then repaired.

python benchmarks/readme_picture.py EEGMMIDB_FOLDER docs/repair.png
"""

import sys
from pathlib import Path

import numpy as np
from scipy import signal as dsp

import jaxfill
from jaxfill.evaluation.metrics import nmse
from jaxfill.report.traces import plot_fills

PATCH = ["P5", "P7", "P3", "Po7", "Po3", "O1", "Oz", "Poz", "Cp5", "Tp7"]


def main(data: Path, picture: Path) -> None:
    recording = jaxfill.read(data / "S001" / "S001R03.edf")
    names, sfreq = [name.strip(".") for name in recording.ch_names], round(recording.sfreq)
    high_pass = dsp.butter(2, 0.5, "high", fs=sfreq, output="sos")
    truth = dsp.sosfiltfilt(high_pass, recording.get_data()[:, : 120 * sfreq])
    second = np.arange(truth.shape[1]) // sfreq
    dead = np.isin(names, ["F8", "C4"])[:, None] & (second >= 0)
    patch = np.isin(names, PATCH)[:, None] & (second % 10 == 1)
    ours = jaxfill.repair(truth, sfreq, ch_names=names, mask=dead | patch, estimate="mean")
    spline = jaxfill.repair(truth, sfreq, ch_names=names, mask=dead | patch, method="spline")
    for name, mask in (("dead", dead), ("patch", patch)):
        print(name, *(f"{nmse(each.data, truth, mask):.3f}" for each in (ours, spline)))
    shown = slice(round(60.5 * sfreq), round(62.5 * sfreq))
    plot_fills(
        picture,
        "Real EEG, hidden and repaired",
        sfreq,
        {
            "PO7, with nine neighbours out for a second": (names.index("Po7"), shown),
            "F8, never seen": (names.index("F8"), shown),
        },
        truth=truth,
        missing=dead | patch,
        fill=ours.data,
        std=ours.std,
        rivals={"spherical spline": spline.data},
    )


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
