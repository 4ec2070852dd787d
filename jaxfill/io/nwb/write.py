"""Write a repair as NWB. From NWB, the file is copied and only the fills change."""

import shutil
import uuid
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

import h5py

from jaxfill.core import spans
from jaxfill.core.recording import Repaired
from jaxfill.io import guards, hdf5, writing
from jaxfill.io.marks import Marks
from jaxfill.io.nwb import added, convert, marks, tables
from jaxfill.io.nwb.read import CHANNELS
from jaxfill.io.nwb.series import NwbSource, Series, column
from jaxfill.io.pauses import split


def write(path: Path, repaired: Repaired) -> list[str]:
    source = repaired.original.stored
    if not isinstance(source, NwbSource):
        return convert.write(path, repaired)
    source.stamps.check()
    shutil.copyfile(source.path, path)
    notes, ours = [], Marks(repaired)
    with hdf5.writing(path, "r+") as (file, check):
        if repaired.original.added:
            source = added.widen(file, check, source, repaired.original)
        for index, series in enumerate(source.series):
            picks = [pick for pick, (owner, _) in enumerate(source.columns) if owner == index]
            notes += _patch(file, check, series, repaired, picks)
        # Damage to the input's groups may show only now that they are changed.
        with guards.reading(source.path, "NWB"), guards.library("HDF5"):
            events = list(split(ours.new(), repaired.original.breaks))
            marks.write(file, source.clock, source.series[0].name, ours, events)
            _describe(file, [channel.kind for channel in repaired.original.channels])
    return notes


def _patch(
    file: h5py.File, check: Callable[[], None], series: Series, repaired: Repaired, picks: list[int]
) -> list[str]:
    patcher = writing.Patcher(repaired, series.gains, series.offset)
    damage, data = spans.union(*repaired.filled, *repaired.left), file[series.name]["data"]
    for start, stop in writing.stretches(repaired.original):
        if len(spans.within(damage, start, stop)):
            stored = data[start:stop]
            patcher.patch(stored.reshape(stop - start, -1).T, start, picks)
            data[start:stop] = stored
            check()
    return writing.clipping_notes(repaired.original, patcher.clipped)


def _describe(file: h5py.File, kinds: list[str]) -> None:
    """An identifier belongs to one file, and archives refuse a second file that has it."""
    file.pop("identifier", None)
    file["identifier"] = str(uuid.uuid4())
    if "object_id" in file.attrs:
        file.attrs["object_id"] = str(uuid.uuid4())
    if "file_create_date" in file:  # which lists each later change too
        tables.append(file, "file_create_date", datetime.now().astimezone().isoformat())
    listed = column(file, f"{CHANNELS}/kind")
    if listed is not None and len(listed) == len(kinds):
        file[CHANNELS]["kind"][:] = kinds
