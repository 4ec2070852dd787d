"""What a repair does for beat detection and heart rate variability: a table of `docs/heart.md`.

pip install neurokit2
python benchmarks/heart_mitdb.py MITDB_FOLDER
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import neurokit2
import numpy as np
import wfdb
from scipy import ndimage
from wfdb import processing

import jaxfill

RECORDS = ("103", "212", "222")
SFREQ, WINDOW_SECONDS = 360, 60
TOLERANCES = (0.05, 0.15)  # seconds; the second is that of ANSI/AAMI EC57
BEAT_SYMBOLS = set("NLRBAaJSVrFejnE/fQ")

Fill = Callable[[np.ndarray], np.ndarray]


def gaps(length: int, rng: np.random.Generator) -> np.ndarray:
    """One of 1 to 5 s in every 15 s."""
    missing = np.zeros(length, bool)
    for slot in range(0, length - 15 * SFREQ, 15 * SFREQ):
        start = slot + round(rng.uniform(2, 8) * SFREQ)
        missing[start : start + round(rng.uniform(1, 5) * SFREQ)] = True
    return missing


def ours(signal: np.ndarray, **options: str) -> np.ndarray:
    return jaxfill.repair(signal, SFREQ, kind="ecg", detect="marked", **options).data  # type: ignore[arg-type]


def detected(signal: np.ndarray) -> np.ndarray:
    cleaned = neurokit2.ecg_clean(signal, SFREQ)
    return np.asarray(neurokit2.ecg_findpeaks(cleaned, SFREQ)["ECG_R_Peaks"])


def rate_and_rmssd(beats: np.ndarray, length: int, missing: np.ndarray | None = None) -> np.ndarray:
    """For each minute. With `missing`, an interval that touches a gap is left out."""
    intervals = np.diff(beats) / SFREQ
    if missing is not None:
        intervals[np.diff(np.cumsum(missing)[beats]) > 0] = np.nan
    minutes = (
        intervals[beats[1:] // (WINDOW_SECONDS * SFREQ) == i]
        for i in range(length // (WINDOW_SECONDS * SFREQ))
    )
    return np.array(
        [(60 / np.nanmean(x), 1e3 * np.nanmean(np.diff(x) ** 2) ** 0.5) for x in minutes]
    )


def f1(found: np.ndarray, reference: np.ndarray, missing: np.ndarray, tolerance: float) -> float:
    """Over the beats inside the gaps."""
    if not len(found := found[missing[found]]):
        return 0.0
    reference = reference[missing[reference]]
    matched = processing.compare_annotations(reference, found, round(tolerance * SFREQ)).tp
    return 2 * matched / (len(found) + len(reference))


def main(folder: Path) -> None:
    fills: dict[str, Fill] = {
        "linear": partial(ours, method="linear"),
        "NeuroKit2 `signal_fillmissing`": neurokit2.signal_fillmissing,
        "jaxfill, `mode`": ours,
        "jaxfill, `sample`": partial(ours, estimate="sample"),
    }
    print(
        "| Record | Fill | F1, 50 ms | F1, 150 ms | Heart rate, bpm | RMSSD, ms |\n"
        + "|---" * 6
        + "|"
    )
    for name in RECORDS:
        truth = wfdb.rdrecord(str(folder / name)).p_signal[:, 0]
        marks = wfdb.rdann(str(folder / name), "atr")
        reference = marks.sample[[symbol in BEAT_SYMBOLS for symbol in marks.symbol]]
        missing = gaps(len(truth), np.random.default_rng(int(name)))
        expected = rate_and_rmssd(reference, len(truth))
        beats = {"no gaps": detected(truth)}
        beats |= {
            key: detected(fill(np.where(missing, np.nan, truth))) for key, fill in fills.items()
        }
        # A careful analyst would also distrust a beat at a gap's edge.
        near = ndimage.maximum_filter1d(missing, round(0.4 * SFREQ))
        beats["gaps left out"] = beats["linear"][~near[beats["linear"]]]
        for key, found in beats.items():
            measured = rate_and_rmssd(found, len(truth), near if key == "gaps left out" else None)
            scores = [f"{f1(found, reference, missing, each):.2f}" for each in TOLERANCES]
            errors = [f"{error:.1f}" for error in np.abs(measured - expected).mean(axis=0)]
            print(f"| {' | '.join([name, key, *scores, *errors])} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
