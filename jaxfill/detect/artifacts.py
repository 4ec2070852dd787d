"""A second pass over a group of channels, which blanks the known gaps and looks for artifacts."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from jaxfill.core import progress, spans
from jaxfill.core.labels import HEART_KINDS
from jaxfill.core.recording import Recording
from jaxfill.core.spans import Spans
from jaxfill.core.threads import in_order
from jaxfill.detect import heart, neural, optspace
from jaxfill.detect.causes import SUSPECT
from jaxfill.detect.windows import Block, Flags
from jaxfill.numerics import coarse

_Piece = tuple[int, int, int, int]  # its start and stop, within those of its context

_BLOCK_SECONDS, _CONTEXT_SECONDS = 60.0, 6.0
_MOST_VALUES = 1 << 22
_APART_CELLS = 4  # between the pieces of a block, so that no filter reaches from one to the next


def find(
    recording: Recording, picks: Sequence[int], known: Sequence[Spans], level: str
) -> list[dict[str, Spans]]:
    """For each channel, by cause; none of it is `known`."""
    first = recording.channels[picks[0]]
    parts: list[dict[str, list[Spans]]] = [defaultdict(list) for _ in picks]
    size = max(min(_BLOCK_SECONDS * first.sfreq, _MOST_VALUES / len(picks)), 4 * first.sfreq)
    pieces = list(_pieces(recording.segments(picks[0]), first.sfreq, size))
    # An epoch is too short to show what is usual, so epochs are judged together.
    is_pooled = level == "artifacts" and first.kind not in HEART_KINDS
    blocks = _pooled(pieces, size) if is_pooled else [[piece] for piece in pieces]
    cell = int(np.prod(coarse.grid(first.sfreq)))

    def offsets(block: list[_Piece]) -> list[int]:
        cells = [-((low - high) // cell) + _APART_CELLS for low, _, _, high in block[:-1]]
        return (cell * np.cumsum([0, *cells])).tolist()

    def read(block: list[_Piece]) -> np.ndarray:
        places = offsets(block)
        joined = np.full((len(picks), places[-1] + block[-1][3] - block[-1][0]), np.nan)
        for at, (low, _, _, high) in zip(places, block, strict=True):
            is_known = np.array([spans.to_mask(gaps, low, high) for gaps in known])
            signal = recording.source.read(picks, low, high)
            np.copyto(joined[:, at : at + high - low], signal, where=~is_known)
        return joined

    names = [recording.channels[pick].name for pick in picks]
    judge = partial(_flags, sfreq=first.sfreq, kind=first.kind, level=level, names=names)
    for block, found in zip(blocks, in_order(judge, map(read, blocks)), strict=True):
        progress.report("Looking for artifacts", block[0][1] / first.n_samples)
        for at, (low, start, stop, _) in zip(offsets(block), block, strict=True):
            for cause, flags in found.items():
                own = flags[:, at + start - low : at + stop - low]
                for row in np.flatnonzero(own.any(axis=1)).tolist():
                    parts[row][cause].append(start + spans.find(own[row]))
    return [_settled(own, gaps) for own, gaps in zip(parts, known, strict=True)]


def _flags(
    signal: np.ndarray, sfreq: float, kind: str, level: str, names: Sequence[str]
) -> dict[str, Flags]:
    if level == "optspace":
        return optspace.find(Block(signal, sfreq, 1.0)) if kind == "eeg" else {}
    if signal.shape[1] < max(0.5 * sfreq, 32) or sfreq < 10:
        return {}
    if kind in HEART_KINDS:
        return heart.find(Block(signal, sfreq, heart.WINDOW_SECONDS), kind, names)
    return neural.find(signal, sfreq, kind == "eeg", names)


def _pieces(segments: Spans, sfreq: float, size: float) -> Iterator[_Piece]:
    context = round(min(_CONTEXT_SECONDS * sfreq, size / 4))
    for first, last in segments.tolist():
        for start, stop in spans.cut(spans.as_spans([first, last]), size).tolist():
            yield max(start - context, first), start, stop, min(stop + context, last)


def _pooled(pieces: list[_Piece], size: float) -> list[list[_Piece]]:
    """Blocks of at least half the size, as far as there is so much."""
    blocks: list[list[_Piece]] = []
    for piece in pieces:
        if not blocks or blocks[-1][-1][2] - blocks[-1][0][1] >= size / 2:
            blocks.append([])
        blocks[-1].append(piece)
    if len(blocks) > 1 and blocks[-1][-1][2] - blocks[-1][0][1] < size / 4:
        blocks[-2:] = [blocks[-2] + blocks[-1]]
    return blocks


def _settled(parts: dict[str, list[Spans]], known: Spans) -> dict[str, Spans]:
    found, taken = {}, known
    for cause in [cause for cause in parts if cause not in SUSPECT]:
        found[cause] = spans.difference(spans.union(*parts[cause]), taken)
        taken = spans.union(taken, found[cause])
    suspect = {cause: spans.union(*rows) for cause, rows in parts.items() if cause in SUSPECT}
    return found | suspect
