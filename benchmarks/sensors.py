"""Usage: python benchmarks/sensors.py DATA

Prints a table of `docs/accuracy.md`. DATA holds `sensors/`. Good sensors are marked as bad, and
are then filled by jaxfill and by MNE-Python's `interpolate_bads`.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.preprocessing import nirs

import jaxfill


def trials(folder: Path) -> Iterator[tuple[str, Any, list[list[str]]]]:
    """A title, a recording, and the channels that are lost together in each trial."""
    # Resampling has left a glitch in the first samples.
    raw = mne.io.read_raw_fif(folder / "meg_raw.fif", preload=True).crop(0.1).filter(1, None)
    evoked = mne.read_evokeds(folder / "meg_eeg-ave.fif.gz", 0, proj=False)
    for title, instance, kind in (
        ("Magnetometers", raw, "mag"),
        ("Gradiometers", raw, "grad"),
        ("Magnetometers of an average", evoked, "mag"),
        ("Gradiometers of an average", evoked, "grad"),
        ("EEG of an average", evoked.copy().pick("eeg"), "eeg"),
    ):
        names = instance.copy().pick(kind).ch_names
        yield title, instance, [names[first::21] for first in (3, 10, 17)]
    density = nirs.optical_density(mne.io.read_raw_snirf(folder / "nirs.snirf"))
    names = density.ch_names
    pairs = sorted({name.split()[0] for name in names})
    yield "Optical density", density, [[n for n in names if n.split()[0] == p] for p in pairs]


def scores(instance: Any, bads: list[str]) -> np.ndarray:
    """Our error, MNE-Python's, and the coverage of the 90% interval, for each channel."""
    marked, truth = instance.copy(), instance.get_data(bads)
    marked.info["bads"] = bads
    result = jaxfill.repair(marked, estimate="mean", min_confidence=0)
    rows = [instance.ch_names.index(name) for name in bads]
    fills = result.data[rows], marked.interpolate_bads(origin=(0, 0, 0.04)).get_data(bads)
    ours, theirs = (fill - truth - np.mean(fill - truth, axis=1, keepdims=True) for fill in fills)
    inside = np.mean(np.abs(ours) < 1.645 * result.std[rows], axis=1)
    return np.c_[
        ours.var(axis=1) / truth.var(axis=1), theirs.var(axis=1) / truth.var(axis=1), inside
    ]


def main(data: Path) -> None:
    mne.set_log_level("error")
    print("| Lost | Channels | jaxfill | MNE-Python | Coverage |\n|---|---|---|---|---|")
    for title, instance, losses in trials(data / "sensors"):
        table = np.concatenate([scores(instance, bads) for bads in losses])
        ours, theirs = np.median(table[:, :2], axis=0)
        print(f"| {title} | {len(table)} | {ours:.2g} | {theirs:.2g} | {table[:, 2].mean():.0%} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
