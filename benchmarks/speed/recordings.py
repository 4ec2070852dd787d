"""The inputs: real recordings, laid end to end or repeated, with simulated damage."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import signal as dsp
from scipy import special

import jaxfill
from jaxfill.core import spans
from jaxfill.data_pipelines.simulated import simulate_eeg
from jaxfill.io import patterns
from jaxfill.io.edf import header as edf_header
from jaxfill.io.positions import standard_places
from jaxfill.numerics import geometry

EEG_SFREQ, ECG_SFREQ = 160, 250
RUN_SECONDS = 120  # of each EEG run
WINDOW = 300 * ECG_SFREQ
BLOCK = 120  # of OptSpace
_STEPS_PER_VOLT = 2e5
# Electrodes often fail beside each other, and at the edge of the cap.
_DEAD = "C4", "CP4", "T7", "FT7", "TP7", "FP2", "OZ"

Gaps = Callable[[np.random.Generator], np.ndarray]


def eeg_run(data: Path, person: int, run: int = 3) -> tuple[np.ndarray, list[str]]:
    """64 channels in volts, and their standard names."""
    recording = jaxfill.read(data / "eegmmidb" / f"S{person:03}" / f"S{person:03}R{run:02}.edf")
    names = [name.strip(".") for name in recording.ch_names]
    return recording.get_data()[:, : RUN_SECONDS * EEG_SFREQ], names


def high_passed(signal: np.ndarray, sfreq: float) -> np.ndarray:
    return dsp.sosfiltfilt(dsp.butter(2, 0.5, "high", fs=sfreq, output="sos"), signal)


def two_caps(data: Path, first: int, run: int = 3) -> np.ndarray:
    """128 channels, as two people's caps side by side."""
    return np.concatenate([eeg_run(data, (first + i) % 10 + 1, run)[0] for i in range(2)])


def long_eeg(data: Path, minutes: int) -> tuple[np.ndarray, list[str]]:
    """One person's three runs, high-passed and repeated."""
    runs = [eeg_run(data, 2, run) for run in (3, 7, 11)]
    signal = np.hstack([high_passed(run[0], EEG_SFREQ) for run in runs])
    return signal.take(np.arange(60 * minutes * EEG_SFREQ), axis=1, mode="wrap"), runs[0][1]


def dead_rows(names: list[str], count: int) -> list[int]:
    return [[name.upper() for name in names].index(name) for name in _DEAD[:count]]


def unevenly(rows: int, columns: int, count: int, axis: int | None = None) -> np.ndarray:
    """True in `count` places, in all or along an axis. The rows' chances are log-normal."""
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(rows, 1)) + rng.gumbel(size=(rows, columns))
    return scores >= np.sort(scores, axis).take([-count], axis)


def masked_epochs(channels: int, minutes: int) -> np.ndarray:
    """5% of the pairs of a channel and a second."""
    return unevenly(channels, 60 * minutes, 3 * channels * minutes).repeat(EEG_SFREQ, axis=1)


def lost_packets(channels: int, minutes: int) -> np.ndarray:
    """150 packets of 25 ms in a minute, at a rate that changes every five seconds."""
    return np.tile(unevenly(12 * minutes, 200, 150 * minutes).repeat(4), (channels, 1))


def gaps_in_blocks(channels: int, blocks: int) -> np.ndarray:
    """In each block, 24 rows lose a run of 40 samples."""
    starts = np.random.default_rng(1).integers(BLOCK - 39, size=(channels, blocks))
    runs = (np.arange(BLOCK) - np.arange(BLOCK)[:, None]) // 40 == 0
    return (runs[starts] & unevenly(channels, blocks, 24, axis=0)[..., None]).reshape(channels, -1)


def write_eeg(
    data: Path, path: Path, hours: float, dropouts: bool = False, dead: int = 7
) -> list[str]:
    """As EDF or WFDB. Returns the dead channels. `dropouts` are of a second, one a minute."""
    (signal, names), rng = eeg_run(data, 2), np.random.default_rng(0)
    signal[rows := dead_rows(names, dead)] = 0
    words = np.round(1e6 * signal).astype("<i2").reshape(64, RUN_SECONDS, -1).swapaxes(0, 1)
    seconds, is_edf = round(3600 * hours), path.suffix == ".edf"
    with (path if is_edf else path.with_suffix(".dat")).open("wb") as file:
        if is_edf:
            file.write(_edf_header(names, seconds))
        else:
            _write_wfdb_header(path, names, EEG_SFREQ, seconds, "1/uV")
        for start in range(0, seconds, RUN_SECONDS):
            records = words.copy()
            if dropouts:
                records[[30, 90], rng.integers(64, size=2)] = 0
            file.write((records if is_edf else records.mT)[: seconds - start].tobytes())
    return [names[row] for row in rows]


def _edf_header(names: list[str], seconds: int) -> bytes:
    ends = {
        f"{kind}_{end}": value
        for kind in ("physical", "digital")
        for end, value in (("minimum", "-8192"), ("maximum", "8191"))
    }
    signals = [
        edf_header.blank_signal(label=name, unit="uV", samples_per_record=str(EEG_SFREQ), **ends)
        for name in names
    ]
    fields = edf_header.file_fields(None, seconds, 1, 2) | {"reserved": ""}
    return edf_header.Header(fields, tuple(signals)).to_bytes()


def _write_wfdb_header(path: Path, names: list[str], sfreq: int, seconds: int, gain: str) -> None:
    lines = [f"{path.stem}.dat 16 {gain} 16 0 0 0 0 {name}\n" for name in names]
    path.write_text(f"{path.stem} {len(names)} {sfreq} {seconds * sfreq}\n{''.join(lines)}")


def with_bad_spans(signal: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Flat, popping and loose stretches of 1 to 5 s in single channels, and where they are."""
    rng, damaged, bad = np.random.default_rng(0), signal.copy(), np.zeros(signal.shape, bool)
    chances = special.softmax(rng.normal(size=len(signal)))
    while bad.mean() < share:
        row, length = rng.choice(len(signal), p=chances), rng.integers(EEG_SFREQ, 5 * EEG_SFREQ)
        start = rng.integers(signal.shape[1] - length)
        where, size = np.s_[row, start : start + length], signal[row].std()
        if not bad[where].any():
            pop = 15 * size * rng.choice([-1, 1]) * np.exp(-4 * np.arange(length) / length)
            faults = (np.zeros(length), signal[where] + pop, 6 * size * rng.normal(size=length))
            damaged[where], bad[where] = faults[rng.integers(3)], True
    return damaged, bad


def dense_cap(channels: int, sfreq: int, seed: int) -> dict[str, Any]:
    """A minute of simulated EEG with a tenth of its channels dead, and 30 dropouts of a second."""
    rng, index = np.random.default_rng(seed), np.arange(channels) + 0.5
    height, angle = 1 - 1.2 * index / channels, np.pi * (1 + 5**0.5) * index
    around = np.sqrt(1 - height**2)
    positions = 0.095 * np.c_[around * np.cos(angle), around * np.sin(angle), height]
    positions += geometry.sphere_centre(np.array(list(standard_places().values())))
    names = tuple(f"E{row}" for row in range(channels))
    truth = simulate_eeg(60, sfreq, names, seed, positions).data
    missing, order = np.zeros(truth.shape, bool), rng.permutation(channels)
    missing[order[: channels // 10]] = True
    for start in range(sfreq // 2, truth.shape[1], 2 * sfreq):
        missing[rng.choice(order[channels // 10 :]), start : start + sfreq] = True
    return {"truth": truth, "missing": missing, "positions": positions, "sfreq": sfreq}


def wearable_gaps(data: Path) -> Gaps:
    """Five minutes of a real wearable's dropouts, drawn from all of PulseImpute's test patterns."""
    known = patterns.read(next(data.glob("pulseimpute/*/*/missing_ecg_test.csv")))

    def draw(rng: np.random.Generator) -> np.ndarray:
        gaps, length = known[rng.integers(len(known))]
        return spans.to_mask(gaps, 0, length)[np.arange(WINDOW) * length // WINDOW]

    return draw


def one_gap(rng: np.random.Generator) -> np.ndarray:
    """1 to 5 s of five minutes."""
    start = rng.integers(1000, WINDOW - 2000)
    return spans.to_mask(spans.as_spans([start, start + rng.integers(250, 1250)]), 0, WINDOW)


def ecg_lead(data: Path) -> np.ndarray:
    """Half an hour, in volts."""
    lead = jaxfill.read(data / "mitdb" / "100.hea").get_data()[0]
    return dsp.resample_poly(lead, 25, 36)[: 6 * WINDOW]


def write_ecg(data: Path, path: Path, hours: float, gaps: Gaps) -> None:
    words = np.round(_STEPS_PER_VOLT * ecg_lead(data)).astype("<i2").reshape(-1, WINDOW)
    seconds, rng = round(3600 * hours), np.random.default_rng(0)
    with path.with_suffix(".dat").open("wb") as file:
        for index, start in enumerate(range(0, seconds * ECG_SFREQ, WINDOW)):
            window = np.where(gaps(rng), np.int16(-(2**15)), words[index % len(words)])
            file.write(window[: seconds * ECG_SFREQ - start].tobytes())
    _write_wfdb_header(path, ["II"], ECG_SFREQ, seconds, "200/mV")
