"""The list that a reviewer works through: the marks and what became of them, by need of a look."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfill.core import spans
from jaxfill.core.recording import ADDED, Recording, Repaired
from jaxfill.core.spans import Spans
from jaxfill.detect.causes import CERTAIN, SUSPECT

FILLED, PARTLY, LEFT, KEPT = "filled", "partly filled", "left", "kept"

_VERDICTS = ("", "good", "fair", "unknown", "poor")  # from the least to the most alarming
_NEEDS = {"good": 1.0, "fair": 1.5, "unknown": 2.0, "poor": 2.5}
_NEED_OF_LEFT, _NEED_OF_KEPT = 3.0, 1.5
_WEAK_EVIDENCE = 5.0
_MOST_APART = 4  # More channels with the very same span share a row.
_MOSTLY = 0.8  # of a mark, which then belongs to the loss of every channel that it lies in


@dataclass(frozen=True)
class Finding:
    """Its times are those of `pick`, the channel whose fill is least sure."""

    pick: int
    picks: Sequence[int]
    start: int
    stop: int
    cause: str
    outcome: str
    evidence: float  # inf where no judgement was needed
    trust: float  # NaN where there is no fill, or it is not known
    verdict: str
    reason: str  # for leaving it


class Listing(NamedTuple):
    findings: list[Finding]  # those that most need a look, in that order
    counts: dict[str, int]  # of all findings, by outcome


def listed(repaired: Repaired, marks: Any, gaps: Any, most: int) -> Listing:
    """`marks` is the table of `marks.with_evidence`, and `gaps` that of `Result.gaps`."""
    if marks.empty:
        return Listing([], {})
    marks = _with_outcomes(repaired, marks, gaps)
    marks["row"] = _rows(repaired.original, marks)
    marks["size"] = marks.groupby("row").pick.transform("size")
    rows = marks.sort_values(["verdict", "trust"], ascending=[False, True], kind="stable")
    rows = rows.drop_duplicates("row")
    chosen = rows.iloc[np.argsort(-_need(rows), kind="stable")[:most]]
    members = marks[marks.row.isin(chosen.row)].groupby("row").pick.unique()
    findings = [
        Finding(
            row.pick,
            sorted(members[row.row].tolist()),
            row.start,
            row.stop,
            row.cause,
            row.outcome,
            row.evidence,
            row.trust,
            _VERDICTS[row.verdict],
            row.reason,
        )
        for row in chosen.itertuples()
    ]
    return Listing(findings, rows.outcome.value_counts().to_dict())


def _with_outcomes(repaired: Repaired, marks: Any, gaps: Any) -> Any:
    places, parts = gaps.groupby("channel").indices, []
    for (pick, is_kept), own in marks.groupby(["pick", "is_kept"]):
        channel, rows = repaired.original.channels[pick], own[["start", "stop"]].to_numpy()
        lengths, filled = spans.lengths(rows), spans.overlaps(repaired.filled[pick], rows)
        outcome = np.array([LEFT, PARTLY, FILLED], object)[np.sign(filled) + (filled == lengths)]
        inside = gaps.iloc[[] if is_kept else places.get(channel.name, [])]
        columns = {"share": lengths / channel.n_samples, "outcome": KEPT if is_kept else outcome}
        parts.append(own.assign(**columns, **_judged(rows, inside, channel.sfreq)))
    return pd.concat(parts, ignore_index=True)


def _judged(rows: Spans, gaps: Any, sfreq: float) -> dict[str, np.ndarray]:
    """A mark has several gaps if it spans epochs, or was filled in part. The worst one counts."""
    starts = gaps.onset.to_numpy() * sfreq
    gaps = gaps[is_inside := spans.contains(rows, starts)]
    owners = np.searchsorted(rows[:, 0], np.round(starts[is_inside]), side="right") - 1
    is_filled = (gaps.outcome == FILLED).to_numpy()
    trust, verdict = np.full(len(rows), np.nan), np.zeros(len(rows), int)
    reason = np.full(len(rows), "", object)
    np.fmin.at(trust, owners[is_filled], gaps.trust.to_numpy()[is_filled])
    np.maximum.at(verdict, owners, pd.Index(_VERDICTS).get_indexer(gaps.verdict))
    reason[owners[~is_filled]] = gaps.reason.to_numpy()[~is_filled]
    return {"trust": trust, "verdict": verdict, "reason": reason}


def _rows(recording: Recording, marks: Any) -> np.ndarray:
    """A number for each mark, which the marks of one event share."""
    rows, extents = np.arange(len(marks)), marks[["start", "stop"]].to_numpy()
    onsets, durations = marks.onset.to_numpy(copy=True), marks.duration.to_numpy(copy=True)
    is_dark = np.zeros(len(marks), bool)
    faults = marks.groupby(["pick", "is_kept"]).indices
    for group in recording.groups():
        picks = [pick for pick in group if not recording.channels[pick].is_kept]
        gaps = [spans.union(extents[faults.get((pick, False), [])]) for pick in picks]
        if not len(blackouts := reduce(spans.intersection, gaps or [spans.as_spans()])):
            continue
        # Runs of zeros differ by a sample where a channel happened to be zero beside them.
        own = np.flatnonzero(marks.pick.isin(picks) & (marks.outcome != KEPT))
        at = np.searchsorted(blackouts[:, 0], extents[own].mean(axis=1), side="right") - 1
        near = blackouts[at.clip(0)]
        shared = np.minimum(near[:, 1], extents[own, 1]) - np.maximum(near[:, 0], extents[own, 0])
        fits = shared >= _MOSTLY * np.maximum(spans.lengths(extents[own]), spans.lengths(near))
        sfreq, own, near = recording.channels[group[0]].sfreq, own[fits], near[fits]
        onsets[own], durations[own] = near[:, 0] / sfreq, spans.lengths(near) / sfreq
        is_dark[own] = True
    keys = [onsets, durations, marks.outcome, marks.cause.mask(is_dark, "")]
    events = marks.groupby(keys).ngroup().to_numpy()
    is_wide = is_dark | (np.bincount(events)[events] > _MOST_APART)
    # Each channel that was replaced whole has a fill of its own to be checked.
    return np.where(is_wide & (marks.share < 1), len(marks) + events, rows)


def _need(rows: Any) -> np.ndarray:
    """How much each row needs a look. Mostly lost channels come first."""
    need = np.array([_NEEDS.get(verdict, 1.0) for verdict in _VERDICTS])[rows.verdict]
    is_kept, evidence = (rows.outcome == KEPT).to_numpy(), rows.evidence.to_numpy()
    need[rows.outcome.isin([LEFT, PARTLY])] = _NEED_OF_LEFT
    need[is_kept] = np.where(evidence[is_kept] < _WEAK_EVIDENCE, 1.0, _NEED_OF_KEPT)
    need[is_kept & ~rows.cause.isin(SUSPECT)] = 1.0  # a person has seen these
    # Where a detector judged, real signal may have been overwritten.
    is_judged = ~rows.cause.isin([*CERTAIN, ADDED]).to_numpy() & ~is_kept
    need *= 1 + is_judged * np.where(evidence < _WEAK_EVIDENCE, 2, 1)
    need *= np.log1p(10 * rows.duration * np.sqrt(rows["size"])).to_numpy()
    # Thousands of lost packets must not crowd out the one finding of another sort.
    sorts = pd.Series(need, rows.index).groupby([rows.cause, rows.outcome])
    need /= np.sqrt(sorts.rank(method="first", ascending=False).to_numpy())
    return np.asarray(need + need.max() * ((rows.share > 0.5).to_numpy() & ~is_kept))
