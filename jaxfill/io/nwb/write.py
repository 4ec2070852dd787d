"""Write a repair as NWB. From NWB, the file is copied and only the fills change."""

import shutil
import uuid
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import h5py
import numpy as np

from jaxfill.core import spans
from jaxfill.core.events import Event
from jaxfill.core.recording import Recording, Repaired
from jaxfill.io import writing
from jaxfill.io.nwb.read import MARKS, NwbSource

_SERIES = "ElectricalSeries"


def write(path: Path, repaired: Repaired) -> list[str]:
    recording, source = repaired.original, repaired.original.source
    if not isinstance(source, NwbSource):
        return _convert(path, repaired)
    source.stamps.check()
    shutil.copyfile(source.path, path)
    patcher = writing.Patcher(repaired, source.gains, source.offset)
    damage = spans.union(*repaired.filled, *repaired.left)
    with h5py.File(path, "r+") as file:
        data = file[source.series]["data"]
        for start, stop in writing.stretches(recording):
            if len(spans.within(damage, start, stop)):
                stored = data[start:stop]
                patcher.patch(stored.reshape(stop - start, -1).T, start)
                data[start:stop] = stored
        marks = repaired.marks()
        _add_intervals(file, marks, [source.to_session(mark.onset) for mark in marks])
    return writing.clipping_notes(recording, patcher.clipped)


def _convert(path: Path, repaired: Repaired) -> list[str]:
    recording = repaired.original
    _write_empty(path, recording)
    count = len(recording.channels)
    rounding, events = writing.Rounding(count), [*repaired.portable_events(), *repaired.marks()]
    with h5py.File(path, "r+") as file:
        for start, stored in writing.as_float32(repaired, np.ones(count), rounding):
            file["acquisition"][_SERIES]["data"][start : start + stored.shape[1]] = stored.T
        _add_intervals(file, events, [event.onset for event in events])
    return [rounding.note("The NWB file stores 32-bit floats")]


def _write_empty(path: Path, recording: Recording) -> None:
    import pynwb

    start = recording.start_time or datetime(1970, 1, 1)
    content = pynwb.NWBFile(
        "Repaired by jaxfill", str(uuid.uuid4()), start.replace(tzinfo=start.tzinfo or UTC)
    )
    device = content.create_device("amplifier")
    group = content.create_electrode_group("channels", "Every channel", "unknown", device)
    content.add_electrode_column("label", "The channel's name")
    for channel in recording.channels:
        x, y, z = channel.position or (np.nan,) * 3
        content.add_electrode(x=x, y=y, z=z, location="unknown", group=group, label=channel.name)
    count = len(recording.channels)
    content.add_acquisition(
        pynwb.ecephys.ElectricalSeries(
            name=_SERIES,
            data=pynwb.H5DataIO(
                shape=(recording.channels[0].n_samples, count), dtype=np.dtype(np.float32)
            ),
            electrodes=content.create_electrode_table_region(list(range(count)), "Every channel"),
            rate=float(recording.sfreq),
        )
    )
    with pynwb.NWBHDF5IO(path, "w") as file:
        file.write(content)


def _add_intervals(file: h5py.File, events: Sequence[Event], onsets: Sequence[float]) -> None:
    """A TimeIntervals table, written directly so that a file of any schema can take it."""
    rows = [
        (onset, onset + event.duration, event.description, name)
        for event, onset in zip(events, onsets, strict=True)
        for name in event.ch_names or ("",)
    ]
    if not rows:
        return

    def typed(item: h5py.HLObject, kind: str, namespace: str, **attributes: object) -> None:
        item.attrs.update(
            attributes, neurodata_type=kind, namespace=namespace, object_id=str(uuid.uuid4())
        )

    intervals = file.require_group("intervals")
    earlier = sum(name.startswith(MARKS) for name in intervals)
    table = intervals.create_group(f"{MARKS}_{earlier + 1}" if earlier else MARKS)
    columns = {
        "start_time": "Seconds",
        "stop_time": "Seconds",
        "label": "What happened",
        "channel": "The channel's name, or nothing for all",
    }
    typed(table, "TimeIntervals", "core", colnames=list(columns), description="Marks of a repair")
    typed(
        table.create_dataset("id", data=np.arange(len(rows))), "ElementIdentifiers", "hdmf-common"
    )
    for (name, meaning), values in zip(columns.items(), zip(*rows, strict=True), strict=True):
        dtype = float if name.endswith("time") else h5py.string_dtype()
        typed(
            table.create_dataset(name, data=np.array(values, dtype)),
            "VectorData",
            "hdmf-common",
            description=meaning,
        )
