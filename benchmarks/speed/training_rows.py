"""The rows on training. A peer gets our weights, and must compute the same function with them."""

import json
import math
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import recordings
from measure import HERE, JAXFILL, Bench, Failure, Row, Run

_PARTICIPANTS = 12
_FAST = "precision=bfloat16", "model.attention_dropout=0"
_PAPER_S_DROPOUT = 0.1  # of attention
_SMALL_BDC = "batch_size=2 model.width=32 model.heads=2 model.feedforward=64 model.layers=1"
_REHEARSED = {
    "bdc": f"{_SMALL_BDC} data.window=200",
    "bdc_mimic_ecg": f"{_SMALL_BDC} data.window=600 model.reach=32",
    "m_cnnae": "model.width=16 data.window=64",
}
_FORMS = {"flex": "flex_attention", "sdpa": "fused attention"}


def bdc(bench: Bench) -> Iterator[Row]:
    ours = _step(bench, "bdc", "batch_size=4")
    peer = _peer(bench, "torch_bdc", ours, "plain", _PAPER_S_DROPOUT)
    share = ours.facts["flops"] / ours.seconds / bench.ours("matrix_product").facts["rate"]
    quality = f"{_agreement(ours, peer)}; {share:.0%} of the matrix-product rate"
    yield Row("A step of BDC, 4 x 1,000", "PyTorch", ours, peer, quality)


def brits(bench: Bench) -> Iterator[Row]:
    ours = _step(bench, "brits", "batch_size=4")
    peer = _peer(bench, "pypots", ours)
    # PyPOTS has further weights, for the channels that this signal lacks.
    agreement = _agreement(ours, peer, counts_weights=False)
    yield Row("A step of BRITS, 4 x 1,000", "PyPOTS", ours, peer, agreement)


def fast_bdc(bench: Bench) -> Iterator[Row]:
    return _against_pytorch(bench, "bdc")


def fast_bdc_mimic_ecg(bench: Bench) -> Iterator[Row]:
    return _against_pytorch(bench, "bdc_mimic_ecg")


def _against_pytorch(bench: Bench, name: str) -> Iterator[Row]:
    ours = _step(bench, name, *_FAST)
    facts = ours.facts
    work = f"A step of `{name}`, {facts['batch_size']} x {facts['window']:,}"

    def row(peer_name: str, peer: Run) -> Row:
        agreement = _agreement(ours, peer)
        quality = f"{agreement}; ours in {facts['arithmetic']}, attention {facts['attention']}"
        return Row(work, peer_name, ours, peer, quality)

    eager = _peer(bench, "torch_bdc", ours, "plain", _PAPER_S_DROPOUT)
    yield row("PyTorch, eager float32", eager)
    # Blocks attend to more keys than the window holds, so they stand in only where flex fails.
    can_flex = facts["options"]["reach"] and facts["platform"] != "cpu"  # a CPU has no gradient
    for form in ("flex", "sdpa") if can_flex else ("sdpa",):
        peer = _peer(bench, "torch_bdc", ours, form, facts["options"]["attention_dropout"])
        if not peer.failure:
            break
    yield row(f"PyTorch, compiled bfloat16 with {_FORMS[form]}", peer)


def against_a_loop(bench: Bench) -> Iterator[Row]:
    ours = _step(bench, "m_cnnae")
    work = f"A step of `m_cnnae`, {len(ours.facts['counts'])} ragged participants"
    for form, peer_name in (
        ("loop", "A loop in PyTorch"),
        ("joined", "PyTorch, with only their own layers in the loop"),
    ):
        peer = _peer(bench, "torch_cnnae", ours, form)
        quality = f"{_agreement(ours, peer)}; both in {ours.facts['arithmetic']}"
        yield Row(work, peer_name, ours, peer, quality)


def waiting_for_eeg(bench: Bench) -> Iterator[Row]:
    # The windows have the paper's 400 samples.
    data = _prepared(bench, "recordings", bench.data / "eegmmidb", "--seconds", 2.5, "--test", "")
    yield _waiting(bench, "m_cnnae", data, "precision=bfloat16")


def waiting_for_ecg(bench: Bench) -> Iterator[Row]:
    yield _waiting(bench, "bdc", _prepared(bench, "ptbxl", bench.data / "ptbxl"), *_FAST)


def _waiting(bench: Bench, name: str, data: Path, *changes: str) -> Row:
    """The first lap of the log is left out, since it compiles."""
    lap, workdir = 5 if bench.is_rehearsal else 100, bench.empty_cache() / "run"
    own = f"data.path={data}", f"steps={6 * lap}", f"log_every={lap}", *changes
    flags = (f"--config.{each}" for each in _changes(bench, name, *own))
    launch = "env", f"JAXFILL_PYTHON={sys.executable}", "bash", HERE.parents[1] / "launch/train.sh"
    whole, _ = bench.process(*launch, name, workdir, *flags)
    (start,), (first, *laps) = (
        [json.loads(line) for line in (workdir / file).read_text().splitlines()]
        for file in ("starts.jsonl", "metrics.jsonl")
    )
    steps, seconds = (laps[-1][key] - first[key] for key in ("step", "seconds"))
    waited = max(sum(each["input_wait_seconds"] for each in laps), 1e-9)
    compiling = max(first["seconds"] - lap * seconds / steps, 0)
    ours = Run(waited / steps, whole.megabytes, compiling, start)
    quality = (
        f"{waited / seconds:.1%} waiting; {steps * start['batch_size'] / seconds:,.0f} windows a "
        f"second on {start['device_kind']}; the loss goes from {first['loss']:.3g} to "
        f"{laps[-1]['loss']:.3g}"
    )
    work, step = f"Waiting for input in `launch/train.sh {name}`", Run(seconds / steps, math.nan)
    return Row(work, "The whole step", ours, step, quality)


def ragged(bench: Bench) -> Iterator[Row]:
    """Participants of 64 to 126 channels, as in AJILE12, read from a prepared data set."""
    import mne

    study = bench.scratch / "study"
    for person, count in enumerate(np.linspace(64, 126, _PARTICIPANTS).astype(int).tolist()):
        info = mne.create_info(count, recordings.EEG_SFREQ, "eeg")
        raw = mne.io.RawArray(recordings.two_caps(bench.data, person)[:count], info, verbose=False)
        (study / f"sub-{person:02}").mkdir(parents=True)
        raw.save(study / f"sub-{person:02}" / "rest_raw.fif", verbose=False)
    data = _prepared(bench, "recordings", study, "--seconds", 2.5, "--test", "")
    ours, peer = bench.ours("ragged_step", data), bench.ours("ragged_loop", data)
    difference = abs(ours.facts["loss"] / peer.facts["loss"] - 1)
    quality = (
        f"losses differ by {difference:.0e}; {ours.facts['compilations']} compilation; "
        f"{ours.facts['waiting']:.1%} waiting for input"
    )
    yield Row("A step of M-CNNAE, 12 participants", "A loop", ours, peer, quality)


def _prepared(bench: Bench, dataset: str, source: Path, *flags: object) -> Path:
    if not source.is_dir():
        raise Failure(f"There is no folder {source}. docs/speed.md says which data are needed.")
    data = bench.empty_cache() / "data"
    places = "--source", source, "--data_dir", data
    bench.process(*JAXFILL, "prepare", dataset, *places, *flags)
    return data


def _changes(bench: Bench, name: str, *own: str) -> list[str]:
    """Each key once. The user's have the last word."""
    small = _REHEARSED[name].split() if bench.is_rehearsal else []
    return list({each.partition("=")[0]: each for each in (*own, *small, *bench.changes)}.values())


def _step(bench: Bench, name: str, *changes: str) -> Run:
    return bench.ours("step", name, bench.scratch / "step.npz", *_changes(bench, name, *changes))


def _peer(bench: Bench, function: str, ours: Run, *arguments: object) -> Run:
    """It gets what the last `_step` has left."""
    return bench.peer(function, bench.scratch / "step.npz", json.dumps(ours.facts), *arguments)


def _agreement(ours: Run, peer: Run, counts_weights: bool = True) -> str:
    if peer.failure:
        return ""
    counts = f"; {ours.facts['parameters']:,} weights against {peer.facts['parameters']:,}"
    return f"outputs differ by {peer.facts['difference']:.0e}" + counts * counts_weights
