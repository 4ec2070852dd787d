"""The rows on repair: each makes its input, runs us and the peer, and compares the results."""

import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import recordings
from measure import HERE, JAXFILL, Bench, Failure, Row, Run, middle
from recordings import EEG_SFREQ, RUN_SECONDS

import jaxfill
from jaxfill.numerics.signals import Z90

_BLOCK = 120
_PEER_BLOCKS = {8: 80, 20: 10}  # by rank: about half a minute of its time
_LEAST_OPTSPACE_RATIO, _LEAST_RATIO_OF_A_GPU = 60, 1000
_MOST_MEGABYTES = {"long": 500, "dense": 1200}
_COVERAGE = 0.85, 0.95
_IMPORTS = "import jax, mne.io, scipy.signal"


def repair_command(source: Path, *flags: str) -> list[object]:
    out = source.with_stem("fixed")
    return [*JAXFILL, "repair", source, "--out", out, "--overwrite", *flags]


def optspace(bench: Bench) -> Iterator[Row]:
    """Ten minutes, in which each row of a block loses a run of 12 samples."""
    parts = [recordings.two_caps(bench.data, first) for first in range(0, 10, 2)]
    truth = np.concatenate([recordings.high_passed(part, EEG_SFREQ) for part in parts], axis=1)
    return _against_gemelli(bench, truth, "optspace", "OptSpace", _LEAST_OPTSPACE_RATIO)


def many_blocks(bench: Bench) -> Iterator[Row]:
    """Two minutes, repeated with other gaps."""
    blocks = 20 if bench.is_rehearsal else 10_000
    part = recordings.high_passed(recordings.two_caps(bench.data, 0), EEG_SFREQ).astype(np.float32)
    truth = part.take(np.arange(blocks * _BLOCK), axis=1, mode="wrap")
    work = f"OptSpace on {blocks:,} blocks"
    return _against_gemelli(bench, truth, "optspace_alone", work, _LEAST_RATIO_OF_A_GPU)


def _against_gemelli(
    bench: Bench, truth: np.ndarray, function: str, work: str, least_ratio: float
) -> Iterator[Row]:
    blocks = truth.shape[1] // _BLOCK
    starts = np.random.default_rng(0).integers(_BLOCK, size=(len(truth), blocks))
    runs = (np.arange(_BLOCK) - np.arange(_BLOCK)[:, None]) % _BLOCK < 12
    hidden = runs[starts].reshape(truth.shape)
    everything, sample, out = (bench.scratch / f"{name}.npy" for name in ("all", "some", "out"))
    np.save(everything, damaged := np.where(hidden, np.nan, truth))
    for rank, most in _PEER_BLOCKS.items():
        count = 2 if bench.is_rehearsal else most
        some = (np.arange(truth.shape[1]) // _BLOCK) % (blocks // count) == 0
        np.save(sample, damaged[:, some])
        ours = bench.ours(function, everything, out, rank).scaled(1 / blocks)
        error = _error(np.load(out, mmap_mode="r")[:, some], truth[:, some], hidden[:, some])
        peer = bench.peer("gemelli", sample, out, rank).scaled(1 / count)
        theirs = math.nan if peer.failure else _error(np.load(out), truth[:, some], hidden[:, some])
        names = f"{work}, a block at rank {rank}", f"gemelli, on {count} of them"
        yield Row(*names, ours, peer, least_ratio, _versus(error, theirs), error <= 1.05 * theirs)


def two_minutes_on_both(bench: Bench) -> Iterator[Row]:
    yield _on_both(bench, "two minutes", RUN_SECONDS / 3600, 1 if bench.is_rehearsal else 5)


def ten_hours_on_both(bench: Bench) -> Iterator[Row]:
    length, hours, turns = ("six minutes", 0.1, 1) if bench.is_rehearsal else ("ten hours", 10, 2)
    yield _on_both(bench, length, hours, turns)


def _on_both(bench: Bench, length: str, hours: float, turns: int) -> Row:
    """The same command with and without the accelerator. Its first two minutes are scored."""
    source, (truth, names) = bench.scratch / "in.edf", recordings.eeg_run(bench.data, 2)
    bads = recordings.write_eeg(bench.data, source, hours, dropouts=True)

    def start_of(path: Path) -> np.ndarray:
        return jaxfill.read(path).source.read(range(len(truth)), 0, truth.shape[1])

    gaps = np.isin(names, bads)[:, None] | (np.abs(start_of(source) - truth) > 1e-6)
    command, cache = repair_command(source, "--bads", ",".join(bads)), bench.empty_cache()
    commands, firsts, errors = (command, ["env", "JAX_PLATFORMS=cpu", *command]), [], []
    for words in commands:
        firsts.append(bench.process(*words, cache=cache)[0])
        fill = recordings.high_passed(start_of(source.with_stem("fixed")), EEG_SFREQ)
        errors.append(_error(fill, recordings.high_passed(truth, EEG_SFREQ), gaps))
    ours, peer = _in_turns(bench, turns, *commands, cache=cache)
    ours = replace(ours, compile_seconds=max(firsts[0].seconds - ours.seconds, 0))
    # The two may differ by rounding.
    work, holds = f"`jaxfill repair` of {length}", errors[0] <= 1.001 * errors[1]
    return Row(work, "This host's CPU", ours, peer, 1, _versus(*errors), holds)


def dead_channels(bench: Bench) -> Iterator[Row]:
    source = bench.scratch / "in.edf"
    truth, names = recordings.eeg_run(bench.data, 2)

    def error(path: Path, rows: list[int]) -> float:
        fill = jaxfill.read(path).source.read(rows, 0, truth.shape[1])
        return _error(*(recordings.high_passed(x, EEG_SFREQ) for x in (fill, truth[rows])))

    for hours, least_ratio, turns in ((1, 1 / 1.25, 5), (10, 1 / 0.6, 3)):
        bads = recordings.write_eeg(bench.data, source, hours)
        rows, listed = [names.index(name) for name in bads], ",".join(bads)
        spline = source.with_stem("spline")
        command = bench.peers_python, HERE / "peers.py", "mne_spline", source, spline, listed
        ours, peer = _in_turns(bench, turns, repair_command(source, "--bads", listed), command)
        errors = error(source.with_stem("fixed"), rows), error(spline, rows)
        holds = errors[0] <= errors[1] and ours.megabytes <= _MOST_MEGABYTES["long"]
        work = f"{hours} h of EDF with 7 bad channels"
        yield Row(work, "MNE-Python", ours, peer, least_ratio, _versus(*errors), holds)


def short_file(bench: Bench) -> Iterator[Row]:
    source = bench.scratch / "short.edf"
    bads = recordings.write_eeg(bench.data, source, RUN_SECONDS / 3600)
    command = repair_command(source, "--bads", ",".join(bads))
    first, later, imports = _in_turns(bench, 5, command, command, [sys.executable, "-c", _IMPORTS])
    for work, ours, most in (("with an empty cache", first, 3), ("a later run", later, 1.5)):
        yield Row(f"Two minutes of EDF, {work}", "Imports", ours, imports, 1 / most, "", True)


def _in_turns(
    bench: Bench, turns: int, *commands: Sequence[object], cache: Path | None = None
) -> list[Run]:
    """A slow spell of the machine then meets them all. By default, a turn's cache starts empty."""
    runs = []
    for _ in range(turns):
        own = cache or bench.empty_cache()
        runs.append([bench.process(*words, cache=own)[0] for words in commands])
    return [middle(own) for own in zip(*runs, strict=True)]


def dense_and_fast(bench: Bench) -> Iterator[Row]:
    usual = _simulated_caps(bench, 64, 250)
    for channels, sfreq in ((384, 250), (64, 5000)):
        ours, covered = _simulated_caps(bench, channels, sfreq)
        holds = (
            ours.megabytes < _MOST_MEGABYTES["dense"] and _COVERAGE[0] <= covered <= _COVERAGE[1]
        )
        quality = f"the 90% bars cover {covered:.0%} against {usual[1]:.0%}"
        work = f"60 s of {channels} channels at {sfreq:,} Hz"
        yield Row(work, "64 at 250 Hz", ours, usual[0], 1 / 6, quality, holds)


def _simulated_caps(bench: Bench, channels: int, sfreq: int) -> tuple[Run, float]:
    """The middle run of three simulations, and the coverage over all of them."""
    source, out = bench.scratch / "cap.npz", bench.scratch / "out.npy"
    runs, covered = [], []
    for seed in range(3):
        cap = recordings.dense_cap(channels, sfreq, seed)
        truth, missing = cap.pop("truth"), cap.pop("missing")
        np.savez(source, signal=np.where(missing, np.nan, truth), **cap)
        runs.append(bench.ours("cap", source, out))
        fill, std = np.load(out)
        covered.append(np.mean(np.abs(fill - truth[missing]) <= Z90 * std))
    return middle(runs), float(np.mean(covered))


def bad_spans(bench: Bench) -> Iterator[Row]:
    runs = [recordings.eeg_run(bench.data, 2, run) for run in (3, 7, 11, 3, 7)]
    truth = recordings.high_passed(np.concatenate([run[0] for run in runs], axis=1), EEG_SFREQ)
    damaged, bad = recordings.with_bad_spans(truth, 0.05)
    source, out = bench.scratch / "spans.npz", bench.scratch / "out.npy"
    np.savez(source, signal=damaged, names=runs[0][1], sfreq=EEG_SFREQ)
    ours = bench.ours("artifacts", source, out)
    fill = np.load(out)
    peer = bench.peer("autoreject", source, out)
    if peer.failure:
        raise Failure(peer.failure)
    # Over all samples that autoreject keeps, so that a miss and a false alarm both count.
    kept = np.isfinite(np.load(out)) & np.isfinite(fill)
    lost = np.sum(truth[bad & kept] ** 2)
    errors = [float(np.sum((x - truth)[kept] ** 2) / lost) for x in (fill, np.load(out))]
    work = f"{len(runs) * RUN_SECONDS // 60} min of EEG with 5% bad spans"
    yield Row(work, "autoreject", ours, peer, 5, _versus(*errors), errors[0] <= errors[1])


def day_of_ecg(bench: Bench) -> Iterator[Row]:
    """The network is untrained, so the quality is held against the straight line's."""
    source, gaps = bench.scratch / "in.hea", recordings.wearable_gaps(bench.data)
    command = repair_command(source, "--estimate", "mean")
    recordings.write_ecg(bench.data, source, 0.5, gaps)
    first = bench.whole(*command, repeats=1)
    recordings.write_ecg(bench.data, source, 24, gaps)
    ours = bench.whole(*command, repeats=1, cache=first.facts["cache"])
    ours = replace(ours, compile_seconds=first.compile_seconds)
    truth = recordings.ecg_lead(bench.data)
    damaged, fill = (
        jaxfill.read(path).source.read([0], 0, len(truth))[0]
        for path in (source, source.with_stem("fixed"))
    )
    seen, time = np.isfinite(damaged), np.arange(len(truth))
    line, level = np.interp(time, time[seen], damaged[seen]), truth.mean()
    errors = [_error(x - level, truth - level, ~seen & np.isfinite(fill)) for x in (fill, line)]
    peer = bench.ours("bdc_forward").scaled(24 * 12)
    quality = f"error {errors[0]:.2f}, and a line's {errors[1]:.2f}"
    work = "24 h of ECG with wearable dropouts"
    yield Row(work, "Our BDC, scaled", ours, peer, 50, quality, errors[0] < errors[1])


def help_text(bench: Bench) -> Iterator[Row]:
    ours = bench.whole(Path(sys.executable).with_name("jaxfill"), "--help", repeats=5)
    peer = bench.whole(sys.executable, "-c", "import jax", repeats=5)
    yield Row("`jaxfill --help`", "`import jax`", ours, peer, 1, "", True)


def _error(fill: np.ndarray, truth: np.ndarray, where: np.ndarray | bool = True) -> float:
    return float(np.sum((fill - truth) ** 2, where=where) / np.sum(truth**2, where=where))


def _versus(ours: float, theirs: float) -> str:
    return f"error {ours:.3f} against {theirs:.3f}"
