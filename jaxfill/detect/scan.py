"""Each channel's gaps and their causes, found chunk by chunk."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxfill.core import blocks, progress, spans
from jaxfill.core.labels import HEART_KINDS, NEURAL_KINDS, REPAIRED_KINDS
from jaxfill.core.recording import ADDED, Recording
from jaxfill.core.spans import Spans
from jaxfill.core.threads import consume_behind
from jaxfill.detect import artifacts, pauses, pressure, reference
from jaxfill.detect.causes import (
    CLIPPED_BEATS,
    ESTIMATED,
    INVALID,
    MARKED,
    PADDING,
    PAUSE,
    REFERENCE,
    Findings,
    faults,
)
from jaxfill.detect.statistics import Learned
from jaxfill.detect.stuck import StuckRuns, may_be_stuck, padding, without

_Chunk = tuple[np.ndarray, int, np.ndarray]  # the samples, their start, and where segments begin

LEVELS = ("marked", "obvious", "artifacts", "optspace")
# A heart's signal rests between beats, so it may stay level for longer than a brain's.
_SHORTEST_STUCK_SECONDS = dict.fromkeys(NEURAL_KINDS, 0.1) | dict.fromkeys(HEART_KINDS, 0.5)
# With more clipped peaks a second than this, too few whole beats show how far a peak goes.
_MOST_CLIPPED_BEATS = 0.4
_ABSURD = np.float64(1e100)  # in any unit; sums of squares would overflow not far above


def survey(recording: Recording, level: str, learned: Learned = ()) -> list[Findings]:
    """The findings of each channel, at one of the `LEVELS`.

    `learned` has a pair for each group of a fitted model: the indices of its channels in this
    recording, in the model's order, and its expectation. Artifacts are then judged against that.
    """
    findings: list[Findings] = [{} for _ in recording.channels]
    for picks in recording.groups():
        for pick, found in zip(picks, _survey_group(recording, picks, level, learned), strict=True):
            findings[pick] = {cause: rows for cause, rows in found.items() if len(rows)}
    if level != "marked":
        _keep_pauses(recording, findings)
    for pick in range(recording.n_stored, len(findings)):
        findings[pick] = {ADDED: recording.marked[pick]}
    return findings


def _keep_pauses(recording: Recording, findings: list[Findings]) -> None:
    picks = [
        (pick, cause)
        for pick, channel in enumerate(recording.channels[: recording.n_stored])
        for cause in ("flat", "held")
        if channel.kind in HEART_KINDS and cause in findings[pick]
    ]
    gaps = [spans.union(*faults(found).values()) for found in findings] if picks else []
    for pick, cause in picks:
        found = findings[pick]
        if len(still := pauses.among(recording, pick, found[cause], gaps)):
            found[PAUSE] = spans.union(still, found.get(PAUSE, still))
            found[cause] = spans.difference(found[cause], still)
            findings[pick] = {name: rows for name, rows in found.items() if len(rows)}


def _survey_group(
    recording: Recording, picks: Sequence[int], level: str, learned: Learned
) -> list[Findings]:
    first = recording.channels[picks[0]]
    marked = [recording.marked.get(pick, spans.as_spans()) for pick in picks]
    invalid: list[list[Spans]] = [[] for _ in picks]
    trackers = []
    if level != "marked" and first.kind in REPAIRED_KINDS:
        shortest = round(_SHORTEST_STUCK_SECONDS[first.kind] * first.sfreq)
        trackers = [StuckRuns(shortest) for _ in picks]

    def look(chunk: _Chunk) -> None:
        signal, start, firsts = chunk
        stop = start + signal.shape[1]
        with np.errstate(over="ignore", invalid="ignore"):
            is_sound = np.vecdot(signal, signal) < _ABSURD  # one quick pass clears most rows
        for row in np.flatnonzero(~is_sound).tolist():
            unusable = ~(np.abs(signal[row]) < _ABSURD)
            invalid[row].append(start + spans.find(unusable))
            signal[row, unusable] = np.nan
        if not trackers:
            return
        for values, known in zip(signal, marked, strict=True):
            if len(spans.within(known, start, stop)):
                values[spans.to_mask(known, start, stop)] = np.nan
        # One look at all channels clears most of a short recording.
        suspects = may_be_stuck(signal) if stop - start == first.n_samples else [True] * len(picks)
        for tracker, values, is_suspect in zip(trackers, signal, suspects, strict=True):
            if is_suspect:
                tracker.feed(values, start, firsts)
            else:
                tracker.pass_over(values)

    consume_behind(look, _chunks(recording, picks))
    findings = [
        {MARKED: known, INVALID: spans.difference(spans.union(*rows), known)}
        for known, rows in zip(marked, invalid, strict=True)
    ]
    if first.kind not in REPAIRED_KINDS:
        # Markers and slow sensors leave most rows blank, and have lost nothing there.
        is_sparse = [
            first.n_samples / 2 < spans.total(f[INVALID]) < first.n_samples for f in findings
        ]
        return [{} if sparse else found for found, sparse in zip(findings, is_sparse, strict=True)]
    _add_stuck_runs(recording, picks, findings, trackers)
    for pick, found in zip(picks, findings, strict=True):
        if pick in recording.estimated:  # It is filled again only if it is missing or marked.
            own = spans.difference(
                recording.estimated[pick], spans.union(found[MARKED], found[INVALID])
            )
            found |= {c: spans.difference(rows, own) for c, rows in found.items()}
            found[ESTIMATED] = own
    if trackers and first.kind == "abp":
        findings = [pressure.find(recording, *each) for each in zip(picks, findings, strict=True)]
    if trackers and level != "obvious" and first.kind != "fnirs":
        known = [spans.union(*found.values()) for found in findings]
        more = artifacts.find(recording, picks, known, level, learned)
        findings = [found | own for found, own in zip(findings, more, strict=True)]
    return findings


def _add_stuck_runs(
    recording: Recording, picks: Sequence[int], findings: list[Findings], trackers: list[StuckRuns]
) -> None:
    """Adds the constant stretches, and says which of them are padding or a reference."""
    first = recording.channels[picks[0]]
    typical = np.median([t.extent for t in trackers if t.extent > 0] or [0.0])
    flat, stuck = [], {}
    for row, tracker in enumerate(trackers):
        observed = spans.complement(spans.union(*findings[row].values()), first.n_samples)
        # Not exactly zero, since filtering turns a flat channel into rounding noise.
        if tracker.extent <= 1e-9 * typical:
            findings[row]["flat"] = observed
            flat.append(row)
        elif len(observed):
            stuck[row] = tracker.faults()
            rate = len(stuck[row].get("clipped", ())) * first.sfreq / spans.total(observed)
            if first.kind in HEART_KINDS and rate > _MOST_CLIPPED_BEATS:
                stuck[row][CLIPPED_BEATS] = stuck[row].pop("clipped")
    padded = padding(recording, picks, [spans.union(*s.values()) for s in stuck.values()])
    for row, found in enumerate(findings):
        found |= {cause: without(runs, padded) for cause, runs in stuck.get(row, {}).items()}
        found[PADDING] = spans.difference(padded, spans.union(*found.values()))
    if flat and first.kind in ("eeg", "ieeg"):
        gaps = [spans.union(*found.values()) for found in findings]
        for row in reference.among(recording, picks, flat, gaps):
            findings[row][REFERENCE] = findings[row].pop("flat")


def _chunks(recording: Recording, picks: Sequence[int]) -> Iterator[_Chunk]:
    """Short segments, such as epochs, are read together."""
    firsts, length = recording.segments(picks[0])[:, 0], recording.channels[picks[0]].n_samples
    whole = spans.as_spans([0, length])
    for _, start, stop, _ in blocks.cut(whole, 2 * blocks.VALUES_AT_ONCE / len(picks)):
        progress.report("Looking for gaps", start / length)
        own = firsts[(start <= firsts) & (firsts < stop)] - start
        yield recording.source.read(picks, start, stop), start, own
