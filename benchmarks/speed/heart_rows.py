"""The rows on ECG."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
import recordings
from measure import Bench, Row, Run
from repair_rows import length, repair_command, scored

import jaxfill

_DRAWS = 20
_SAME_BEAT_SECONDS = 0.05


def beats(bench: Bench, minutes: int) -> Iterator[Row]:
    """A record with many ectopic beats."""
    record = jaxfill.read(bench.data / "mitdb" / "106.hea")
    leads = record.get_data().take(range(round(60 * minutes * record.sfreq)), axis=1, mode="wrap")
    source, *outs = (bench.scratch / name for name in ("ecg.npz", "ours.npy", "theirs.npy"))
    np.savez(source, signal=leads, sfreq=record.sfreq)
    ours, peer, quality = (
        bench.ours("beats", source, outs[0]),
        bench.peer("sleepecg", source, outs[1]),
        "",
    )
    if not peer.failure:
        own, theirs = map(np.load, outs)
        shared = sum(np.abs(own - time).min() < _SAME_BEAT_SECONDS for time in theirs)
        quality = f"{len(own):,} beats in a lead against {len(theirs):,}; {shared:,} are the same"
    yield Row(f"The beats of {length(minutes)} of two-lead ECG", "sleepecg", ours, peer, quality)


def draws(bench: Bench, minutes: int) -> Iterator[Row]:
    source = bench.scratch / "in.hea"
    recordings.write_ecg(bench.data, source, minutes / 60, recordings.wearable_gaps(bench.data))
    ours, repair = bench.ours("draws", source, _DRAWS), bench.ours("heart", source)
    work = f"{_DRAWS} draws of {length(minutes)} of ECG with dropouts, with their beats"
    quality = f"{min(ours.facts['counts']):,} to {max(ours.facts['counts']):,} beats"
    yield Row(work, "The repair itself", ours, repair, quality)


def long_ecg(bench: Bench, minutes: int) -> Iterator[Row]:
    """The network is untrained, so the quality is held against the straight line's."""
    source, gaps = bench.scratch / "in.hea", recordings.wearable_gaps(bench.data)
    command, sample = repair_command(source), min(minutes, 30)
    recordings.write_ecg(bench.data, source, sample / 60, gaps)
    first = bench.whole(*command, repeats=1)
    recordings.write_ecg(bench.data, source, minutes / 60, gaps)
    ours = bench.whole(*command, repeats=1, cache=first.facts["cache"])
    ours = replace(ours, compile_seconds=first.compile_seconds)
    truth = recordings.ecg_lead(bench.data)[: 60 * sample * recordings.ECG_SFREQ]
    damaged, fill = (
        jaxfill.read(path).source.read([0], 0, len(truth))[0] - truth.mean()
        for path in (source, source.with_stem("fixed"))
    )
    seen, time, truth = np.isfinite(damaged), np.arange(len(truth)), truth - truth.mean()
    line = scored(np.interp(time, time[seen], damaged[seen]), truth, ~seen & np.isfinite(fill))
    quality = f"error {scored(fill, truth, ~seen)}, and a line's {line}"
    work = f"{length(minutes)} of ECG with wearable dropouts, whole process"
    yield Row(
        work, "Our BDC, scaled", ours, _five_minutes_of_bdc(bench).scaled(minutes / 5), quality
    )


@cache
def _five_minutes_of_bdc(bench: Bench) -> Run:
    return bench.ours("bdc_forward")
