"""What a stream's header says of it and of its channels."""

import math
from typing import Any

import numpy as np

from jaxfill.core import labels
from jaxfill.core.recording import Channel
from jaxfill.io.positions import as_position
from jaxfill.io.xdf.chunks import Stream

_KINDS = (
    {kind: kind for kind in labels.KINDS}
    | dict.fromkeys(("ecog", "seeg", "lfp"), "ieeg")
    | dict.fromkeys(("marker", "markers", "trigger", "triggers", "trg", "event", "events"), "stim")
    | {"ekg": "ecg", "bvp": "ppg", "exg": "eeg"}
)


def text(node: Any, *path: str) -> str:
    found = children(node, *path)
    return found[0].strip() if found and isinstance(found[0], str) else ""


def children(node: Any, *path: str) -> list[Any]:
    """pyxdf gives XML as dicts of lists, with None for an empty element."""
    found = [node]
    for name in path:
        value = found[0].get(name, []) if found and isinstance(found[0], dict) else []
        found = value if isinstance(value, list) else [value]
    return found


def rate(stream: Stream) -> float:
    return _number(text(stream, "info", "nominal_srate"))


def kind(stream: Stream) -> str:
    """Empty if the stream has no type, and `misc` if that is none of ours."""
    stated = text(stream, "info", "type").lower()
    return _KINDS.get(stated, labels.kind_of(stated) or "misc") if stated else ""


def holds_markers(stream: Stream) -> bool:
    is_sparse = not rate(stream) and text(stream, "info", "channel_count") == "1"
    is_text = text(stream, "info", "channel_format") == "string"
    return (
        kind(stream) == "stim" or (is_text and not rate(stream)) or (is_sparse and not kind(stream))
    )


def channels(stream: Stream, count: int, sfreq: float, length: int) -> list[Channel]:
    """In the units that the header states."""
    entries = children(stream, "info", "desc", "channels", "channel")
    entries = entries if len(entries) == count else [None] * count
    found = []
    for index, entry in enumerate(entries):
        name = text(entry, "label") or text(entry, "name") or str(index)
        stated = text(entry, "type").lower()
        own = _KINDS.get(stated, "")
        # Many programs call every channel EEG, so that is only a hint.
        hint = own or (
            kind(stream) if stated in ("", text(stream, "info", "type").lower()) else "misc"
        )
        if hint == "misc" and own != "misc" and labels.kind_of(name):
            hint = ""
        is_trigger = own in ("", "eeg") and labels.kind_of(name) == "stim"
        own = "stim" if is_trigger else "" if own in ("eeg", "misc") else own
        place = np.array([_number(text(entry, "location", axis), math.nan) for axis in "XYZ"])
        position = as_position(place) if place.any() else None
        unit = "" if own == "stim" else text(entry, "unit")
        found.append(Channel(name, own, sfreq, length, unit, position, hint))
    return found


def _number(stated: str, default: float = 0.0) -> float:
    try:
        return float(stated)
    except ValueError:
        return default
