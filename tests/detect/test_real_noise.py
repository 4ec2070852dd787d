"""Electrode noise from the MIT-BIH Noise Stress Test Database, laid over real recordings.

The bounds are a user's. The search is worth running if it finds four fifths of the noisy samples,
with nine tenths of the noise's energy, and costs under a twentieth of the sound ones.
"""

import numpy as np
import pytest
import wfdb
from detect.flags import masks, near, overwritten
from scipy import signal as dsp

import jaxfill

SECONDS = 60


def highpassed(signal, sfreq):
    return dsp.sosfiltfilt(dsp.butter(4, 1, "high", fs=sfreq, output="sos"), signal)


def bursts(data_dir, record, truth, sfreq, rows, rng):
    """Three of 2 to 4 s in each row, at the size of that row's signal."""
    file = np.load(data_dir / "wild" / "noise" / f"{record}.npz")
    source = file["data"][1, : 600 * 360].astype(float)
    source, noise = highpassed(dsp.resample_poly(source, sfreq, 360), sfreq), np.zeros(truth.shape)
    for row in rows:
        for onset in np.array([5, 23, 41]) + rng.uniform(0, 10, 3):
            start, count = round(onset * sfreq), round(rng.uniform(2, 4) * sfreq)
            burst = source[rng.integers(len(source) - count) :][:count]
            fade = dsp.windows.tukey(count + 2, 0.1)[1:-1]
            noise[row, start : start + count] = truth[row].std() / burst.std() * burst * fade
    return noise


def assert_worth_running(trials, sfreq):
    noise, flags = map(np.concatenate, zip(*trials, strict=True))
    assert flags[noise != 0].mean() > 0.8
    assert np.sum(noise[flags] ** 2) > 0.9 * np.sum(noise**2)
    assert flags[~near(noise != 0, sfreq)].mean() < 0.05


@pytest.fixture(scope="module")
def people(data_dir):
    recordings = map(jaxfill.read, sorted(data_dir.glob("eegmmidb/*/*R07.edf"))[:4])
    return [
        (highpassed(each.get_data()[::2, : SECONDS * 160], 160), each.ch_names[::2])
        for each in recordings
    ]


@pytest.mark.parametrize("record", ["em", "ma", "bw"], ids=["motion", "muscle", "wander"])
def test_noise_of_four_times_the_eeg_is_found(data_dir, people, record):
    rng, trials = np.random.default_rng(0), []
    for truth, names in people:
        noise = 4 * bursts(data_dir, record, truth, 160, rng.permutation(32)[:5], rng)
        flags = overwritten(masks(truth + noise, 160, names), truth.shape)
        trials.append((noise / truth.std(axis=1, keepdims=True), flags))
    assert_worth_running(trials, 160)


@pytest.mark.parametrize("record", ["em", "ma"], ids=["motion", "muscle"])
def test_noise_of_twice_the_ecg_is_found(data_dir, record):
    rng, trials = np.random.default_rng(0), []
    for name in ("209", "212"):
        truth = wfdb.rdrecord(str(data_dir / "mitdb" / name), sampto=SECONDS * 360).p_signal.T
        noise = 2 * bursts(data_dir, record, truth, 360, [0], rng)
        flags = overwritten(masks(truth + noise, 360, kind="ecg"), truth.shape)
        trials.append((noise / truth.std(axis=1, keepdims=True), flags))
    assert_worth_running(trials, 360)
