"""Stretches of samples, as sorted rows of `[start, stop)`."""

import numpy as np
from jaxtyping import Bool, Float, Int

Spans = Int[np.ndarray, "_spans 2"]  # The underscore lets each argument have its own number.


def as_spans(rows: object = ()) -> Spans:
    return np.asarray(rows, dtype=np.int64).reshape(-1, 2)


def find(mask: Bool[np.ndarray, " time"]) -> Spans:
    """The runs of True."""
    padded = np.zeros(len(mask) + 2, bool)
    padded[1:-1] = mask
    return as_spans(np.flatnonzero(padded[1:] != padded[:-1]))


def union(*parts: Spans) -> Spans:
    """Merges spans that overlap or touch."""
    # Most channels have no gap, and a short window cannot afford work for each of them.
    if not (some := [part for part in parts if len(part)]):
        return as_spans()
    rows = as_spans(np.concatenate(some))
    if ((edges := rows.ravel())[1:] > edges[:-1]).all():
        return rows
    rows = rows.compress(rows[:, 1] > rows[:, 0], axis=0)
    # Sorted apart, a start and the stop before it show whether any span still reaches that far.
    rows.sort(axis=0, kind="stable")  # which merges sorted parts quickly
    is_edge = np.ones(rows.shape, bool)
    is_edge[1:, 0] = is_edge[:-1, 1] = rows[1:, 0] > rows[:-1, 1]
    return rows[is_edge].reshape(-1, 2)


def complement(spans: Spans, length: int) -> Spans:
    return union(as_spans(np.concatenate([[0], spans.ravel(), [length]])))


def intersection(first: Spans, second: Spans) -> Spans:
    if not (len(first) and len(second)):
        return as_spans()
    if np.array_equal(first, second):
        return union(first)
    length = max(first.max(initial=0), second.max(initial=0))
    return complement(union(complement(first, length), complement(second, length)), length)


def difference(spans: Spans, removed: Spans) -> Spans:
    if not (len(spans) and len(removed)):
        return union(spans)
    return intersection(spans, complement(removed, removed.max(initial=spans.max(initial=0))))


def within(spans: Spans, start: int, stop: int) -> Spans:
    """The parts that lie in `[start, stop)`."""
    if not len(spans):
        return spans
    first = np.searchsorted(spans[:, 1], start, side="right")
    return spans[first : np.searchsorted(spans[:, 0], stop)].clip(start, stop)


def to_mask(spans: Spans, start: int, stop: int) -> Bool[np.ndarray, " time"]:
    if not len(spans):
        return np.zeros(stop - start, bool)
    edges = np.concatenate([[start], within(spans, start, stop).ravel(), [stop]])
    return np.repeat(np.arange(len(edges) - 1) % 2 == 1, np.diff(edges))


def lengths(spans: Spans) -> Int[np.ndarray, " span"]:
    return spans[:, 1] - spans[:, 0]


def total(spans: Spans) -> int:
    return int(lengths(spans).sum()) if len(spans) else 0


def overlaps(spans: Spans, others: Spans) -> Int[np.ndarray, " other"]:
    """How many samples of `spans` lie in each of `others`."""
    if not len(spans):
        return np.zeros(len(others), np.int64)
    covered = np.repeat(np.r_[0, np.cumsum(lengths(spans))], 2)[1:-1]
    return lengths(np.interp(others, spans.ravel(), covered).round().astype(np.int64))


def contains(spans: Spans, times: np.ndarray) -> np.ndarray:
    """Whether the sample nearest to each time lies in one of these sorted, disjoint spans."""
    return np.searchsorted(spans.ravel(), np.round(times), side="right") % 2 == 1


def cut(spans: Spans, size: float) -> Spans:
    """Each span in equal parts, of at most about `size` samples."""
    edges = [
        np.linspace(start, stop, int(np.ceil((stop - start) / size)) + 1).astype(np.int64)
        for start, stop in spans.tolist()
    ]
    return np.concatenate([as_spans(), *(np.c_[each[:-1], each[1:]] for each in edges)])


def split_every(spans: Spans, period: int) -> Spans:
    """Cuts these sorted, disjoint spans at each multiple of `period`."""
    return split_at(spans, np.arange(period, spans.max(initial=0), period))


def split_at(spans: Spans, edges: np.ndarray) -> Spans:
    before, upto = (np.searchsorted(spans.ravel(), edges, side) for side in ("left", "right"))
    inside = edges[(before == upto) & (before % 2 == 1)]
    return as_spans(np.sort(np.r_[spans.ravel(), inside, inside]))


def sums(values: Float[np.ndarray, "*row time"], spans: Spans) -> Float[np.ndarray, "*row span"]:
    """Of the values in each span, as far as it has any."""
    edges, zeros = spans.clip(0, values.shape[-1]), np.zeros((*values.shape[:-1], 1))
    totals = np.add.reduceat(np.concatenate([values, zeros], -1), edges.ravel(), -1)[..., ::2]
    return np.where(edges[:, 1] > edges[:, 0], totals, 0.0)
