"""Write a repair as an EEGLAB set. A copy of a set keeps every field."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxfill.core import spans
from jaxfill.core.recording import Recording, Repaired
from jaxfill.io import alignment, guards, writing
from jaxfill.io.eeglab import convert, events
from jaxfill.io.eeglab.matlab import RowChanges, Structure, Value
from jaxfill.io.eeglab.read import MICROVOLT, number, open_structure, sample_file
from jaxfill.io.marks import Marks


def check(recording: Recording) -> None:
    writing.require_one_rate(recording)
    if recording.format != "eeglab":
        guards.check_fits_memory(recording.shape)


def write(path: Path, repaired: Repaired) -> list[str]:
    recording = repaired.original
    if recording.format != "eeglab" or not recording.path:
        return convert.write(path, repaired)
    recording.source.read([0], 0, 1)  # refuses files that have changed
    structure, count = open_structure(recording.path), len(recording.channels)
    patcher = writing.Patcher(repaired, np.full(count, MICROVOLT))
    changes: dict[str, Value] = {"filename": path.name}
    if samples := sample_file(recording.path, structure):
        patcher.copy(samples, path.with_suffix(".fdt"), replace(samples.matrix, channels=count))
        changes |= dict.fromkeys(("data", "datfile"), path.with_suffix(".fdt").name)
    else:
        stored = structure.get("data")
        flat = patcher.with_room(stored.reshape(recording.n_stored, -1, order="F"))
        shape = (count, -1, *recording.shape[:-2]) if recording.added else stored.shape
        changes["data"] = patcher.patch(flat, 0).reshape(shape, order="F")
    is_epochs, length = len(recording.shape) == 3, recording.channels[0].n_samples
    if not is_epochs and length != number(structure, "pnts"):
        times = number(structure, "xmin", 0.0) + np.arange(length) / recording.sfreq
        changes |= {"pnts": float(length), "xmax": times[-1], "times": 1000 * times[None]}
    if any(map(spans.total, repaired.filled)):
        changes["icaact"] = np.zeros((0, 0))  # stale; EEGLAB computes it again
    ours = Marks(repaired)
    marks, notes = (RowChanges(), []) if is_epochs else _marks(structure, ours)
    if recording.added:
        changes |= _fields_for_added(structure, recording)
    structure.save(path, changes, marks, _locations(structure, ours))
    return [*notes, *writing.clipping_notes(recording, patcher.clipped)]


def _marks(structure: Structure, ours: Marks) -> tuple[RowChanges, list[str]]:
    recording, rows, renamed = ours.repaired.original, structure.rows("event"), {}
    for index, row in enumerate(rows):
        old = events.mark_of(row, recording.ch_names, recording.sfreq)
        if old and (text := ours.description(old)) != old.description:
            renamed[index, events.text_field(row)] = text
    added = [events.row_of(mark, recording) for mark in ours.new()]
    if not added or not events.numeric_types(rows):
        return RowChanges(added, renamed), []
    # One type that is text would make EEGLAB turn all the numbers into text.
    left, filled = codes = events.numeric_codes(rows)
    note = (
        f"The set's event types are numbers, so a fill is marked {filled} and a gap that is left "
        f"{left}. The field `{events.TEXT_FIELD}` has the words. A gap holds NaN, but no BAD mark."
    )
    return RowChanges([events.as_numeric(row, codes) for row in added], renamed), [note]


def _fields_for_added(structure: Structure, recording: Recording) -> dict[str, Value]:
    changes: dict[str, Value] = {"nbchan": float(len(recording.channels))}
    # Without this list, EEGLAB takes a decomposition to be of every channel.
    if _size(structure.get("icaweights")) and not _size(structure.get("icachansind")):
        changes["icachansind"] = np.arange(1.0, recording.n_stored + 1)[None]
    return changes


def _locations(structure: Structure, ours: Marks) -> RowChanges:
    """`chanlocs` gains the added channels, and a word for each lost one."""
    recording, old = ours.repaired.original, structure.rows("chanlocs")
    stale = [i for i, row in enumerate(old) if isinstance(row.get(events.TEXT_FIELD), str)]
    words = dict.fromkeys(stale, "") | {lost.pick: lost.word for lost in ours.lost}
    if not words:
        return RowChanges()
    rows: list[dict[str, Value]] = [
        {"labels": channel.name} for channel in recording.channels[len(old) : recording.n_stored]
    ]
    if recording.added:
        rows += _added_locations([*old, *rows][: recording.n_stored], recording)
    return RowChanges(rows, {(pick, events.TEXT_FIELD): word for pick, word in words.items()})


def _added_locations(old: list[dict[str, Any]], recording: Recording) -> list[dict[str, Value]]:
    stored = np.array(
        [[-_scalar(r.get("Y")), _scalar(r.get("X")), _scalar(r.get("Z"))] for r in old]
    )
    places, rows = alignment.as_stored(recording, stored), []
    for (channel, like), place in zip(recording.added, places, strict=True):
        same = {key: text for key in ("type", "ref") if isinstance(text := old[like].get(key), str)}
        rows.append(
            {"labels": channel.name}
            | {k: v for k, v in same.items() if v}
            | convert.coordinates(place)
        )
    return rows


def _size(value: Any) -> int:
    return value.size if isinstance(value, np.ndarray) else 0


def _scalar(value: Any) -> float:
    return float(value.item()) if _size(value) == 1 and value.dtype.kind in "iuf" else np.nan
