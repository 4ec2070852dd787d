"""The rows on EEG: each makes its input, runs us and the peer, and compares the results."""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import recordings
from measure import HERE, JAXFILL, Bench, Failure, Row, Run, middle
from recordings import BLOCK, EEG_SFREQ, RUN_SECONDS

import jaxfill
from jaxfill.numerics.signals import Z90

_PEER_BLOCKS = {8: 40, 20: 10}  # by rank
_IMPORTS = "import mne.io, scipy.signal"
# By the row's name: its words, the form that `ours.eeg` takes, and gaps beside the dead channels.
_FORMS: dict[str, tuple[str, str, Callable[[int, int], np.ndarray] | None]] = {
    "raw": ("one `Raw`", "raw", None),
    "epochs": ("epochs of a second", "epochs", None),
    "masked": ("epochs with 5% of (epoch, channel) masked", "epochs", recordings.masked_epochs),
    "packets": ("a `Raw` with 150 lost packets a minute", "raw", recordings.lost_packets),
    "fit": ("`jaxfill.fit`", "fit", None),
}


def repair_command(source: Path, *flags: str) -> list[object]:
    out = source.with_stem("fixed")
    return [*JAXFILL, "repair", source, "--out", out, "--overwrite", *flags]


def length(minutes: int) -> str:
    return f"{minutes} min" if minutes % 60 else f"{minutes // 60} h"


def scored(fill: np.ndarray, truth: np.ndarray, gaps: np.ndarray | bool = True) -> str:
    """The squared error over the power, in the gaps that were filled, and the share of the rest."""
    filled = gaps & np.isfinite(fill)
    error = np.sum((fill - truth) ** 2, where=filled) / np.sum(truth**2, where=filled)
    left = np.mean(np.isnan(fill), where=gaps)
    return f"{error:.3f}" + (f" with {left:.1%} left" if left else "")


def beside_raw(name: str, bench: Bench, minutes: int) -> Iterator[Row]:
    (ours, error), (raw, usual) = (_in_form(bench, each, minutes) for each in (name, "raw"))
    work = f"{length(minutes)} of 64 channels with 3 dead: {_FORMS[name][0]}"
    yield Row(work, f"Our repair of {_FORMS['raw'][0]}", ours, raw, _versus(error, usual))


@cache
def _in_form(bench: Bench, name: str, minutes: int) -> tuple[Run, str]:
    (truth, names), (_, form, damage) = recordings.long_eeg(bench.data, minutes), _FORMS[name]
    gaps = damage(len(truth), minutes) if damage else np.zeros(truth.shape, bool)
    signal, dead = np.where(gaps, np.nan, truth), recordings.dead_rows(names, 3)
    signal[dead], gaps[dead] = 0, True
    source, out = bench.scratch / "eeg.npz", bench.scratch / "out.npy"
    np.savez(source, signal=signal, names=names, sfreq=EEG_SFREQ, bads=np.take(names, dead))
    return bench.ours("eeg", source, out, form), scored(np.load(out), truth, gaps)


def wfdb(bench: Bench, minutes: int) -> Iterator[Row]:
    def run(suffix: str) -> tuple[Run, str]:
        source, out = (bench.scratch / f"{name}{suffix}" for name in ("in", "fixed"))
        bads = recordings.write_eeg(bench.data, source, minutes / 60, dead=3)
        return bench.ours("file_to_file", source, out, *bads), _of_dead(bench, out, bads)

    (ours, error), (edf, usual) = run(".hea"), run(".edf")
    work = f"{length(minutes)} of 64 channels with 3 dead: WFDB, file to file"
    yield Row(work, "Our repair of EDF", ours, edf, _versus(error, usual))


def dead_channels(bench: Bench, minutes: int) -> Iterator[Row]:
    source, spline = bench.scratch / "in.edf", bench.scratch / "spline.edf"
    bads = recordings.write_eeg(bench.data, source, minutes / 60)
    command = bench.peers_python, HERE / "peers.py", "mne_spline", source, spline, ",".join(bads)
    ours, peer = _in_turns(bench, 3, repair_command(source, "--bads", ",".join(bads)), command)
    errors = (_of_dead(bench, path, bads) for path in (source.with_stem("fixed"), spline))
    work = f"{length(minutes)} of EDF with 7 dead channels, whole process"
    yield Row(work, "MNE-Python", ours, peer, _versus(*errors))


def _of_dead(bench: Bench, path: Path, bads: list[str]) -> str:
    """The error in the first minute of a file that `write_eeg` made."""
    truth, names = recordings.eeg_run(bench.data, 2)
    rows, size = [names.index(name) for name in bads], 60 * EEG_SFREQ
    fill = jaxfill.read(path).source.read(rows, 0, size)
    return scored(*(recordings.high_passed(x, EEG_SFREQ) for x in (fill, truth[rows, :size])))


def optspace(bench: Bench, minutes: int) -> Iterator[Row]:
    blocks = 60 * minutes * EEG_SFREQ // BLOCK
    parts = [recordings.two_caps(bench.data, first) for first in range(0, min(minutes, 10), 2)]
    truth = np.hstack([recordings.high_passed(part, EEG_SFREQ) for part in parts])
    yield _against_gemelli(bench, truth, blocks, "optspace", 8)


def many_blocks(bench: Bench) -> Iterator[Row]:
    truth = recordings.high_passed(recordings.two_caps(bench.data, 0), EEG_SFREQ).astype(np.float32)
    blocks = 20 if bench.is_rehearsal else 10_000
    return (_against_gemelli(bench, truth, blocks, "optspace_alone", rank) for rank in _PEER_BLOCKS)


def _against_gemelli(bench: Bench, truth: np.ndarray, blocks: int, function: str, rank: int) -> Row:
    """The signal is repeated with other gaps, to make so many blocks."""
    truth = truth.take(np.arange(blocks * BLOCK), axis=1, mode="wrap")
    gaps, count = recordings.gaps_in_blocks(len(truth), blocks), _PEER_BLOCKS[rank]
    count = 2 if bench.is_rehearsal else count
    some = np.isin(np.arange(truth.shape[1]) // BLOCK, blocks // count * np.arange(count))
    everything, sample, out = (bench.scratch / f"{name}.npy" for name in ("all", "some", "out"))
    np.save(everything, damaged := np.where(gaps, np.nan, truth))
    np.save(sample, damaged[:, some])
    ours = bench.ours(function, everything, out, rank).scaled(1 / blocks)
    error = scored(np.load(out, mmap_mode="r")[:, some], truth[:, some], gaps[:, some])
    peer = bench.peer("gemelli", sample, out, rank).scaled(1 / count)
    theirs = "" if peer.failure else scored(np.load(out), truth[:, some], gaps[:, some])
    work = f"OptSpace at rank {rank}, for each of {blocks:,} blocks"
    return Row(work, "gemelli", ours, peer, _versus(error, theirs))


def two_minutes_on_both(bench: Bench) -> Iterator[Row]:
    yield _on_both(bench, "two minutes", RUN_SECONDS / 3600, 1 if bench.is_rehearsal else 5)


def ten_hours_on_both(bench: Bench) -> Iterator[Row]:
    words, hours, turns = ("six minutes", 0.1, 1) if bench.is_rehearsal else ("ten hours", 10, 2)
    yield _on_both(bench, words, hours, turns)


def _on_both(bench: Bench, words: str, hours: float, turns: int) -> Row:
    """The same command with and without the accelerator. Its first two minutes are scored."""
    source, (truth, names) = bench.scratch / "in.edf", recordings.eeg_run(bench.data, 2)
    bads = recordings.write_eeg(bench.data, source, hours, dropouts=True)

    def start_of(path: Path) -> np.ndarray:
        return jaxfill.read(path).source.read(range(len(truth)), 0, truth.shape[1])

    gaps = np.isin(names, bads)[:, None] | (np.abs(start_of(source) - truth) > 1e-6)
    command, cache = repair_command(source, "--bads", ",".join(bads)), bench.empty_cache()
    commands, firsts, errors = (command, ["env", "JAX_PLATFORMS=cpu", *command]), [], []
    for each in commands:
        firsts.append(bench.process(*each, cache=cache)[0])
        fill = recordings.high_passed(start_of(source.with_stem("fixed")), EEG_SFREQ)
        errors.append(scored(fill, recordings.high_passed(truth, EEG_SFREQ), gaps))
    ours, peer = _in_turns(bench, turns, *commands, cache=cache)
    ours = replace(ours, compile_seconds=max(firsts[0].seconds - ours.seconds, 0))
    return Row(f"`jaxfill repair` of {words}", "This host's CPU", ours, peer, _versus(*errors))


def short_file(bench: Bench) -> Iterator[Row]:
    source = bench.scratch / "short.edf"
    bads = recordings.write_eeg(bench.data, source, RUN_SECONDS / 3600)
    command = repair_command(source, "--bads", ",".join(bads))
    first, later, imports = _in_turns(bench, 5, command, command, [sys.executable, "-c", _IMPORTS])
    for work, ours in (("with an empty cache", first), ("a later run", later)):
        yield Row(f"Two minutes of EDF, {work}", "Imports", ours, imports)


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
        quality = f"the 90% bars cover {covered:.0%} against {usual[1]:.0%}"
        work = f"60 s of {channels} channels at {sfreq:,} Hz"
        yield Row(work, "64 at 250 Hz", ours, usual[0], quality)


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


def bad_spans(bench: Bench, minutes: int) -> Iterator[Row]:
    truth, names = recordings.long_eeg(bench.data, minutes)
    damaged, bad = recordings.with_bad_spans(truth, 0.05)
    source, out = bench.scratch / "spans.npz", bench.scratch / "out.npy"
    np.savez(source, signal=damaged, names=names, sfreq=EEG_SFREQ)
    ours = bench.ours("artifacts", source, out)
    fill = np.load(out)
    peer = bench.peer("autoreject", source, out)
    if peer.failure:
        raise Failure(peer.failure)
    # Over all samples that both keep, so that a miss and a false alarm both count.
    kept = np.isfinite(np.load(out)) & np.isfinite(fill)
    errors = (
        f"{np.sum((x - truth)[kept] ** 2) / np.sum(truth[bad & kept] ** 2):.3f} with "
        f"{np.isnan(x).mean():.1%} of all samples dropped"
        for x in (fill, np.load(out))
    )
    work = f"{length(minutes)} of EEG with 5% bad spans"
    yield Row(work, "autoreject", ours, peer, _versus(*errors))


def help_text(bench: Bench) -> Iterator[Row]:
    ours = bench.whole(Path(sys.executable).with_name("jaxfill"), "--help", repeats=5)
    peer = bench.whole(sys.executable, "-c", "import jax", repeats=5)
    yield Row("`jaxfill --help`", "`import jax`", ours, peer)


def _versus(ours: str, theirs: str) -> str:
    return f"error {ours}, against {theirs}"
