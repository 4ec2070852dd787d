"""Real electrode noise over real EEG, cleaned by jaxfill and its peers: a table of the manual.

python benchmarks/artifacts_peers.py EEGMMIDB_FOLDER NSTDB_FOLDER PEERS_PYTHON CACHE_FOLDER

The peers' outputs are kept in the cache, so that a second run repeats only jaxfill's rows.
"""

import hashlib
import os
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

import mne
import numpy as np
import wfdb
from scipy import signal as dsp

import jaxfill

PEOPLE = ("S001", "S002", "S003", "S005")
SFREQ, SECONDS = 160, 90
CAP = (
    "Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 "
    "CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 PO3 PO4 O1 Oz O2"
)
NAMES = CAP.split()
# The noise record, its size over the channel's, the channels it is on, and its share of their time.
NOISES = {
    "Motion, in bursts": ("em", 4.0, 5, 0.1),
    "Muscle, in bursts": ("ma", 4.0, 5, 0.1),
    "Wander, in bursts": ("bw", 8.0, 5, 0.1),
    "Motion, throughout": ("em", 2.0, 3, 1.0),
    "None": ("em", 0.0, 0, 0.0),
}
PEERS = {
    "pyprep": "pyprep",
    "autoreject": "autoreject",
    "ASR, cutoff 5": "asr5",
    "ASR, cutoff 20": "asr20",
}
CLEANERS = Path(__file__).with_name("artifacts_cleaners.py")


def highpass(signal: np.ndarray) -> np.ndarray:
    """At 1 Hz, which each peer is content with."""
    return dsp.sosfiltfilt(dsp.butter(4, 1, "high", fs=SFREQ, output="sos"), signal)


def read_eeg(folder: Path, person: str, run: int) -> np.ndarray:
    raw = mne.io.read_raw_edf(folder / person / f"{person}R{run:02}.edf", verbose="error")
    mne.datasets.eegbci.standardize(raw)
    return highpass(raw.get_data(NAMES))[:, : SECONDS * SFREQ]


def read_noise(folder: Path, name: str) -> np.ndarray:
    record = wfdb.rdrecord(str(folder / name))
    return highpass(dsp.resample_poly(record.p_signal[:, 1], SFREQ, round(record.fs)))


def added(
    truth: np.ndarray, noise: np.ndarray, size: float, channels: int, share: float, seed: int
) -> np.ndarray:
    """Bursts of 1 to 4 s that do not overlap, or one as long as the recording."""
    rng, found, length = np.random.default_rng(seed), np.zeros(truth.shape), truth.shape[1]
    for row in rng.permutation(len(truth))[:channels]:
        while np.mean(found[row] != 0) < share:
            count = length if share == 1 else round(SFREQ * rng.uniform(1, 4))
            where = found[row, rng.integers(length - count + 1) :][:count]
            burst = noise[rng.integers(len(noise) - count) :][:count]
            if not where.any():
                fade = dsp.windows.tukey(count + 2, 0.2 * SFREQ / count)[1:-1]
                where += size * truth[row].std() / burst.std() * burst * fade
    return found


def ours(signal: np.ndarray) -> np.ndarray:
    everything: dict[str, Any] = {"estimate": "mean", "min_confidence": 0, "max_gap": 1}
    result = jaxfill.repair(signal, SFREQ, ch_names=NAMES, detect="artifacts", **everything)
    return np.asarray(result.data)


def theirs(
    name: str, signals: np.ndarray, calibration: np.ndarray, python: str, cache: Path
) -> np.ndarray:
    pins = CLEANERS.with_name("artifacts_peers.txt")
    parts = (signals.tobytes(), calibration.tobytes(), CLEANERS.read_bytes(), pins.read_bytes())
    out = cache / f"{name}-{hashlib.sha256(b''.join(parts)).hexdigest()[:16]}.npy"
    if not out.exists():
        source, draft = cache / "input.npz", cache / "output.npy"
        np.savez(source, signals=signals, calibration=calibration, names=NAMES, sfreq=SFREQ)
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        subprocess.run([python, CLEANERS, name, source, draft], check=True, env=environment)
        draft.replace(out)
    return np.asarray(np.load(out))


def score(output: np.ndarray, truth: np.ndarray, noise: np.ndarray) -> list[float]:
    """Found, left, changed, harm and dropped. A dropped sample counts as changed to zero."""
    dropped, is_noisy = np.isnan(output), noise != 0
    output = np.nan_to_num(output)
    changed = np.abs(output - truth - noise) > 1e-6 * truth.std()
    error, found, left = (output - truth) ** 2, np.nan, np.nan
    if is_noisy.any():
        found, left = changed[is_noisy].mean(), error[is_noisy].sum() / np.sum(noise**2)
    harm = error[~is_noisy].sum() / np.sum(truth[~is_noisy] ** 2)
    return [found, left, changed[~is_noisy].mean(), harm, dropped.mean()]


def main(eegmmidb: Path, nstdb: Path, python: str, cache: Path) -> None:
    cache.mkdir(parents=True, exist_ok=True)
    records = {record: read_noise(nstdb, record) for record, *_ in NOISES.values()}
    scores: dict[str, dict[str, list[list[float]]]] = {t: defaultdict(list) for t in NOISES}
    for index, person in enumerate(PEOPLE):
        truth, calibration = read_eeg(eegmmidb, person, 7), read_eeg(eegmmidb, person, 11)
        noises = [
            added(truth, records[record], size, channels, share, seed=100 * number + index)
            for number, (record, size, channels, share) in enumerate(NOISES.values())
        ]
        signals = truth + np.array(noises)
        outputs = {"jaxfill": np.array([ours(signal) for signal in signals])}
        for label, name in PEERS.items():
            outputs[label] = theirs(name, signals, calibration, python, cache)
        for label, cleaned in outputs.items():
            for title, output, noise in zip(NOISES, cleaned, noises, strict=True):
                scores[title][label].append(score(output, truth, noise))
    print("| Noise | Cleaner | Found | Left | Clean changed | Harm | Dropped |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for title, by_cleaner in scores.items():
        for place, (label, rows) in enumerate(by_cleaner.items()):
            cells = ["" if np.isnan(mean) else f"{mean:.1%}" for mean in np.mean(rows, axis=0)]
            print(f"| {'' if place else title} | {label} | {' | '.join(cells)} |")


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3], Path(sys.argv[4]))
