"""Write a recording from another format as a new NWB file.

An ElectricalSeries is in volts by definition, so each other channel gets a TimeSeries of its own.
"""

import re
import uuid
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxfill.core.errors import listing
from jaxfill.core.recording import Channel, Recording, Repaired
from jaxfill.io import hdf5, writing
from jaxfill.io.marks import Marks
from jaxfill.io.nwb import marks
from jaxfill.io.nwb.read import CHANNELS, MICRON
from jaxfill.io.pauses import Clock

_ELECTRICAL = "ElectricalSeries"
_AXES = "Positions are in microns, on the axes of the recording that was repaired."


def write(path: Path, repaired: Repaired) -> list[str]:
    recording = repaired.original
    channels, names = recording.channels, _series_names(recording.channels)
    voltages = [pick for pick, name in enumerate(names) if name == _ELECTRICAL]
    rounding = writing.Rounding(len(channels))
    with hdf5.writing(path, "w") as (file, _):
        _write_empty(file, recording, names)
    with hdf5.writing(path, "r+") as (file, check):
        data = {name: file["acquisition"][name]["data"] for name in names}
        for start, stop in writing.stretches(recording):
            exact = repaired.blanked(range(len(channels)), start, stop)
            if voltages:
                stored = exact[voltages].astype(np.float32)
                rounding.add(voltages, exact[voltages], stored)
                data[_ELECTRICAL][start:stop] = stored.T
            for name, row in zip(names, exact, strict=True):
                if name != _ELECTRICAL:
                    data[name][start:stop] = row
            check()
        clock, ours = Clock(np.zeros(1), np.zeros(1)), Marks(repaired)
        marks.write(file, clock, f"acquisition/{names[0]}", ours, ours.every())
    notes = [rounding.note("The NWB file stores voltages as 32-bit floats")] if voltages else []
    if bare := [channels[pick].name for pick in voltages if not channels[pick].unit]:
        notes.append(f"No unit is known for {listing(bare)}. NWB takes their values for volts.")
    return notes


def _series_names(channels: Sequence[Channel]) -> list[str]:
    names: list[str] = []
    for index, channel in enumerate(channels):
        is_neural = channel.kind in ("eeg", "ieeg") and not channel.unit
        if is_neural or (channel.unit == "V" and channel.kind != "stim"):
            names.append(_ELECTRICAL)
            continue
        name = re.sub(r"[/\\:\0]", "_", channel.name).strip(". ") or "channel"
        while name in names or name == _ELECTRICAL:
            name += f"_{index}"
        names.append(name)
    return names


def _write_empty(file: h5py.File, recording: Recording, names: list[str]) -> None:
    import pynwb
    from hdmf.common import DynamicTable

    start = recording.start_time or datetime(1970, 1, 1)
    content = pynwb.NWBFile(
        "Repaired by jaxfill", str(uuid.uuid4()), start.replace(tzinfo=start.tzinfo or UTC)
    )
    table = DynamicTable(name=Path(CHANNELS).name, description="The channels in their order")
    table.add_column("label", "The channel's name")
    table.add_column("kind", "The kind of signal")
    table.add_column("series", "The series that holds it")
    length, rate, voltages = recording.channels[0].n_samples, float(recording.sfreq), []
    for channel, name in zip(recording.channels, names, strict=True):
        table.add_row(label=channel.name, kind=channel.kind, series=f"/acquisition/{name}")
        if name == _ELECTRICAL:
            voltages.append(channel)
            continue
        is_trigger = channel.kind == "stim"
        series = pynwb.TimeSeries(
            name=name,
            description=f"The {'trigger codes' if is_trigger else 'samples'} of {channel.name}",
            data=pynwb.H5DataIO(shape=(length,), dtype=np.dtype(np.float64)),
            unit="n/a" if is_trigger else channel.unit or "unknown",
            rate=rate,
        )
        content.add_acquisition(series)
    if voltages:
        series = pynwb.ecephys.ElectricalSeries(
            name=_ELECTRICAL,
            description="The channels that are voltages",
            data=pynwb.H5DataIO(shape=(length, len(voltages)), dtype=np.dtype(np.float32)),
            electrodes=_add_electrodes(content, voltages),
            rate=rate,
        )
        content.add_acquisition(series)
    content.add_analysis(table)
    with pynwb.NWBHDF5IO(file=file, mode="w") as output:
        output.write(content)


def _add_electrodes(content: Any, channels: Sequence[Channel]) -> Any:
    device = content.create_device("amplifier", description="The recording does not name it")
    group = content.create_electrode_group("channels", _AXES, "unknown", device)
    content.add_electrode_column("label", "The channel's name")
    axes = "xyz" if any(channel.position for channel in channels) else ""
    for channel in channels:
        place = dict(zip(axes, np.divide(channel.position or (np.nan,) * 3, MICRON), strict=False))
        content.add_electrode(location="unknown", group=group, label=channel.name, **place)
    return content.create_electrode_table_region(list(range(len(channels))), "Every electrode")
