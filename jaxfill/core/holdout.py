"""Hide good samples in the shape of a recording's real gaps, so that a fill can be scored."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int

from jaxfill.core import spans
from jaxfill.core.spans import Spans

MOST_SHAPES = 400
# Of a damaged channel's samples. More would make the self-check much harder than the real task.
HIDDEN_SHARE = 0.08


@dataclass(frozen=True)
class GapShape:
    """Channels that are out together, and for how many samples."""

    rows: Int[np.ndarray, " row"]
    length: int


def sample_shapes(gaps: Sequence[Spans], rng: np.random.Generator) -> list[GapShape]:
    """Draws gaps at random, each with the channels whose own gap mostly coincides with it."""
    owner = np.repeat(np.arange(len(gaps)), [len(rows) for rows in gaps])
    every = np.concatenate([spans.as_spans(), *gaps])
    drawn = every[rng.permutation(len(every))[:MOST_SHAPES]]
    lengths = spans.lengths(every)
    shapes = []
    for start, stop in drawn:
        shared = np.minimum(every[:, 1], stop) - np.maximum(every[:, 0], start)
        together = shared > 0.7 * np.maximum(lengths, stop - start)
        shapes.append(GapShape(np.unique(owner[together]), int(stop - start)))
    return shapes


def hide_like(
    shapes: Sequence[GapShape],
    observed: Sequence[Bool[np.ndarray, "channel time"]],
    rng: np.random.Generator,
    most: int = MOST_SHAPES,
) -> list[Bool[np.ndarray, "channel time"]]:
    """Lays up to `most` gaps over the observed parts of excerpts; True where one is hidden."""
    free = [seen.copy() for seen in observed]
    sizes = np.array([seen.shape[1] for seen in observed])
    totals = np.sum([seen.sum(axis=1) for seen in observed], axis=0)
    budget = HIDDEN_SHARE * totals
    for turn in range(most if shapes else 0):
        shape = shapes[turn % len(shapes)]
        if np.median(budget[shape.rows]) <= 0:
            continue
        # A channel that is mostly lost must keep most of what it has.
        shape = GapShape(
            shape.rows, min(shape.length, max(int(np.median(totals[shape.rows])) // 5, 1))
        )
        places = [_place(shape, sizes, rng) for _ in range(6)]
        # A held-out gap that touches another gap would be longer than the real one.
        room = [free[at][shape.rows, max(a - 8, 0) : b + 8].mean() for at, a, b in places]
        at, start, stop = places[int(np.argmax(room))]
        budget[shape.rows] -= free[at][shape.rows, start:stop].sum(axis=1)
        free[at][shape.rows, start:stop] = False
    return [seen & ~left for seen, left in zip(observed, free, strict=True)]


def _place(
    shape: GapShape, sizes: Int[np.ndarray, " excerpt"], rng: np.random.Generator
) -> tuple[int, int, int]:
    at = int(sizes.cumsum().searchsorted(rng.random() * sizes.sum(), side="right"))
    longest = min(sizes[at], max(sizes.sum() // 6, 1))
    length = int(min(shape.length, longest))
    start = int(rng.integers(sizes[at] - length + 1))
    return at, start, start + length
