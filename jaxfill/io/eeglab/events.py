"""EEGLAB's table of events. Latencies count samples from one."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfill.core.events import FILLED, Event, is_ours
from jaxfill.core.recording import Recording
from jaxfill.io.eeglab.matlab import Value

BOUNDARY, NUMERIC_BOUNDARY = "boundary", -99
TEXT_FIELD = "jaxfill"  # a mark's text where the types are numbers, and a lost channel's word

Row = Mapping[str, Any]


def row_of(event: Event, recording: Recording) -> dict[str, Value]:
    # Times that were computed from samples come back as whole samples.
    onset, duration = (round(time * recording.sfreq, 3) for time in (event.onset, event.duration))
    numbers = [recording.ch_names.index(name) + 1.0 for name in event.ch_names]
    return {
        "type": event.description,
        "latency": onset + 1.0,
        "duration": float(duration),
        "channel": np.array([numbers]) if numbers else np.zeros((0, 0)),
    }


def boundary_rows(recording: Recording) -> list[dict[str, Value]]:
    """For each join that lacks the one event at which EEGLAB's filters and epochs stop."""
    known = {
        round(e.onset * recording.sfreq) for e in recording.events if e.description == BOUNDARY
    }
    return [
        {"type": BOUNDARY, "latency": start + 0.5, "duration": 0.0}
        for start in recording.segments(0)[1:, 0].tolist()
        if start not in known
    ]


def text_field(row: Row) -> str:
    return TEXT_FIELD if isinstance(row.get(TEXT_FIELD), str) and row[TEXT_FIELD] else "type"


def mark_of(row: Row, ch_names: Sequence[str], sfreq: float) -> Event | None:
    """The event, if it is one of our marks or a BAD one. MNE-Python ignores their channels."""
    text, latency = row.get(text_field(row)), _numbers(row.get("latency"))
    if not isinstance(text, str) or not latency:
        return None
    numbers = [int(number) for number in _numbers(row.get("channel"))]
    names = tuple(ch_names[number - 1] for number in numbers if 0 < number <= len(ch_names))
    duration = max([0.0, *_numbers(row.get("duration"))])
    event = Event((latency[0] - 1) / sfreq, duration / sfreq, text, names)
    return event if event.is_bad or is_ours(text) else None


def numeric_types(rows: Iterable[Row]) -> list[float]:
    """The events' types, unless any is text."""
    types = [row.get("type") for row in rows]
    has_text = any(isinstance(each, str) and each for each in types)
    return [] if has_text else [number for each in types for number in _numbers(each)]


def numeric_codes(rows: Sequence[Row]) -> tuple[int, int]:
    """Types for marks of what was left and of what was filled, in a table of numbers.

    MNE-Python sorts the types as text, and these must come last.
    """
    own = numeric_types(row for row in rows if text_field(row) == "type")
    last, nines = max((f"{number:f}" for number in own), default=""), 99_999
    while last >= str(nines - 1) and nines < 10**8:
        nines = 10 * nines + 9
    return nines - 1, nines


def as_numeric(row: Mapping[str, Value], codes: tuple[int, int]) -> dict[str, Value]:
    return {**row, "type": float(codes[FILLED in str(row["type"])]), TEXT_FIELD: row["type"]}


def _numbers(value: Any) -> list[float]:
    is_numeric = isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
    return [float(each) for each in value.ravel() if math.isfinite(each)] if is_numeric else []
