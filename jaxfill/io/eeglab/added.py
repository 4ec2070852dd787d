"""What changes in an EEGLAB set when channels are added to it."""

from typing import Any

import numpy as np

from jaxfill.core.recording import Recording
from jaxfill.io import alignment
from jaxfill.io.eeglab.convert import coordinates
from jaxfill.io.eeglab.matlab import RowChanges, Structure, Value


def fields(structure: Structure, recording: Recording) -> dict[str, Value]:
    changes: dict[str, Value] = {"nbchan": float(len(recording.channels))}
    # Without this list, EEGLAB takes a decomposition to be of every channel.
    if _size(structure.get("icaweights")) and not _size(structure.get("icachansind")):
        changes["icachansind"] = np.arange(1.0, recording.n_stored + 1)[None]
    return changes


def locations(structure: Structure, recording: Recording) -> RowChanges:
    """The rows that `chanlocs` gains."""
    old, count = structure.rows("chanlocs"), recording.n_stored
    rows: list[dict[str, Value]] = [
        {"labels": c.name} for c in recording.channels[len(old) : count]
    ]
    old = [*old, *rows][:count]
    stored = np.array(
        [[-_number(r.get("Y")), _number(r.get("X")), _number(r.get("Z"))] for r in old]
    )
    places = alignment.as_stored(recording, stored)
    for (channel, like), place in zip(recording.added, places, strict=True):
        same = {key: text for key in ("type", "ref") if isinstance(text := old[like].get(key), str)}
        rows.append(
            {"labels": channel.name} | {k: v for k, v in same.items() if v} | coordinates(place)
        )
    return RowChanges(rows)


def _size(value: Any) -> int:
    return value.size if isinstance(value, np.ndarray) else 0


def _number(value: Any) -> float:
    return float(value.item()) if _size(value) == 1 and value.dtype.kind in "iuf" else np.nan
