"""An EEGLAB structure in either kind of MAT file, changed in a few fields and kept in the rest."""

import shutil
import struct
import uuid
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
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


@dataclass(frozen=True)
class EventChanges:
    added: Sequence[Mapping[str, Value]] = ()
    texts: Mapping[tuple[int, str], str] = field(default_factory=dict)  # by row and field

    def __bool__(self) -> bool:
        return bool(self.added or self.texts)


class Structure(Protocol):
    def get(self, name: str) -> Any:
        """Text, an array with MATLAB's order of axes, or None if there is no such field."""

    def events(self) -> list[dict[str, Any]]:
        """The rows of the field `event`, with values as `get` gives them."""

    def save(self, path: Path, changes: Mapping[str, Value], events: EventChanges) -> None:
        """A copy, in which the fields that it has are changed."""


def structures(rows: Sequence[Mapping[str, Any]]) -> np.ndarray:
    """An array of structures for SciPy to save. A field that a row lacks is empty."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    array = np.empty((1, len(rows)), [(name, object) for name in names])
    for index, row in enumerate(rows):
        array[0, index] = tuple(row.get(name, np.zeros((0, 0))) for name in names)
    return array if rows else np.zeros((0, 0))


def open_structure(path: Path) -> Structure:
    return _Version73(path) if h5py.is_hdf5(path) else _Version5(path)


def _check_types(elements: bytes, place: int, order: str) -> None:
    """SciPy ends the whole process on an element whose type it does not know."""
    while place + 8 <= len(elements):
        kind, size = struct.unpack_from(f"{order}II", elements, place)
        place += 8
        if kind == _COMPRESSED:
            packed, most = elements[place : place + size], 8 * guards.MOST_VALUES_IN_MEMORY
            with guards.library("zlib"):
                unpacked = zlib.decompressobj().decompress(packed, most)
            _check_types(unpacked, 0, order)
            place += size
        elif kind & 0xFFFF in _PLAIN_TYPES:
            is_within_tag = kind > 0xFFFF
            place += 0 if is_within_tag else size + -size % 8
        elif kind != _MATRIX:  # whose own elements follow
            raise InputError(f"it is damaged: it has an element of the unknown type {kind}")


class _Version5:
    def __init__(self, path: Path) -> None:
        with guards.library("SciPy"):
            listed = scipy.io.whosmat(path)
        for _, shape, _ in listed:
            guards.check_fits_memory(shape)
        content = path.read_bytes()
        order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
        _check_types(content, _HEADER_BYTES, order)
        del content
        self._path = path
        self._variables, self._fields = _load(path, mat_dtype=True)

    def get(self, name: str) -> Any:
        return _plain(self._fields.get(name))

    def events(self) -> list[dict[str, Any]]:
        rows = _rows(self._fields.get("event"))
        return [{name: _plain(value) for name, value in row.items()} for row in rows]

    def save(self, path: Path, changes: Mapping[str, Value], events: EventChanges) -> None:
        fields: dict[str, Any] = self._fields | {
            key: value for key, value in changes.items() if key in self._fields
        }
        if rows := [*_rows(fields.get("event")), *map(dict, events.added)]:
            for (index, name), text in events.texts.items():
                rows[index][name] = text
            if self._has_integer_types():
                rows = [row | {"type": np.int32(row["type"])} for row in rows]
                if epochs := _rows(fields.get("epoch")):
                    fields["epoch"] = structures(list(map(_with_integer_types, epochs)))
            fields["event"] = structures(rows)
        variables = self._variables | ({"EEG": fields} if "EEG" in self._variables else fields)
        scipy.io.savemat(path, variables, appendmat=False, long_field_names=True)

    def _has_integer_types(self) -> bool:
        """MATLAB stores whole doubles as integers, so MNE-Python calls type 11 `11`, not `11.0`.

        SciPy can keep that only in an integer class. EEGLAB turns it into double on loading.
        """
        if not _are_numbers(self._fields.get("event"), "iuf"):
            return False
        stored = _load(self._path, mat_dtype=False, variable_names=["EEG", "event"])[1]
        return _are_numbers(stored.get("event"), "iu")


def _load(path: Path, **options: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The file's variables, and the set's fields."""
    with guards.library("SciPy"):
        loaded = scipy.io.loadmat(path, appendmat=False, **options)
    variables = {key: value for key, value in loaded.items() if not key.startswith("__")}
    if "EEG" not in variables:
        return variables, variables
    if len(nested := _rows(variables["EEG"])) != 1:
        raise InputError("its variable EEG is not one structure")
    return variables, nested[0]


def _rows(array: Any) -> list[dict[str, Any]]:
    names = array.dtype.names if isinstance(array, np.ndarray) else None
    return [dict(zip(names, row, strict=True)) for row in array.ravel()] if names else []


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return None
    return "".join(value.ravel()) if value.dtype.kind == "U" else value


def _are_numbers(events: Any, kinds: str) -> bool:
    types = [np.asarray(row.get("type")) for row in _rows(events)]
    return bool(types) and all(each.size == 1 and each.dtype.kind in kinds for each in types)


def _with_integer_types(epoch: dict[str, Any]) -> dict[str, Any]:
    def whole(value: np.ndarray) -> np.ndarray:
        if value.dtype == object:  # a cell with each of the epoch's events
            return np.frompyfunc(whole, 1, 1)(value)  # type: ignore[no-any-return]
        return value.astype(np.int32) if value.dtype.kind == "f" else value

    return epoch | {"eventtype": whole(epoch["eventtype"])} if "eventtype" in epoch else epoch


class _Version73:
    def __init__(self, path: Path) -> None:
        self._path = path
        with guards.library("HDF5"), h5py.File(path) as file:
            hdf5.refuse_outside_links(file)

    def get(self, name: str) -> Any:
        with guards.library("HDF5"), h5py.File(self._path) as file:
            return _value(file.get("EEG", file).get(name))

    def events(self) -> list[dict[str, Any]]:
        with guards.library("HDF5"), h5py.File(self._path) as file:
            table = file.get("EEG", file).get("event")
            columns = {
                # A lone structure holds its values themselves.
                name: [_value(column)]
                if "MATLAB_class" in column.attrs
                else [_value(file[reference]) for reference in column[()].ravel()]
                for name, column in (table.items() if isinstance(table, h5py.Group) else ())
            }
        return [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=False)
        ]

    def save(self, path: Path, changes: Mapping[str, Value], events: EventChanges) -> None:
        shutil.copyfile(self._path, path)
        with h5py.File(path, "r+") as file:
            root = file.get("EEG", file)
            for name in set(changes) & set(root):
                del root[name]
                _store(root, name, changes[name])
            if events:
                _change_events(root, file.require_group("#refs#"), events)


def _value(item: h5py.HLObject | None) -> Any:
    if not isinstance(item, h5py.Dataset):
        return None
    guards.check_fits_memory(item.shape)
    # An empty array holds its shape in place of values.
    array = np.zeros((0, 0)) if item.attrs.get("MATLAB_empty") else np.asarray(item[()]).T
    is_text = item.attrs.get("MATLAB_class") == b"char"
    return "".join(map(chr, array.ravel())) if is_text else array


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


def _change_events(root: h5py.Group, pool: h5py.Group, changes: EventChanges) -> None:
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
        name: [pooled(column)] if "MATLAB_class" in column.attrs else list(column[()].ravel())
        for name, column in (old.items() if isinstance(old, h5py.Group) else ())
    }
    count, empty = max(map(len, columns.values()), default=0), pooled(np.zeros((0, 0)))
    for (index, name), text in changes.texts.items():
        columns[name][index] = pooled(text)
    events = changes.added
    names = list(dict.fromkeys([*columns, *(name for event in events for name in event)]))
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
