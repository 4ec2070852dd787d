"""A second pass over a group of channels, which blanks the known gaps and looks for artifacts."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxfill.core import blocks, progress, spans
from jaxfill.core.blocks import Block
from jaxfill.core.errors import InputError
from jaxfill.core.labels import HEART_KINDS
from jaxfill.core.recording import Recording
from jaxfill.core.spans import Spans
from jaxfill.core.threads import in_order
from jaxfill.detect import filters, heart, neural, statistics
from jaxfill.detect.causes import SUSPECT, Findings
from jaxfill.detect.statistics import Learned
from jaxfill.numerics import coarse
from jaxfill.numerics.signals import Flags, Signal

_BLOCK_SECONDS, _CONTEXT_SECONDS = 60.0, 6.0
_APART_CELLS = 4  # between the blocks of a batch, so that no filter reaches from one to the next

# The thresholds of the level `optspace`.
_JUMP_VOLTS, _APART_VOLTS = 250e-6, 150e-6
_FAST_SECONDS, _SLOW_SECONDS = 0.02, 0.16
_DEVIATIONS = 10.0
_BAD_INSTANT = 0.75  # of the channels


def block_size(channels: int, sfreq: float) -> float:
    """In samples. It may take twice the usual memory, since it must outlast an artifact."""
    return max(min(_BLOCK_SECONDS * sfreq, 2 * blocks.VALUES_AT_ONCE / channels), 4 * sfreq)


def find(
    recording: Recording, picks: Sequence[int], known: Sequence[Spans], level: str, learned: Learned
) -> list[Findings]:
    """For each channel; none of it is `known`."""
    first, names = recording.channels[picks[0]], [recording.channels[pick].name for pick in picks]
    sfreq, kind, prior = first.sfreq, first.kind, statistics.prior_for(picks, learned)
    size, cell = block_size(len(picks), sfreq), int(np.prod(coarse.grid(sfreq)))
    context = round(min(_CONTEXT_SECONDS * sfreq, size / 4))
    every = blocks.cut(recording.segments(picks[0]), size, context)
    # An epoch is too short to show what is usual, so epochs are judged together.
    is_pooled = level == "artifacts" and kind not in HEART_KINDS
    batches = _batches(every, size) if is_pooled else [[block] for block in every]

    def offsets(batch: list[Block]) -> list[int]:
        cells = [-((block.low - block.high) // cell) + _APART_CELLS for block in batch[:-1]]
        return (cell * np.cumsum([0, *cells])).tolist()

    def read(batch: list[Block]) -> Signal:
        places = offsets(batch)
        joined = np.full((len(picks), places[-1] + batch[-1].high - batch[-1].low), np.nan)
        for at, (low, _, _, high) in zip(places, batch, strict=True):
            is_known = np.array([spans.to_mask(gaps, low, high) for gaps in known])
            signal = recording.source.read(picks, low, high)
            np.copyto(joined[:, at : at + high - low], signal, where=~is_known)
        return joined

    def judge(signal: Signal) -> dict[str, Flags]:
        if level == "optspace":
            return {"threshold": _beyond_thresholds(signal, sfreq)} if kind == "eeg" else {}
        if signal.shape[1] < max(0.5 * sfreq, 32) or sfreq < 10:
            return {}
        if kind in HEART_KINDS:
            return heart.find(signal, sfreq, kind, names)
        return neural.find(signal, sfreq, kind == "eeg", names, prior)

    parts: list[dict[str, list[Spans]]] = [defaultdict(list) for _ in picks]
    for batch, found in zip(batches, in_order(judge, map(read, batches)), strict=True):
        progress.report("Looking for artifacts", batch[0].start / first.n_samples)
        for at, (low, start, stop, _) in zip(offsets(batch), batch, strict=True):
            for cause, flags in found.items():
                own = flags[:, at + start - low : at + stop - low]
                for row in np.flatnonzero(own.any(axis=1)).tolist():
                    parts[row][cause].append(start + spans.find(own[row]))
    return [_joined(own, gaps) for own, gaps in zip(parts, known, strict=True)]


def _batches(every: list[Block], size: float) -> list[list[Block]]:
    """Each of at least half the size, as far as there is so much."""
    batches: list[list[Block]] = []
    for block in every:
        if not batches or batches[-1][-1].stop - batches[-1][0].start >= size / 2:
            batches.append([])
        batches[-1].append(block)
    if len(batches) > 1 and batches[-1][-1].stop - batches[-1][0].start < size / 4:
        batches[-2:] = [batches[-2] + batches[-1]]
    return batches


def _joined(parts: dict[str, list[Spans]], known: Spans) -> Findings:
    """A sample that has several causes keeps the first."""
    found, taken = {}, known
    for cause in [cause for cause in parts if cause not in SUSPECT]:
        found[cause] = spans.difference(spans.union(*parts[cause]), taken)
        taken = spans.union(taken, found[cause])
    suspect = {cause: spans.union(*rows) for cause, rows in parts.items() if cause in SUSPECT}
    return found | suspect


def _beyond_thresholds(raw: Signal, sfreq: float) -> Flags:
    """Those of Naik, Dehaene-Lambertz and Battaglia (2023), for filtered infant EEG in volts.

    The paper leaves the jump's interval and the two averages open. Those are our reading.
    """
    signal, missing = filters.centred(raw), np.isnan(raw)
    std = 0.0 if missing.all() else float(np.sqrt(np.mean(signal**2, where=~missing)))
    if np.median(np.abs(signal)) > 0.05:
        raise InputError(
            "The optspace thresholds are in volts, and this EEG is far too large to be. Scale it, "
            "or use detect 'artifacts', which needs no unit."
        )
    fast, slow = (filters.moving_average(signal, s, sfreq) for s in (_FAST_SECONDS, _SLOW_SECONDS))
    bad = np.abs(np.diff(signal, prepend=signal[:, :1])) > _JUMP_VOLTS
    bad |= (np.abs(fast - slow) > _APART_VOLTS) | (np.abs(signal) > _DEVIATIONS * std)
    return np.asarray(bad | ((bad | missing).mean(axis=0) > _BAD_INSTANT))
