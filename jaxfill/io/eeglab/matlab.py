"""An EEGLAB structure in either kind of MAT file, changed in a few fields and kept in the rest."""

import shutil
import struct
import uuid
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np
import scipy.io

from jaxfill.core.errors import InputError
from jaxfill.io import guards, hdf5

Value = str | float | np.ndarray

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED, _PLAIN_TYPES = 14, 15, {*range(1, 8), 9, 12, 13, 16, 17, 18}


class Structure(Protocol):
    def get(self, name: str) -> Any:
        """Text, or an array with MATLAB's order of axes."""

    def save(
        self, path: Path, changes: Mapping[str, Value], events: Sequence[Mapping[str, Value]]
    ) -> None:
        """A copy, in which the fields that it has are changed and `event` is extended."""


def open_structure(path: Path) -> Structure:
    return _Version73(path) if h5py.is_hdf5(path) else _Version5(path)


def _check_types(elements: bytes, place: int, order: str) -> None:
    """SciPy ends the whole process on an element whose type it does not know."""
    while place + 8 <= len(elements):
        kind, size = struct.unpack_from(f"{order}II", elements, place)
        place += 8
        if kind == _COMPRESSED:
            packed, most = elements[place : place + size], 8 * guards.MOST_VALUES_IN_MEMORY
            _check_types(zlib.decompressobj().decompress(packed, most), 0, order)
            place += size
        elif kind & 0xFFFF in _PLAIN_TYPES:
            is_within_tag = kind > 0xFFFF
            place += 0 if is_within_tag else size + -size % 8
        elif kind != _MATRIX:  # whose own elements follow
            raise InputError(f"it is damaged: it has an element of the unknown type {kind}")


class _Version5:
    def __init__(self, path: Path) -> None:
        for _, shape, _ in scipy.io.whosmat(path):
            guards.check_fits_memory(shape)
        content = path.read_bytes()
        order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
        _check_types(content, _HEADER_BYTES, order)
        del content
        loaded = scipy.io.loadmat(path, mat_dtype=True, appendmat=False)
        self._variables = {key: value for key, value in loaded.items() if not key.startswith("__")}
        nested = self._variables.get("EEG")
        self._fields = (
            self._variables
            if nested is None
            else {key: nested[key].item() for key in nested.dtype.names}
        )

    def get(self, name: str) -> Any:
        value = self._fields[name]
        return "".join(value.ravel()) if value.dtype.kind == "U" else value

    def save(
        self, path: Path, changes: Mapping[str, Value], events: Sequence[Mapping[str, Value]]
    ) -> None:
        fields: dict[str, Any] = self._fields | {
            key: value for key, value in changes.items() if key in self._fields
        }
        if events:
            old = fields.get("event", np.zeros(0)).ravel()
            rows = [*(dict(zip(old.dtype.names, row, strict=True)) for row in old), *events]
            names = list(dict.fromkeys(name for row in rows for name in row))
            fields["event"] = np.empty((1, len(rows)), [(name, object) for name in names])
            for index, row in enumerate(rows):
                fields["event"][0, index] = tuple(row.get(name, np.zeros((0, 0))) for name in names)
        variables = self._variables | ({"EEG": fields} if "EEG" in self._variables else fields)
        scipy.io.savemat(path, variables, appendmat=False, long_field_names=True)


class _Version73:
    def __init__(self, path: Path) -> None:
        self._path = path
        with h5py.File(path) as file:
            hdf5.refuse_outside_links(file)

    def get(self, name: str) -> Any:
        with h5py.File(self._path) as file:
            dataset = file.get("EEG", file)[name]
            guards.check_fits_memory(dataset.shape)
            is_text = dataset.attrs.get("MATLAB_class") == b"char"
            return "".join(map(chr, dataset[()].ravel())) if is_text else dataset[()].T

    def save(
        self, path: Path, changes: Mapping[str, Value], events: Sequence[Mapping[str, Value]]
    ) -> None:
        shutil.copyfile(self._path, path)
        with h5py.File(path, "r+") as file:
            root = file.get("EEG", file)
            for name in set(changes) & set(root):
                del root[name]
                _store(root, name, changes[name])
            if events:
                _extend_events(root, file.require_group("#refs#"), events)


def _store(group: h5py.Group, name: str, value: Value) -> h5py.Dataset:
    if isinstance(value, str):
        dataset = group.create_dataset(
            name, data=np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]
        )
        dataset.attrs.update(MATLAB_class=np.bytes_("char"), MATLAB_int_decode=np.int32(2))
        return dataset
    array = np.atleast_2d(value)
    dataset = group.create_dataset(name, data=array.T if array.size else np.zeros(2, np.uint64))
    names = {"float32": "single", "float64": "double"}
    dataset.attrs["MATLAB_class"] = np.bytes_(names.get(array.dtype.name, array.dtype.name))
    if not array.size:
        dataset.attrs["MATLAB_empty"] = np.uint8(1)
    return dataset


def _extend_events(
    root: h5py.Group, pool: h5py.Group, events: Sequence[Mapping[str, Value]]
) -> None:
    """An array of structures is a group with, for each field, references to the values."""

    def pooled(value: Value | h5py.HLObject) -> h5py.Reference:
        name = uuid.uuid4().hex
        if isinstance(value, h5py.HLObject):
            pool.copy(value, name)
            return pool[name].ref
        return _store(pool, name, value).ref

    old = root.get("event")
    columns = {
        # A lone structure holds its values themselves.
        name: [pooled(field)] if "MATLAB_class" in field.attrs else list(field[()].ravel())
        for name, field in (old.items() if isinstance(old, h5py.Group) else ())
    }
    count, empty = max(map(len, columns.values()), default=0), pooled(np.zeros((0, 0)))
    names = list(dict.fromkeys([*columns, *events[0]]))
    root.pop("event", None)
    group = root.create_group("event")
    for name in names:
        added = [pooled(event[name]) if name in event else empty for event in events]
        references = [*columns.get(name, [empty] * count), *added]
        group.create_dataset(name, data=np.array(references, h5py.ref_dtype)[:, None])
    spelt = np.empty(len(names), h5py.vlen_dtype("S1"))
    for index, name in enumerate(names):
        spelt[index] = np.frombuffer(name.encode(), "S1")
    group.attrs.update(MATLAB_class=np.bytes_("struct"), MATLAB_fields=spelt)
