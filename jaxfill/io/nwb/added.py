"""Make room in the copy of an NWB file for the channels that were added."""

from collections.abc import Callable
from dataclasses import replace

import h5py
import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.core.recording import Recording, batches
from jaxfill.io import alignment, guards, writing
from jaxfill.io.nwb import tables
from jaxfill.io.nwb.read import CHANNELS, NAME_COLUMNS
from jaxfill.io.nwb.series import NwbSource, opened

# What an added electrode shares with its template. Of its other properties nothing is known.
_SHARED = ("group", "group_name", "filtering", "reference")


def check(recording: Recording) -> None:
    writing.require_one_matrix(recording)
    source = recording.stored
    if not (recording.added and isinstance(source, NwbSource)):
        return
    with guards.reading(source.path, "NWB"), opened(source.path) as file, guards.library("HDF5"):
        series = [file[source.series[source.columns[like][0]].name] for _, like in recording.added]
        can_grow = all(map(_can_grow, series))
    if not can_grow:
        raise InputError(
            f"The series of {source.path.name} has no plain table of electrodes to which a channel "
            "could be added. Save as .fif or .edf."
        )


def _can_grow(series: h5py.Group) -> bool:
    if "electrodes" not in series or series["data"].ndim != 2:
        return False
    table = series.file[series["electrodes"].attrs["table"]]
    columns = table.values() if isinstance(table, h5py.Group) else [None]
    return len(series["electrodes"]) == series["data"].shape[1] and all(
        isinstance(column, h5py.Dataset)
        and not column.name.endswith("_index")
        and column.shape == table["id"].shape
        and not column.dtype.names
        for column in columns
    )


def widen(
    file: h5py.File, flush: Callable[[], None], source: NwbSource, recording: Recording
) -> NwbSource:
    """Each series gains a column of zeros for each channel. Returns where the channels lie now."""
    series, columns = list(source.series), list(source.columns)
    places = alignment.as_stored(recording, _stored_places(file, source))
    for (channel, like), place in zip(recording.added, places, strict=True):
        owner, column = columns[like]
        group, gains = file[series[owner].name], series[owner].gains
        table = file[group["electrodes"].attrs["table"]]
        tables.append(group, "electrodes", len(table["id"]))
        _add_electrode(table, int(group["electrodes"][column]), channel.name, place)
        if "channel_conversion" in group:
            tables.append(group, "channel_conversion", group["channel_conversion"][column])
        if CHANNELS in file:
            row = {"label": channel.name, "kind": channel.kind, "series": series[owner].name}
            for name, value in (row | {"id": len(file[CHANNELS]["id"])}).items():
                tables.append(file[CHANNELS], name, value)
        series[owner] = replace(series[owner], gains=np.r_[gains, gains[column]])
        columns.append((owner, len(gains)))
    for old, new in zip(source.series, series, strict=True):
        if len(new.gains) > len(old.gains):
            _widen_samples(file[new.name], len(new.gains), flush)
    return replace(source, series=tuple(series), columns=tuple(columns))


def _stored_places(file: h5py.File, source: NwbSource) -> np.ndarray:
    places = np.full((len(source.columns), 3), np.nan)
    for place, (owner, column) in zip(places, source.columns, strict=True):
        if rows := file[source.series[owner].name].get("electrodes"):
            table = file[rows.attrs["table"]]
            place[:] = [table[axis][rows[column]] if axis in table else np.nan for axis in "xyz"]
    return places


def _add_electrode(table: h5py.Group, like: int, label: str, place: np.ndarray) -> None:
    if not set(NAME_COLUMNS[:-1]) & set(table):
        # The channels went by their ids so far.
        tables.set_column(table, "label", list(map(str, table["id"])), "The channel's name")
    known = dict(zip("xyz", place, strict=True)) | {"id": np.max(table["id"]) + 1}
    for name in list(table):
        dtype = table[name].dtype
        if name in known:
            value = known[name] if dtype.kind == "f" else np.round(np.nan_to_num(known[name]))
        elif name in NAME_COLUMNS and h5py.check_string_dtype(dtype):
            value = label
        elif name in ("good", "bad"):
            value = name == "good"
        elif name in _SHARED or h5py.check_ref_dtype(dtype):
            value = table[name][like]
        else:
            value = tables.blank(table[name])
        tables.append(table, name, value)


def _widen_samples(group: h5py.Group, count: int, flush: Callable[[], None]) -> None:
    old = group["data"]
    options = {key: getattr(old, key) for key in ("chunks", "shuffle", "fletcher32")}
    if old.compression in ("gzip", "lzf"):
        options |= {"compression": old.compression, "compression_opts": old.compression_opts}
    if old.chunks:
        options["maxshape"] = (old.maxshape[0], max(count, old.chunks[1]))
    new = group.create_dataset(None, (len(old), count), old.dtype, **options)
    for start, stop in batches(0, len(old), count):
        new[start:stop] = np.pad(old[start:stop], ((0, 0), (0, count - old.shape[1])))
        flush()
    tables.swap(group, "data", new)
