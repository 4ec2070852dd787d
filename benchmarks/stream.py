"""The tables of `docs/live.md`.

python benchmarks/stream.py accuracy DATA
python benchmarks/stream.py time DATA
python benchmarks/stream.py asr DATA NSTDB_FOLDER

DATA is the folder of `docs/accuracy.md`. `asr` needs the meegkit of `artifacts_peers.txt`.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import artifacts_peers as peers
import numpy as np
from accuracy import datasets
from accuracy.datasets import Sample
from scipy.signal import resample_poly, welch
from threadpoolctl import threadpool_limits

import jaxfill
from jaxfill import functional

PEOPLE, SECONDS, PIECE_SECONDS = 6, 20, 0.04
# The share of the channels, the seconds that they are out, the seconds between onsets, the delay.
DAMAGES = {
    "A sixth of the channels dead": (1 / 6, np.inf, np.inf, 0.0),
    "A ninth out for 2 s": (1 / 9, 2.0, 2.5, 0.0),
    "A ninth out for 0.1 s": (1 / 9, 0.1, 0.5, 0.0),
    "The same, with a delay of 0.3 s": (1 / 9, 0.1, 0.5, 0.3),
    "All out for 40 ms": (1.0, 0.04, 0.5, 0.0),
    "The same, with a delay of 0.15 s": (1.0, 0.04, 0.5, 0.15),
}


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*titles: str) -> None:
    row(*titles)
    print("|---|" + "--:|" * (len(titles) - 1))


def laboratory(data: Path, person: int, run: int) -> Sample:
    return datasets.read_eeg(datasets.find(data, f"eegmmidb/*/S{person:03}R{run:02}.edf"))


def fitted(sample: Sample) -> jaxfill.Model:
    return jaxfill.fit(sample.signal, sample.sfreq, ch_names=sample.ch_names, kind="eeg")


def gaps(
    shape: tuple[int, ...], sfreq: float, share: float, length: float, every: float
) -> np.ndarray:
    rng, lost = np.random.default_rng(0), np.zeros(shape, bool)
    for onset in np.arange(2, shape[1] / sfreq - length, every) if length < np.inf else [0]:
        span = slice(round(onset * sfreq), round(min((onset + length) * sfreq, shape[1])))
        lost[rng.permutation(shape[0])[: round(share * shape[0])], span] = True
    return lost


def scored(model: jaxfill.Model, truth: np.ndarray, lost: np.ndarray, delay: float) -> list[float]:
    """Our error over the file's, and the coverage of both."""
    damaged = np.where(lost, np.nan, truth)
    step = functional.stream_step(model.params, detect="marked", delay=delay)
    live = step(step.start, np.pad(damaged, ((0, 0), (0, step.lag)), constant_values=np.nan))[1]
    file = jaxfill.repair(damaged, method=model, detect="marked", estimate="mean", min_confidence=0)
    fills = (live.data[:, step.lag :], live.std[:, step.lag :]), (file.data, file.std)
    ours, theirs = (np.mean((data - truth)[lost] ** 2) for data, _ in fills)
    return [ours / theirs, *(np.mean((abs(x - truth) < 1.645 * std)[lost]) for x, std in fills)]


def power_bias(model: jaxfill.Model, truth: np.ndarray, sfreq: float) -> list[float]:
    """In dB from 8 to 30 Hz, of the mean and of a draw in dead channels."""
    dead, step = (
        gaps(truth.shape, sfreq, 1 / 6, np.inf, np.inf),
        functional.stream_step(model.params),
    )
    damaged, noise = np.where(dead, np.nan, truth), np.random.default_rng(0).normal(size=dead.shape)
    signals = [truth, *(step(step.start, damaged, each)[1].data for each in (None, noise))]
    power = welch(np.array(signals)[:, dead[:, 0]], nperseg=round(sfreq))[1][..., 8:30].sum(axis=2)
    return list(10 * np.log10(power[1:] / power[0]).mean(axis=1))


def accuracy(data: Path) -> None:
    sets = {
        "Laboratory": [
            (laboratory(data, n, 3), laboratory(data, n, 7)) for n in range(1, 1 + PEOPLE)
        ]
    }
    for name, samples in datasets.caps(data).items():
        sets[name] = [(each.cut(0, 40), each.cut(40, 60)) for each in samples[:: 24 // PEOPLE]]
    scores: dict[str, list[list[float]]] = {title: [] for title in DAMAGES}
    header("Cap", "`obvious`", "`artifacts`", "In the file", "Mean", "Draw")
    for name, pairs in sets.items():
        replaced, biases = [], []
        for earlier, later in pairs:
            model, truth = fitted(earlier), later.cut(0, SECONDS).signal
            for title, (*damage, delay) in DAMAGES.items():
                lost = gaps(truth.shape, later.sfreq, *damage)
                scores[title].append(scored(model, truth, lost, delay))
            steps = (
                functional.stream_step(model.params, detect=d) for d in ("obvious", "artifacts")
            )
            file = jaxfill.repair(truth, method=model, detect="artifacts", min_confidence=0)
            masks = [*(step(step.start, truth)[1].filled for step in steps), file.filled]
            replaced.append([mask.mean() for mask in masks])
            biases.append(power_bias(model, truth, later.sfreq))
        shares = (f"{share:.2%}" for share in np.mean(replaced, axis=0))
        row(name, *shares, *(f"{bias:+.1f} dB" for bias in np.mean(biases, axis=0)))
    print()
    header("Damage", *sets, "Worst", "Coverage", "In the file")
    for title, found in scores.items():
        ratios, *coverages = np.transpose(found)
        means = np.exp(np.log(ratios).reshape(len(sets), -1).mean(axis=1))
        row(
            title,
            *(f"{x:.2f}" for x in (*means, ratios.max())),
            *(f"{c.mean():.0%}" for c in coverages),
        )


def pushing(stream: jaxfill.Stream) -> Callable[[np.ndarray], np.ndarray]:
    return lambda piece: stream.push(piece).data


def timed(
    push: Callable[[np.ndarray], np.ndarray], signal: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The output, and the milliseconds that each piece took."""
    outputs, times = [], []
    with threadpool_limits(1):
        for piece in np.split(signal, range(size, signal.shape[1], size), axis=1):
            start = time.perf_counter()
            outputs.append(push(piece))
            times.append(time.perf_counter() - start)
    return np.hstack(outputs), 1e3 * np.array(times)


def speed(data: Path) -> None:
    earlier, later = (laboratory(data, 2, run).cut(0, 60) for run in (3, 7))
    header("Rate", "Start", "Median", "99th percentile", "With lost packets")
    for sfreq in (160, 250, 500, 1000):
        first, signal = (
            resample_poly(each.signal, sfreq, 160, axis=1) for each in (earlier, later)
        )
        model = jaxfill.fit(first, sfreq, ch_names=earlier.ch_names)
        signal[[3, 20, 40]] = np.nan
        signal[10] += gaps((1, signal.shape[1]), sfreq, 1, 2, 10)[0] * np.random.default_rng(
            0
        ).normal(0, 5e-4, signal.shape[1])
        start = time.perf_counter()
        push = pushing(jaxfill.Stream(model, detect="artifacts", estimate="sample"))
        seconds = time.perf_counter() - start
        usual, lossy = (
            timed(push, x, round(PIECE_SECONDS * sfreq))[1]
            for x in (signal, np.where(gaps(signal.shape, sfreq, 1, 0.04, 0.5), np.nan, signal))
        )
        times = (*np.percentile(usual, [50, 99]), np.percentile(lossy, 99))
        row(f"{sfreq} Hz", f"{seconds:.1f} s", *(f"{ms:.1f} ms" for ms in times))


def beside_asr(data: Path, nstdb: Path) -> None:
    from meegkit.asr import ASR

    def ours(calibration: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        model = jaxfill.fit(calibration, peers.SFREQ, ch_names=peers.NAMES)
        return pushing(jaxfill.Stream(model, detect="artifacts", estimate="mean"))

    def theirs(calibration: np.ndarray, cutoff: float) -> Callable[[np.ndarray], np.ndarray]:
        asr = ASR(sfreq=peers.SFREQ, cutoff=cutoff)
        asr.fit(1e6 * calibration)
        return lambda piece: 1e-6 * asr.transform(1e6 * piece)

    cleaners = {"jaxfill": (ours, PIECE_SECONDS)} | {
        f"ASR, cutoff {cutoff}, pieces of {seconds:g} s": (
            lambda x, c=cutoff: theirs(x, c),
            seconds,
        )
        for cutoff in (5, 20)
        for seconds in (PIECE_SECONDS, 0.5)
    }
    noises = [peers.read_noise(nstdb, name) for name in ("em", "ma")]
    header("Cleaner", "Delay", "Left", "Clean changed", "Harm")
    for label, (calibrated, seconds) in cleaners.items():
        scores, size = [], round(seconds * peers.SFREQ)
        for seed, person in enumerate(peers.PEOPLE):
            calibration, truth = (peers.read_eeg(data / "eegmmidb", person, run) for run in (11, 7))
            truth = truth[:, : 30 * peers.SFREQ]
            noise = np.add(
                *(peers.added(truth, x, 4.0, 3, 0.1, 10 * seed + n) for n, x in enumerate(noises))
            )
            output, times = timed(calibrated(calibration), truth + noise, size)
            scores.append([np.percentile(times, 99), *peers.score(output, truth, noise)[1:4]])
        compute, *shares = np.mean(scores, axis=0)
        row(label, f"{1e3 * size / peers.SFREQ + compute:.0f} ms", *(f"{x:.1%}" for x in shares))


if __name__ == "__main__":
    tables: dict[tuple[str, int], Callable[..., None]]
    tables = {("accuracy", 3): accuracy, ("time", 3): speed, ("asr", 4): beside_asr}
    if not (table := tables.get(("".join(sys.argv[1:2]), len(sys.argv)))):
        sys.exit(__doc__)
    table(*map(Path, sys.argv[2:]))
