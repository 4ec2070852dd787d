"""A stretch of any length as a bounded number of points, in which no spike is lost."""

from collections.abc import Sequence

import numpy as np

from jaxfill.core import spans
from jaxfill.core.recording import Repaired, batches
from jaxfill.numerics.signals import Z90

BINS = 600
# What was observed, what an earlier repair filled, what the file held in the gaps, the fill, and
# the edges of its 90% interval.
ROLES = ("observed", "earlier", "held", "fill", "low", "high")

Curves = dict[str, np.ndarray]  # by role, with NaN where the role has no sample

_LARGEST = 1e100


def is_reduced(start: int, stop: int) -> bool:
    return stop - start > 2 * BINS


def read(repaired: Repaired, picks: Sequence[int], start: int, stop: int) -> dict[int, Curves]:
    """The samples, or if they are too many, the least and the greatest of each bin in turn."""
    if not is_reduced(start, stop):
        return dict(zip(picks, _curves(repaired, picks, start, stop), strict=True))
    edges = np.linspace(start, stop, BINS + 1).astype(np.int64)
    found = {pick: {role: np.full((BINS, 2), np.nan) for role in ROLES} for pick in picks}
    for low, high in batches(start, stop, 4 * len(picks)):
        first, last = np.searchsorted(edges, [low, high - 1], side="right") - 1
        cuts = (edges[first : last + 1] - low).clip(0)
        for pick, curves in zip(picks, _curves(repaired, picks, low, high), strict=True):
            for role, values in curves.items():
                bins = found[pick][role][first : last + 1]
                bins[:, 0] = np.fmin(bins[:, 0], np.fmin.reduceat(values, cuts))
                bins[:, 1] = np.fmax(bins[:, 1], np.fmax.reduceat(values, cuts))
    for curves in found.values():
        curves["low"][:, 1], curves["high"][:, 0] = curves["low"][:, 0], curves["high"][:, 1]
    return {
        pick: {role: bins.ravel() for role, bins in own.items() if np.isfinite(bins).any()}
        for pick, own in found.items()
    }


def _curves(repaired: Repaired, picks: Sequence[int], start: int, stop: int) -> list[Curves]:
    found = []
    for pick, before in zip(picks, repaired.original.source.read(picks, start, stop), strict=True):
        before[~(np.abs(before) < _LARGEST)] = np.nan
        filled, left = (
            spans.to_mask(rows[pick], start, stop) for rows in (repaired.filled, repaired.left)
        )
        estimated = repaired.original.estimated.get(pick, spans.as_spans())
        earlier = spans.to_mask(estimated, start, stop) & ~(filled | left)
        found.append({"observed": np.where(filled | left | earlier, np.nan, before)})
        if earlier.any():
            found[-1]["earlier"] = np.where(_widened(earlier), before, np.nan)
        if np.isfinite(before[filled | left]).any():
            found[-1]["held"] = np.where(_widened(filled | left), before, np.nan)
    rows = [
        row for row, p in enumerate(picks) if len(spans.within(repaired.filled[p], start, stop))
    ]
    fills = repaired.blanked([picks[row] for row in rows], start, stop) if rows else ()
    for row, after in zip(rows, fills, strict=True):
        is_shown = _widened(spans.to_mask(repaired.filled[picks[row]], start, stop))
        found[row]["fill"] = fill = np.where(is_shown & (np.abs(after) < _LARGEST), after, np.nan)
        if repaired.std:
            half = Z90 * repaired.std(picks[row], start, stop)
            found[row] |= {"low": fill - half, "high": fill + half}
    return found


def _widened(mask: np.ndarray) -> np.ndarray:
    """One sample more on each side joins a gap's curve to its surroundings."""
    return np.asarray(mask | np.r_[mask[1:], False] | np.r_[False, mask[:-1]])
