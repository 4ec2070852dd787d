"""What a stream's header says of it and of its channels."""

import math
import re
from typing import Any

import numpy as np

from jaxfill.core import labels
from jaxfill.core.recording import Channel
from jaxfill.io import units
from jaxfill.io.positions import as_position
from jaxfill.io.xdf.chunks import Stream

_KINDS = (
    {kind: kind for kind in labels.KINDS if kind not in labels.SENSOR_KINDS}
    | dict.fromkeys(("ecog", "seeg", "lfp"), "ieeg")
    | dict.fromkeys(("marker", "markers", "trigger", "triggers", "trg", "event", "events"), "stim")
    | {"ekg": "ecg", "bvp": "ppg", "exg": "eeg"}
)
VOLTAGES = ("eeg", "ieeg", "eog", "emg")  # kinds whose size tells their unit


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


def channels(stream: Stream, sfreq: float, length: int) -> list[tuple[Channel, float]]:
    """Each with the factor that takes its values to its unit, which is V for a stated voltage."""
    count = stream["spool"].width
    # Neuroelectrics lists them right under `desc`.
    lists = (children(stream, "info", "desc", *path, "channel") for path in (["channels"], []))
    entries = next((each for each in lists if len(each) == count), [None] * count)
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
        unit, gain = ("", 1.0) if own == "stim" else _unit(entry, own or hint)
        found.append((Channel(name, own, sfreq, length, unit, position, hint), gain))
    return found


def _unit(entry: Any, kind: str) -> tuple[str, float]:
    unit, factor = text(entry, "unit"), _number(text(entry, "scaling_factor"))
    factor = factor if factor and math.isfinite(factor) else 1.0
    # MNE-LSL states a power of ten, and writes 0 also where it was told none.
    is_power = kind in (*VOLTAGES, "ecg") and re.fullmatch("-[369]", unit)
    if volts := 10.0 ** int(unit) if is_power else units.volts_per(unit):
        return "V", factor * volts
    return "" if unit.lower() in ("0", "unknown", "none", "n/a", "na") else unit, factor


def _number(stated: str, default: float = 0.0) -> float:
    try:
        return float(stated)
    except ValueError:
        return default
