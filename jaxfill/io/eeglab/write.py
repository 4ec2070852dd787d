"""Write a repair as an EEGLAB set. A copy of a set keeps every field."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxfill.core import spans
from jaxfill.core.recording import Recording, Repaired
from jaxfill.io import guards, writing
from jaxfill.io.eeglab import added, convert, events
from jaxfill.io.eeglab.matlab import RowChanges, Structure, Value
from jaxfill.io.eeglab.read import MICROVOLT, number, open_structure, sample_file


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
    marks, notes = (RowChanges(), []) if is_epochs else _marks(structure, repaired)
    chanlocs = RowChanges()
    if recording.added:
        changes |= added.fields(structure, recording)
        chanlocs = added.locations(structure, recording)
    structure.save(path, changes, marks, chanlocs)
    return [*notes, *writing.clipping_notes(recording, patcher.clipped)]


def _marks(structure: Structure, repaired: Repaired) -> tuple[RowChanges, list[str]]:
    recording, rows, renamed = repaired.original, structure.rows("event"), {}
    for index, row in enumerate(rows):
        old = events.mark_of(row, recording.ch_names, recording.sfreq)
        if old and (text := repaired.description(old)) != old.description:
            renamed[index, events.text_field(row)] = text
    added = [events.row_of(mark, recording) for mark in repaired.marks()]
    if not added or not events.numeric_types(rows):
        return RowChanges(added, renamed), []
    # One type that is text would make EEGLAB turn all the numbers into text.
    left, filled = codes = events.numeric_codes(rows)
    note = (
        f"The set's event types are numbers, so a fill is marked {filled} and a gap that is left "
        f"{left}. The field `{events.TEXT_FIELD}` has the words. A gap holds NaN, but no BAD mark."
    )
    return RowChanges([events.as_numeric(row, codes) for row in added], renamed), [note]
