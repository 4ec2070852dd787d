"""What a repair tells the user. A program goes by a note's code, and never by its words."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

# By severity. A serious note may decide a conclusion, and a warning limits the use of a fill.
_CODES = {
    "serious": "misfit unequal_conditions spread_noise cut_short limb_leads",
    "warning": "refitted poor_fill poor_beats poor_waveform left_gaps left_in_trials "
    "shifted_baseline unreviewed",
    "notice": "blackouts reference no_marks unnamed_marks unknown_trust unchecked kriged "
    "rejected_trials clipped_beats pauses no_beats suspect mains better_rival overlapping_marks",
    "info": "input output passed_through presumed_kinds padding overruled beats not_for_diagnosis "
    "rank earlier_fills participant cohort",
}
SEVERITIES = {code: severity for severity, codes in _CODES.items() for code in codes.split()}


class Note(NamedTuple):
    code: str
    text: str


def coded(code: str, texts: Iterable[str]) -> list[Note]:
    return [Note(code, text) for text in texts]


def added(summary: Mapping[str, Any], notes: Iterable[Note]) -> dict[str, Any]:
    """The summary with these notes after its own."""
    new = [{"code": code, "severity": SEVERITIES[code], "text": text} for code, text in notes]
    every = [*summary.get("coded_notes", ()), *new]
    return {**summary, "notes": [note["text"] for note in every], "coded_notes": every}
