"""What our `.npz` files say of a recording beside its arrays, as JSON."""

import json
import math
from dataclasses import asdict, replace
from datetime import datetime
from typing import Any

import numpy as np

from jaxfill.core import labels
from jaxfill.core.errors import InputError
from jaxfill.core.events import Event
from jaxfill.core.recording import Recording, Repaired
from jaxfill.io import marks, versioned

KEY = "jaxfill"
FORMAT_VERSION = 1


def of(repaired: Repaired) -> np.ndarray:
    recording, ours = repaired.original, marks.Marks(repaired)
    content = {
        "format_version": FORMAT_VERSION,
        "kinds": [channel.kind for channel in recording.channels],
        "units": [channel.unit for channel in recording.channels],
        "events": [asdict(event) for event in (*ours.own(), *ours.new())],
        "lost": ours.lines(),
        "breaks": recording.breaks,
        "start_time": recording.start_time and recording.start_time.isoformat(),
    }
    return np.array(json.dumps(content))


def applied(recording: Recording, text: str) -> Recording:
    try:
        content = versioned.parsed(text)
        is_later = content["format_version"] > FORMAT_VERSION
        described = recording if is_later else _described(recording, content)
    except (ValueError, KeyError, TypeError, OverflowError) as error:
        raise InputError(
            f"its array {KEY!r} does not describe its samples ({error!r}). Save it without that"
        ) from error
    if is_later:
        raise InputError("a later jaxfill wrote it. Upgrade jaxfill")
    return described


def _described(recording: Recording, content: dict[str, Any]) -> Recording:
    rows = zip(recording.channels, content["kinds"], content["units"], strict=True)
    known, start = set(recording.ch_names), content["start_time"]
    return replace(
        marks.with_lost(recording, marks.lost_in("\n".join(content.get("lost", ())))),
        channels=tuple(
            replace(channel, kind=kind if kind in labels.KINDS else "", unit=str(unit))
            for channel, kind, unit in rows
        ),
        events=tuple(
            Event(
                _seconds(event["onset"]),
                _seconds(event["duration"]),
                str(event["description"]),
                tuple(name for name in event["ch_names"] if name in known),
            )
            for event in content["events"]
        ),
        breaks=tuple(map(_seconds, content["breaks"])),
        start_time=datetime.fromisoformat(start) if start else None,
    )


def _seconds(value: Any) -> float:
    if not math.isfinite(value):
        raise ValueError(f"{value} is no time")
    return float(value)
