"""The peers of `artifacts_peers.py`, which runs this in an environment of their own.

python benchmarks/artifacts_cleaners.py NAME INPUT.npz OUTPUT.npy
"""

import copy
import sys
from collections.abc import Callable

import mne
import numpy as np

Cleaner = Callable[[mne.io.RawArray], np.ndarray]


def pyprep(raw: mne.io.RawArray) -> np.ndarray:
    """Every test for bad channels, and then splines. The reference stays, as it does for all."""
    from pyprep import NoisyChannels

    finder = NoisyChannels(raw, random_state=0)
    finder.find_all_bads()
    raw.info["bads"] = finder.get_bads()
    return raw.interpolate_bads(origin=(0, 0, 0.04)).get_data()


def autoreject(raw: mne.io.RawArray) -> np.ndarray:
    """On epochs of a second. One that it drops becomes NaN."""
    from autoreject import AutoReject

    epochs = mne.make_fixed_length_epochs(raw, 1.0, preload=True)
    whole = np.full(epochs.get_data().shape, np.nan)
    cleaner = AutoReject(n_interpolate=np.array([1, 4, 8]), random_state=0, verbose=False)
    kept = cleaner.fit_transform(epochs)
    whole[kept.selection] = kept.get_data()
    return np.hstack(list(whole))


def asr(calibration: np.ndarray, sfreq: int, cutoff: float) -> Cleaner:
    """Calibrated on a run without added noise, and fed microvolts a second at a time."""
    from meegkit.asr import ASR

    calibrated = ASR(sfreq=sfreq, cutoff=cutoff)
    calibrated.fit(1e6 * calibration)

    def clean(raw: mne.io.RawArray) -> np.ndarray:
        fresh = copy.deepcopy(calibrated)
        seconds = np.split(1e6 * raw.get_data(), raw.n_times // sfreq, axis=1)
        return 1e-6 * np.hstack([fresh.transform(second) for second in seconds])

    return clean


def main(name: str, source: str, out: str) -> None:
    mne.set_log_level("ERROR")
    given = np.load(source)
    sfreq = int(given["sfreq"])
    info = mne.create_info(given["names"].tolist(), sfreq, "eeg").set_montage("colin27_1005")
    plain: dict[str, Cleaner] = {"pyprep": pyprep, "autoreject": autoreject}
    clean = plain.get(name) or asr(given["calibration"], sfreq, float(name.removeprefix("asr")))
    np.save(out, [clean(mne.io.RawArray(signal, info.copy())) for signal in given["signals"]])


if __name__ == "__main__":
    main(*sys.argv[1:])
