"""A second pass over a group of channels, which blanks the known gaps and looks for artifacts."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from jaxfill.core import progress, spans
from jaxfill.core.labels import HEART_KINDS
from jaxfill.core.recording import Recording
from jaxfill.core.spans import Spans
from jaxfill.core.threads import in_order
from jaxfill.detect import heart, neural, optspace
from jaxfill.detect.windows import Block, Flags

_BLOCK_SECONDS, _CONTEXT_SECONDS = 60.0, 6.0
_MOST_VALUES = 1 << 22
_LOST_SHARE = 0.7  # of a channel, beyond which the rest is not trusted either


def find(
    recording: Recording, picks: Sequence[int], known: Sequence[Spans], level: str
) -> list[dict[str, Spans]]:
    """For each channel, by cause; none of it is `known`."""
    first = recording.channels[picks[0]]
    parts: list[dict[str, list[Spans]]] = [defaultdict(list) for _ in picks]
    blocks = list(_blocks(recording.segments(picks[0]), first.sfreq, len(picks)))

    def read(low: int, high: int) -> np.ndarray:
        signal = recording.source.read(picks, low, high)
        signal[np.array([spans.to_mask(gaps, low, high) for gaps in known])] = np.nan
        return signal

    judge = partial(_flags, sfreq=first.sfreq, kind=first.kind, level=level)
    judged = in_order(judge, (read(block[0], block[3]) for block in blocks))
    for (low, start, stop, _), found in zip(blocks, judged, strict=True):
        progress.report("Looking for artifacts", start / first.n_samples)
        for cause, flags in found.items():
            for row in np.flatnonzero(flags.any(axis=1)).tolist():
                parts[row][cause].append(start + spans.find(flags[row, start - low : stop - low]))
    return [_settled(own, gaps, first.n_samples) for own, gaps in zip(parts, known, strict=True)]


def _flags(signal: np.ndarray, sfreq: float, kind: str, level: str) -> dict[str, Flags]:
    if level == "optspace":
        return optspace.find(Block(signal, sfreq, 1.0)) if kind == "eeg" else {}
    if signal.shape[1] < max(0.5 * sfreq, 32) or sfreq < 10:
        return {}
    if kind in HEART_KINDS:
        return heart.find(Block(signal, sfreq, heart.WINDOW_SECONDS), kind)
    return neural.find(Block(signal, sfreq, neural.WINDOW_SECONDS), on_scalp=kind == "eeg")


def _blocks(segments: Spans, sfreq: float, channels: int) -> Iterator[tuple[int, int, int, int]]:
    """Each block's start and stop, within those of its context."""
    size = max(min(_BLOCK_SECONDS * sfreq, _MOST_VALUES / channels), 4 * sfreq)
    context = round(min(_CONTEXT_SECONDS * sfreq, size / 4))
    for first, last in segments.tolist():
        edges = np.linspace(first, last, int(np.ceil((last - first) / size)) + 1).astype(int)
        for start, stop in pairwise(edges.tolist()):
            yield max(start - context, first), start, stop, min(stop + context, last)


def _settled(parts: dict[str, list[Spans]], known: Spans, length: int) -> dict[str, Spans]:
    found, taken = {}, known
    for cause, rows in parts.items():
        found[cause] = spans.difference(spans.union(*rows), taken)
        taken = spans.union(taken, found[cause])
    if sum(map(spans.total, found.values())) > _LOST_SHARE * (length - spans.total(known)):
        main = max(found, key=lambda cause: spans.total(found[cause]))
        found[main] = spans.union(found[main], spans.complement(taken, length))
    return found
