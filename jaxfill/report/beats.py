"""The beats that a repair has restored. Leads that show the same heartbeat count once."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any

from jaxfill.detect.heartbeats import SAME_BEAT_SECONDS

Channels = Sequence[Mapping[str, Any]]  # as a summary has them


def restored(channels: Channels) -> dict[str, list[tuple[float, float]]]:
    """Times and confidences. A pulse lags behind the ECG, so each kind has a list of its own."""
    found: dict[str, list[tuple[float, float]]] = {}
    every = sorted((b["time"], b["confidence"], c["kind"]) for c in channels for b in c["beats"])
    for time, confidence, kind in every:
        own = found.setdefault(kind, [])
        if own and time - own[-1][0] <= SAME_BEAT_SECONDS:
            own[-1] = own[-1][0], min(own[-1][1], confidence)
        else:
            own.append((time, confidence))
    return found


def confidence(channels: Channels) -> float:
    return statistics.fmean(sure for own in restored(channels).values() for _, sure in own)


def sentence(channels: Channels) -> str:
    found = restored(channels)
    counts = " and ".join(
        f"{len(own)} restored" + f" in the {kind.upper()}" * (len(found) > 1)
        for kind, own in found.items()
    )
    return f"Beats: {counts}, at a mean confidence of {confidence(channels):.0%}."
