"""NWB's tables, changed through h5py so that any version of the schema can take them."""

import uuid
from collections.abc import Mapping, Sequence
from typing import Any

import h5py
import numpy as np

from jaxfill.io import hdf5


def new_intervals(file: h5py.File, title: str, meaning: str, rows: int) -> h5py.Group:
    table = file.require_group("intervals").create_group(title)
    _typed(table, "TimeIntervals", "core", description=meaning)
    _typed(table.create_dataset("id", data=np.arange(rows)), "ElementIdentifiers", "hdmf-common")
    return table


def set_column(table: h5py.Group, name: str, values: Any, meaning: str) -> None:
    if not isinstance(values, np.ndarray):
        # HDF5 ends a text at its first zero byte.
        values = np.array([text.replace("\0", " ") for text in values], h5py.string_dtype())
    if table.pop(name, None) is None:
        titles = [*map(hdf5.text, table.attrs.get("colnames", ())), name]
        table.attrs["colnames"] = np.array(titles, h5py.string_dtype())
    # Before version 2.1 of the schema, its own namespace held this type.
    space = "core" if table["id"].attrs.get("namespace") in ("core", b"core") else "hdmf-common"
    _typed(table.create_dataset(name, data=values), "VectorData", space, description=meaning)


def change_rows(
    table: h5py.Group, kept: np.ndarray, places: np.ndarray, new: Mapping[str, Sequence[Any]]
) -> None:
    """Inserts rows before these of the kept ones. A row that is dropped must have no lists."""
    new = {
        **new,
        "id": range(first := int(np.max(table["id"], initial=-1)) + 1, first + len(places)),
    }
    for name in [name for name in table if f"{name}_index" not in table]:
        values = list(table[name][()][kept])
        for row, place in reversed(list(enumerate(places.tolist()))):
            if name in new:
                value = new[name][row]
            elif name.endswith("_index"):  # where each row's list ends
                value = values[place - 1] if place else 0
            else:
                value = blank(table[name])
            values.insert(place, value)
        store(table, name, values)


def blank(column: h5py.Dataset) -> Any:
    """For a cell of which nothing is known."""
    if h5py.check_string_dtype(column.dtype):
        return "unknown"
    if column.dtype.kind in "fiub":
        return np.full(column.shape[1:], np.nan if column.dtype.kind == "f" else 0)
    return column[-1]


def append(group: h5py.Group, name: str, value: object) -> None:
    store(group, name, [*np.atleast_1d(group[name][()]), value])


def store(group: h5py.Group, name: str, values: Sequence[Any]) -> None:
    """In a type like the old one, but wide enough."""
    wider = {"S": h5py.string_dtype(), "i": np.int64, "u": np.uint64}
    dtype = wider.get(group[name].dtype.kind, group[name].dtype)
    swap(group, name, group.create_dataset(None, data=np.array(values, dtype), dtype=dtype))


def swap(group: h5py.Group, name: str, new: h5py.Dataset) -> None:
    old = group[name]
    for key, value in old.attrs.items():
        new.attrs.create(key, value, dtype=old.attrs.get_id(key).dtype)
    del group[name]
    group[name] = new


def _typed(item: h5py.HLObject, kind: str, namespace: str, **attributes: object) -> None:
    item.attrs.update(
        attributes, neurodata_type=kind, namespace=namespace, object_id=str(uuid.uuid4())
    )
