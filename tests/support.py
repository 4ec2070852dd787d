"""Damage and small files that several test modules use."""

import json

import edfio
import mne
import numpy as np

import jaxfill

# For the tests that compare a fill with the truth, sample by sample.
MEAN = {"estimate": "mean", "min_confidence": 0, "max_gap": 1}


def dead(eeg, *names):
    return np.isin(eeg.ch_names, names)[:, None] & np.ones(eeg.data.shape, bool)


def scattered(shape, count=40, longest=120, seed=0):
    rng = np.random.default_rng(seed)
    missing = np.zeros(shape, bool)
    for _ in range(count):
        start = rng.integers(shape[1] - longest)
        missing[rng.integers(shape[0]), start : start + rng.integers(longest // 4, longest)] = True
    return missing


def blackouts(shape, length=10, every=400):
    return np.broadcast_to((np.arange(shape[1]) + every // 2) % every < length, shape).copy()


def repair(eeg, missing, data=None, **options):
    """With the mean in every gap, unless the options say otherwise."""
    return by_default(eeg, missing, data, **(MEAN | options))


def by_default(eeg, missing, data=None, **options):
    damaged = np.where(missing, np.nan, eeg.data if data is None else data)
    return jaxfill.repair(damaged, eeg.sfreq, **({"ch_names": eeg.ch_names} | options))


def channel(result, name):
    return next(entry for entry in result.summary["channels"] if entry["name"] == name)


def as_raw(eeg):
    raw = mne.io.RawArray(eeg.data.copy(), mne.create_info(list(eeg.ch_names), eeg.sfreq, "eeg"))
    known = mne.channels.get_builtin_montages()
    return raw.set_montage("colin27_1005" if "colin27_1005" in known else "standard_1005")


def write_edf(path, eeg, data=None, *, extra=(), annotations=None):
    """Plain EDF where there are no annotations."""
    signals = [
        edfio.EdfSignal(
            1e6 * row, eeg.sfreq, label=name, physical_dimension="uV", physical_range=(-800, 800)
        )
        for name, row in zip(eeg.ch_names, eeg.data if data is None else data, strict=True)
    ]
    edfio.Edf([*signals, *extra], annotations=annotations).write(path)
    return path


def prepare(dataset, source, data_dir, **options):
    """The prepared corpus, and its description."""
    from jaxfill.data_pipelines import builder_class, prepared

    builder = builder_class(dataset)(source=source, data_dir=data_dir, **options)
    builder.download_and_prepare()
    return prepared.open_corpus(builder.folder), prepared.description(builder.folder)


def assert_same_windows(one, other):
    assert (one.layout, one.ranges) == (other.layout, other.ranges)
    for split, windows in one.windows.items():
        for ours, theirs in zip(windows, other.windows[split], strict=True):
            np.testing.assert_equal(tuple(ours), tuple(theirs))


def tiny_config(name="smoke", **changes):
    """Write a config key's dots as two underscores."""
    from jaxfill.configs import loading

    return loading.load(name, [f"--config.{k.replace('__', '.')}={v}" for k, v in changes.items()])


def metrics(workdir, key="loss"):
    lines = map(json.loads, (workdir / "metrics.jsonl").read_text().splitlines())
    return {line["step"]: line[key] for line in lines if key in line}


def pulses(seconds, sfreq, seed=0):
    """A simulated PPG."""
    rng, time = np.random.default_rng(seed), np.arange(round(seconds * sfreq)) / sfreq
    phase = 2 * np.pi * rng.uniform(1, 1.6) * time + 0.3 * np.sin(1.5 * time)
    return np.sin(phase) + 0.35 * np.sin(2 * phase - 0.5) + 0.002 * rng.normal(size=len(time))


def write_wfdb(folder, name, signals, sfreq, fmt="16", comments=None):
    import wfdb

    wfdb.wrsamp(
        name,
        sfreq,
        ["mV"] * len(signals),
        list(signals),
        p_signal=np.stack(list(signals.values()), axis=1),
        fmt=[fmt] * len(signals),
        comments=comments,
        write_dir=str(folder),
    )


def heart(kind, seconds, sfreq, bpm=70, seed=0, slow=()):
    """A simulated ECG or PPG whose rate follows the breath, and the times of its beats.

    The intervals whose numbers are in `slow` are a tenth longer.
    """
    rng, time = np.random.default_rng(seed), np.arange(round(seconds * sfreq)) / sfreq
    period, count = 60 / bpm, np.arange(int(seconds * bpm / 60) + 4)
    beats = period * (np.cumsum(1 + 0.01 * np.sin(1.3 * count) + 0.1 * np.isin(count, slow)) - 2.3)
    # A wave's delay, width and height. The waves draw together as the heart speeds up.
    waves = {
        "ecg": [(-0.18, 0.025, 0.12), (0, 0.015, 1), (0.035, 0.015, -0.25), (0.27, 0.05, 0.3)],
        "ppg": [(0.3, 0.06, 0.8), (0.42, 0.1, 0.6), (0.65, 0.12, 0.3)],
    }[kind]
    offsets = (time - beats[:, None]) / min(period, 1) ** (0.6 if kind == "ecg" else 1)
    signal = sum(h * np.exp(-0.5 * ((offsets - at) / w) ** 2).sum(axis=0) for at, w, h in waves)
    return signal + 0.005 * rng.normal(size=len(time)), beats


def during(signal, sfreq, *stretches):
    time = np.arange(signal.shape[-1]) / sfreq
    inside = np.any([(start <= time) & (time < stop) for start, stop in stretches], axis=0)
    return np.broadcast_to(inside, signal.shape).copy()
