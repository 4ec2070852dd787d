"""An EEGLAB structure in a MAT file of version 7.3, which is HDF5."""

import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxfill.io import guards, hdf5
from jaxfill.io.eeglab.matlab import RowChanges, Value


class Version73:
    def __init__(self, path: Path) -> None:
        self._path = path
        with guards.library("HDF5"), h5py.File(path) as file:
            hdf5.refuse_outside_links(file)

    def get(self, name: str) -> Any:
        with guards.library("HDF5"), h5py.File(self._path) as file:
            return _value(file.get("EEG", file).get(name))

    def rows(self, name: str) -> list[dict[str, Any]]:
        with guards.library("HDF5"), h5py.File(self._path) as file:
            table = file.get("EEG", file).get(name)
            columns = {
                # A lone structure holds its values themselves.
                key: [_value(column)]
                if "MATLAB_class" in column.attrs
                else [_value(file[reference]) for reference in column[()].ravel()]
                for key, column in (table.items() if isinstance(table, h5py.Group) else ())
            }
        return [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=False)
        ]

    def save(
        self, path: Path, changes: Mapping[str, Value], events: RowChanges, chanlocs: RowChanges
    ) -> None:
        shutil.copyfile(self._path, path)
        with h5py.File(path, "r+") as file:
            root = file.get("EEG", file)
            for name in set(changes) & set(root):
                del root[name]
                _store(root, name, changes[name])
            for table, rows in (("event", events), ("chanlocs", chanlocs)):
                if rows:
                    _change_rows(root, table, file.require_group("#refs#"), rows)


def _value(item: h5py.HLObject | None) -> Any:
    if not isinstance(item, h5py.Dataset):
        return None
    guards.check_fits_memory(item.shape)
    # An empty array holds its shape in place of values.
    array = np.zeros((0, 0)) if item.attrs.get("MATLAB_empty") else np.asarray(item[()]).T
    is_text = item.attrs.get("MATLAB_class") == b"char"
    return "".join(map(chr, array.astype(int).ravel().tolist())) if is_text else array


def _store(group: h5py.Group, name: str, value: Value) -> h5py.Dataset:
    if isinstance(value, str) and value:
        dataset = group.create_dataset(
            name, data=np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]
        )
        dataset.attrs.update(MATLAB_class=np.bytes_("char"), MATLAB_int_decode=np.int32(2))
        return dataset
    array = np.zeros((0, 0)) if isinstance(value, str) else np.atleast_2d(value)
    dataset = group.create_dataset(name, data=array.T if array.size else np.zeros(2, np.uint64))
    names = {"float32": "single", "float64": "double"}
    dataset.attrs["MATLAB_class"] = np.bytes_(names.get(array.dtype.name, array.dtype.name))
    if not array.size:
        dataset.attrs["MATLAB_empty"] = np.uint8(1)
    return dataset


def _change_rows(root: h5py.Group, table: str, pool: h5py.Group, changes: RowChanges) -> None:
    """An array of structures is a group with, for each field, references to the values."""

    def pooled(value: Value | h5py.HLObject) -> h5py.Reference:
        name = uuid.uuid4().hex
        if isinstance(value, h5py.HLObject):
            pool.copy(value, name)
            return pool[name].ref
        return _store(pool, name, value).ref

    old = root.get(table)
    columns = {
        # A lone structure holds its values themselves.
        name: [pooled(column)] if "MATLAB_class" in column.attrs else list(column[()].ravel())
        for name, column in (old.items() if isinstance(old, h5py.Group) else ())
    }
    count, empty = max(map(len, columns.values()), default=0), pooled(np.zeros((0, 0)))
    rows, texts = changes.added, changes.texts
    names = [*columns, *(name for row in rows for name in row), *(name for _, name in texts)]
    names = list(dict.fromkeys(names))
    root.pop(table, None)
    group = root.create_group(table)
    for name in names:
        added = [pooled(row[name]) if name in row else empty for row in rows]
        references = [
            pooled(texts[index, name]) if (index, name) in texts else reference
            for index, reference in enumerate([*columns.get(name, [empty] * count), *added])
        ]
        group.create_dataset(name, data=np.array(references, h5py.ref_dtype)[:, None])
    spelt = np.empty(len(names), h5py.vlen_dtype("S1"))
    for index, name in enumerate(names):
        spelt[index] = np.frombuffer(name.encode(), "S1")
    group.attrs.update(MATLAB_class=np.bytes_("struct"), MATLAB_fields=spelt)
