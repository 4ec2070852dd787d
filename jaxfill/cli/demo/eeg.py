"""The demo: three kinds of damage in simulated EEG, repaired by us and by the spline."""

from pathlib import Path

import numpy as np

from jaxfill.data_pipelines.simulated import Simulated, simulate_eeg
from jaxfill.engine.api import repair
from jaxfill.evaluation import metrics
from jaxfill.report.traces import plot_fills


def run_demo(picture: Path) -> str:
    """Saves the picture, and returns the table of errors."""
    eeg = simulate_eeg()
    damages = _damages(eeg)
    missing = np.any(list(damages.values()), axis=0)
    damaged = np.where(missing, np.nan, eeg.data)
    ours, spline = (
        repair(damaged, eeg.sfreq, ch_names=eeg.ch_names, method=method, estimate="mean")
        for method in ("auto", "spline")
    )
    assert ours.std is not None
    lines = [
        f"Simulated EEG: {len(eeg.data)} channels, {eeg.data.shape[1] / eeg.sfreq:g} s. "
        "Squared error of the mean in the gaps over the channel's variance:",
        "",
        f"{'damage':20}{'jaxfill':>9}{'spline':>9}{'inside the 90% interval':>26}",
    ]
    views = {}
    for name, mask in damages.items():
        errors = [metrics.nmse(result.data, eeg.data, mask) for result in (ours, spline)]
        inside = metrics.coverage(ours.data, ours.std, eeg.data, mask)
        lines.append(f"{name:20}{errors[0]:9.3f}{errors[1]:9.3f}{inside:26.0%}")
        row = int(np.flatnonzero(mask.any(axis=1))[-1])
        start = max(int(np.argmax(mask[row]) - 0.7 * eeg.sfreq), 0)
        views[f"{name}: {eeg.ch_names[row]}"] = row, slice(start, start + round(2.4 * eeg.sfreq))
    plot_fills(
        picture,
        "Simulated EEG, damaged and repaired",
        eeg.sfreq,
        views,
        truth=eeg.data,
        missing=missing,
        fill=ours.data,
        std=ours.std,
        rivals={"spherical spline": spline.data},
    )
    footnote = "With all channels out the spline has nothing to go on, and draws a straight line."
    return "\n".join([*lines, "", footnote, f"Saved {picture}."])


def _damages(eeg: Simulated) -> dict[str, np.ndarray]:
    time = np.arange(eeg.data.shape[1]) / eeg.sfreq
    dead = (np.arange(len(eeg.data)) % 4 == 2)[:, None]
    cable = np.isin(eeg.ch_names, ["CP5", "P3", "Pz", "PO3", "O1"])[:, None]
    return {
        "every fourth dead": dead & (time >= 0),
        "neighbours out, 1 s": cable & (time % 10 >= 3) & (time % 10 < 4),
        "all out, 0.1 s": ~dead & (time % 5 >= 1) & (time % 5 < 1.1),
    }
