"""Cut a group's gaps into chunks, fill those, and join them without seams.

Every method runs through here, whether it repairs a file, checks itself or enters a benchmark.
"""

from collections.abc import Generator, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxfill.core import blocks, progress, spans, threads, workers
from jaxfill.core.labels import HEART_KINDS
from jaxfill.core.spans import Spans
from jaxfill.engine.fill.fallback import ChunkFill, ChunkFiller
from jaxfill.engine.fit.model import GroupModel
from jaxfill.engine.read.group import Group
from jaxfill.methods.base import Boundary, Method, Request
from jaxfill.numerics.arrays import in_epochs
from jaxfill.numerics.signals import Signal

# With many channels or a high rate, a chunk may have so many times the usual number of values, to
# be of a usual length.
_MOST_EXCESS, _USUAL_SECONDS = 1.5, 30.0
_LEAST_SECONDS = 8.0  # of a chunk, however many values that takes
# Less work than this is done before a worker process has started. The samples are one channel's.
_SAMPLES_FOR_WORKERS, _CHUNKS_FOR_WORKERS = 1 << 20, 8
# Segments of up to so many samples are filled together, up to so many values in all. It pays to
# take along a few that have no gap.
_EPOCH_SAMPLES, _VALUES_OF_EPOCHS, _INTACT_EPOCHS = 1 << 12, 1 << 20, 4
_FADE_SECONDS = 1.0
_LEVEL_SECONDS = 4.0  # on each side of a gap, from which its level is taken


class _Chunk(NamedTuple):
    """The samples from `start` to `stop` are filled, and those from `low` to `high` are read."""

    start: int
    stop: int
    low: int
    high: int
    segment: tuple[int, int]
    epochs: int = 1  # If there are several, `segment` is all of them.


class _Task(NamedTuple):
    signal: Signal
    requests: list[Request]
    kept: tuple[int, int]  # the samples of the signal whose fill is used


def fill(
    model: GroupModel,
    group: Group,
    requests: Sequence[Request],
    skipped: Spans,
    with_trust: bool = True,
) -> Generator[tuple[int, list[ChunkFill]], None, None]:
    """Each chunk's start and a fill of its `group.damaged` rows for each request, in order.

    Gaps within `skipped` stay NaN.
    """
    chunks = _chunks(model.method, group, spans.difference(spans.union(*group.gaps), skipped))
    chunks = _gathered(chunks, group) if model.method.takes_epochs else chunks
    fade = max(round(_FADE_SECONDS * group.sensors.sfreq), 1)

    def read(chunk: _Chunk) -> _Task:
        wanted = spans.difference(spans.as_spans([chunk.start, chunk.stop + fade]), skipped)
        signal = group.read(chunk.low, chunk.high)
        place: dict[str, Any] = {
            "start": chunk.low,
            "epochs": chunk.epochs,
            "wanted": spans.to_mask(wanted, chunk.low, chunk.high),
            "boundary": _boundary(group, chunk, signal),
            "companions": group.read_companions(chunk.low, chunk.high),
        }
        kept = chunk.start - chunk.low, chunk.stop + fade - chunk.low
        return _Task(signal, [replace(request, **place) for request in requests], kept)

    in_order, filler = threads.in_order, ChunkFiller(model, group.damaged, group.dead, with_trust)
    if is_worth_workers(model.method, [chunk.high - chunk.low for chunk in chunks]):
        in_order, filler = workers.in_order, filler.for_another_process()
    fills = in_order(partial(_filled, filler), map(read, chunks))
    tails: list[ChunkFill] = []
    reached = None
    for (start, stop, _, _, segment, _), wholes in zip(chunks, fills, strict=True):
        progress.report("Filling", start / group.length)
        bodies = [whole.cut(0, stop - start) for whole in wholes]
        if start == reached != segment[0]:
            for tail, body in zip(tails, bodies, strict=True):
                _fade_in(tail, body)
        tails, reached = [whole.cut(stop - start, stop - start + fade) for whole in wholes], stop
        yield start, bodies


def fill_in_memory(
    model: GroupModel, group: Group, requests: Sequence[Request] = (Request(),)
) -> tuple[list[Signal], Signal | None]:
    """The estimates for each request, and the std of the first. NaN wherever there is none."""
    values = [np.full((len(group.picks), group.length), np.nan) for _ in requests]
    std = values[0].copy() if model.method.has_std else None
    with progress.muted():
        for start, parts in fill(model, group, requests, spans.as_spans(), with_trust=False):
            where = group.damaged, slice(start, start + parts[0].values.shape[1])
            for whole, part in zip(values, parts, strict=True):
                whole[where] = part.values
            if std is not None and parts[0].std is not None:
                std[where] = parts[0].std
    return values, std


def _filled(filler: ChunkFiller, task: _Task) -> list[ChunkFill]:
    fills = [fill.cut(*task.kept) for fill in filler.fills(task.signal, task.requests)]
    # A copy frees the context while the fill waits.
    return deepcopy(fills) if 2 * (task.kept[1] - task.kept[0]) < task.signal.shape[1] else fills


def is_worth_workers(method: Method, lengths: Sequence[int]) -> bool:
    """Whether chunks of these lengths should go to processes, and not to threads."""
    is_long = sum(lengths) >= _SAMPLES_FOR_WORKERS and len(lengths) >= _CHUNKS_FOR_WORKERS
    return is_long and method.is_gil_bound


def _chunks(method: Method, group: Group, gaps: Spans) -> list[_Chunk]:
    sfreq, (shortest, longest) = group.sensors.sfreq, method.chunk_seconds
    samples, asked = blocks.VALUES_AT_ONCE / len(group.picks), method.context_seconds * sfreq
    # A draw of EEG holds several more arrays for each damaged row.
    draws_eeg = method.can_sample and group.sensors.kind not in HEART_KINDS
    is_heavy = draws_eeg and 2 * len(group.damaged) > len(group.picks)
    affordable = np.clip(_USUAL_SECONDS * sfreq, samples / (1 + is_heavy), _MOST_EXCESS * samples)
    most = max(round(min(max(affordable, _LEAST_SECONDS * sfreq), longest * sfreq)), 1)
    least = min(round(shortest * sfreq), most)
    # The context shrinks with the chunk, or it would be most of what is read.
    context = max(round(np.clip(samples / 2, asked / 2, asked)), 2)
    chunks = []
    for first, last in group.segments.tolist():
        for start, stop in _runs(spans.within(gaps, first, last).tolist(), least, most, context):
            size = min(max(stop - start + 2 * context, least), last - first)
            # Near an end of the segment, the room that is missing there is taken on the other side.
            low = min(max((start + stop - size) // 2, first), last - size)
            if stop - start + 2 * context >= least:
                low = max(start - context, first)
                size = min(stop + context, last) - low
            chunks.append(_Chunk(start, stop, low, low + size, (first, last)))
    return chunks


def _gathered(chunks: Sequence[_Chunk], group: Group) -> list[_Chunk]:
    """Joins the chunks that are whole, short segments of one length, as epochs are."""
    edges, channels, joined = group.segments[:, 0], len(group.picks), list[_Chunk]()
    for chunk in chunks:
        size, last = chunk.high - chunk.low, joined[-1] if joined else chunk
        first, own = np.searchsorted(edges, [last.low, chunk.low]).tolist()
        count = own - first + 1
        if (
            all((each.low, each.high) == each.segment for each in (last, chunk))
            and 0 < count - last.epochs <= _INTACT_EPOCHS + 1
            and size <= _EPOCH_SAMPLES
            and count * channels * max(size, channels) <= _VALUES_OF_EPOCHS
            and np.all(spans.lengths(group.segments[first:own]) == size)
        ):
            ends = last.low, chunk.high
            joined[-1] = _Chunk(*ends, *ends, ends, count)
        else:
            joined.append(chunk)
    return joined


def _runs(gaps: Sequence[list[int]], least: int, most: int, context: int) -> list[list[int]]:
    """Gathers gaps that would read the same samples. Only a gap longer than `most` is cut."""
    runs: list[list[int]] = []
    for start, stop in gaps:
        length = stop - runs[-1][0] if runs else np.inf
        if length <= least or (length <= most + 2 * context and start - runs[-1][1] < 2 * context):
            runs[-1][1] = stop
        else:
            edges = np.linspace(start, stop, -(-(stop - start) // most) + 1).astype(int)
            runs += [list(pair) for pair in pairwise(edges.tolist())]
    return runs


def _fade_in(earlier: ChunkFill, later: ChunkFill) -> None:
    length = min(earlier.values.shape[1], later.values.shape[1])
    share = np.linspace(1, 0, length)
    for old, new in ((earlier.values, later.values), (earlier.std, later.std)):
        if old is not None and new is not None:
            new[:, :length] += share * np.nan_to_num(old[:, :length] - new[:, :length])


def _boundary(group: Group, chunk: _Chunk, signal: Signal) -> Boundary:
    size = signal.shape[1] // chunk.epochs
    epochs = in_epochs(signal, (chunk.epochs,))
    is_lost = np.isnan(epochs[..., [0, -1]]) & ~group.dead[:, None]
    if (chunk.low, chunk.high) == chunk.segment:  # A gap that fills it has no sample beside it.
        at = is_lost.all(axis=-1)
        is_lost[at] = ~np.isnan(epochs[at]).all(axis=-1, keepdims=True)
    both = np.full((2, *is_lost.shape), np.nan)
    for epoch, row, side in np.argwhere(is_lost).tolist():
        low = chunk.low + epoch * size
        segment = (low, low + size) if chunk.epochs > 1 else chunk.segment
        both[:, epoch, row, side] = _across_gap(group, row, low + side * (size - 1), segment)
    return Boundary(*(both if chunk.epochs > 1 else both[:, 0]))


def _across_gap(group: Group, row: int, time: int, segment: tuple[int, int]) -> tuple[float, float]:
    """At `time` in a gap: the line between its edge samples, and between the levels beside it."""
    gaps, reach = group.gaps[row], max(round(_LEVEL_SECONDS * group.sensors.sfreq), 1)
    start, stop = gaps[np.searchsorted(gaps[:, 1], time, side="right")].tolist()
    sides = []
    if start > segment[0]:
        before = group.read(max(start - reach, segment[0]), start, row)[0]
        sides.append((start - 1, before[-1], np.nanmean(before)))
    if stop < segment[1]:
        after = group.read(stop, min(stop + reach, segment[1]), row)[0]
        sides.append((stop, after[0], np.nanmean(after)))
    if not sides:
        return np.nan, np.nan
    times, samples, levels = zip(*sides, strict=True)
    return float(np.interp(time, times, samples)), float(np.interp(time, times, levels))
