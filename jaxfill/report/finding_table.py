"""The findings as the page holds them: a row for each, and traces for as many as there is room."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxfill.core.labels import REPAIRED_KINDS
from jaxfill.core.recording import Recording, Repaired
from jaxfill.report import findings, views, wording
from jaxfill.report.causes import MEANINGS
from jaxfill.report.findings import Finding

MOST_ROWS, MOST_TRACED, TRACE_BYTES = 2500, 500, 2_800_000
_EXAMPLES, _MOST_BEATS = 4, 1000


class Table(NamedTuple):
    rows: list[dict[str, Any]]
    details: list[dict[str, Any]]  # of the first rows
    counts: dict[str, int]  # by outcome, with those that have no row
    examples: list[tuple[str, views.View]]  # for a reader without scripts, and for paper


def of(repaired: Repaired, summary: Mapping[str, Any], marks: Any, gaps: Any) -> Table:
    recording = repaired.original
    listed, counts = findings.listed(repaired, marks, gaps, MOST_ROWS)
    rows = [_row(recording, finding) for finding in listed]
    viewer = views.Viewer(repaired, summary, listed[:MOST_TRACED])
    table, room = Table(rows, [], counts, []), TRACE_BYTES
    for number, (finding, row) in enumerate(zip(listed[:MOST_TRACED], rows, strict=False), 1):
        shown, beside = viewer.of(finding), viewer.neighbours.of(finding)
        if (partner := viewer.neighbours.partner(finding)) is not None:
            row["partner"] = wording.label(recording.channels[partner])
        span, sample = (
            (row["onset"], row["onset"] + row["duration"]),
            1 / recording.channels[finding.pick].sfreq,
        )
        beats = viewer.beats(finding.pick, *(at - sample / 2 for at in span))
        detail = {
            "text": _account(recording, finding, row),
            "beside": beside.why if beside.picks else "",
            "span": span,
            "beats": beats[:_MOST_BEATS],
            "count": len(beats),
            "views": [views.encoded(view) for view in shown],
        }
        if (room := room - len(json.dumps(detail))) < 0:
            break
        table.details.append(detail)
        if number <= _EXAMPLES:
            heading = f"{number}. {shown[0].lanes[0].name}: {row['cause']}, {row['outcome']}"
            table.examples.append((heading, shown[0]))
    return table


def _row(recording: Recording, finding: Finding) -> dict[str, Any]:
    channel, layout = recording.channels[finding.pick], recording.layout or ()
    row = {
        "onset": finding.start / channel.sfreq,
        "clock": wording.clock(finding.start / channel.sfreq),
        "duration": (finding.stop - finding.start) / channel.sfreq,
        "channel": _channels(recording, finding.picks),
        "members": f"{sum(1 << pick for pick in finding.picks):x}" * (len(finding.picks) > 1),
        "cause": wording.short(finding.cause, 40),
        "evidence": None if math.isnan(finding.evidence) else min(finding.evidence, 1e9),
        "is_certain": finding.evidence == math.inf,
        "outcome": finding.outcome,
        "trust": None if math.isnan(finding.trust) else finding.trust,
        "verdict": finding.verdict,
    }
    if len(layout) == 3:
        first, last = finding.start // layout[2], (finding.stop - 1) // layout[2]
        row["within"] = finding.start % layout[2] / channel.sfreq
        row |= {"epoch": first, "epochs": f"{first}" + f" to {last}" * (last > first)}
    return row


def _channels(recording: Recording, picks: Sequence[int]) -> str:
    if len(picks) == 1:
        return wording.label(recording.channels[picks[0]])
    if len(picks) == 2:
        return wording.some([recording.channels[pick].name for pick in picks], 2)
    is_all = len(picks) == sum(channel.kind in REPAIRED_KINDS for channel in recording.channels)
    return f"{'all ' * is_all}{len(picks)} channels"


def _account(recording: Recording, finding: Finding, row: Mapping[str, Any]) -> str:
    name = wording.label(recording.channels[finding.pick])
    text = f"Onset {row['onset']:.6f} s, duration {row['duration']:.6f} s"
    if "epoch" in row:
        text += f", from {row['within']:.3f} s after the start of epoch {row['epoch']}"
        if recording.conditions and row["epochs"].isdigit():
            text += f" ({wording.short(recording.conditions[row['epoch']], 40)})"
    text += "."
    if finding.cause in MEANINGS:
        text += f" {MEANINGS[finding.cause]}"
    if "partner" in row:
        text += f" Its partner is {row['partner']}."
    if len(finding.picks) > 1:
        names = wording.some([recording.channels[pick].name for pick in finding.picks], 12)
        text += f" It concerns {names}. The traces are those of {name}."
    if row["evidence"] is not None and not row["is_certain"]:
        text += f" The evidence is {row['evidence']:.1f} times the usual size."
    if finding.outcome == findings.KEPT:
        text += " Its samples were not changed."
    elif finding.verdict:
        trust = "not known" if row["trust"] is None else f"{row['trust']:.0%} ({finding.verdict})"
        text += f" The trust in the fill is {trust}."
    if finding.reason:
        part = "It" if finding.outcome == findings.LEFT else "A part"
        text += f" {part} was left missing: {wording.short(finding.reason, 400)}."
    return text
