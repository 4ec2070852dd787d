"""Our list of beats beside two open detectors: a table of `docs/heart.md`.

python benchmarks/heart_detectors.py MITDB_FOLDER
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import sleepecg
import wfdb
from heart_mitdb import BEAT_SYMBOLS, SFREQ
from wfdb import processing

import jaxfill

FAST = ("(VT", "(SVTA")
NEAR = round(0.15 * SFREQ)  # as in ANSI/AAMI EC57


def ours(leads: np.ndarray) -> np.ndarray:
    beats = jaxfill.repair(leads, SFREQ, kind="ecg", detect="marked", n_jobs=1).beats
    return np.round(beats.time.unique() * SFREQ).astype(int)


DETECTORS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "jaxfill, both leads": ours,
    "jaxfill, first lead": lambda leads: ours(leads[:1]),
    "sleepecg": lambda leads: sleepecg.detect_heartbeats(leads[0], SFREQ),
    "XQRS": lambda leads: processing.xqrs_detect(leads[0], SFREQ, verbose=False),
}


def counts(path: Path, detect: Callable[[np.ndarray], np.ndarray]) -> list[float]:
    """Marked and found beats of each class, listed and real ones, and the processor's seconds."""
    leads, marks = wfdb.rdrecord(str(path)).p_signal.T.copy(), wfdb.rdann(str(path), "atr")
    symbols, notes = np.array(marks.symbol), np.array([n.strip("\0") for n in marks.aux_note])
    rhythms = notes[np.maximum.accumulate(np.arange(len(notes)) * (symbols == "+"))]
    is_beat, start = np.isin(symbols, BEAT_SYMBOLS), time.process_time()
    listed = detect(leads)
    seconds = time.process_time() - start
    # Flutter has no beats to count.
    listed = listed[rhythms[(np.searchsorted(marks.sample, listed) - 1).clip(0)] != "(VFL"]
    pairs = processing.compare_annotations(marks.sample[is_beat], listed, NEAR + 1)
    is_found = pairs.matching_sample_nums >= 0
    classes = is_beat, np.isin(rhythms, FAST), np.isin(symbols, ["/", "f"])
    found = [n for own in classes for n in (own[is_beat].sum(), is_found[own[is_beat]].sum())]
    return [*found, len(listed), is_found.sum(), seconds]


def main(folder: Path) -> None:
    paths = [header.with_suffix("") for header in sorted(folder.glob("*.hea"))]
    print("| Detector | Found | In fast runs | Paced | Real | Seconds a record |")
    print("|---" * 6 + "|")
    for name, detect in DETECTORS.items():
        detect(wfdb.rdrecord(str(paths[0]), sampto=60 * SFREQ).p_signal.T.copy())  # imports
        *totals, seconds = np.sum([counts(path, detect) for path in paths], axis=0)
        shares = " | ".join(f"{hits / total:.2%}" for total, hits in np.reshape(totals, (-1, 2)))
        print(f"| {name} | {shares} | {seconds / len(paths):.2f} |")
    print(f"{len(paths)} records; {totals[0]:.0f} beats, {totals[2]:.0f} in fast runs.")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
