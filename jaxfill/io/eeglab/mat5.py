"""An EEGLAB structure in a MAT file of version 5, through SciPy."""

import struct
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from jaxfill.core.errors import InputError
from jaxfill.io import guards
from jaxfill.io.eeglab.matlab import RowChanges, Value, structures

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED, _PLAIN_TYPES = 14, 15, {*range(1, 8), 9, 12, 13, 16, 17, 18}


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


class Version5:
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

    def rows(self, name: str) -> list[dict[str, Any]]:
        rows = _rows(self._fields.get(name))
        return [{key: _plain(value) for key, value in row.items()} for row in rows]

    def save(
        self, path: Path, changes: Mapping[str, Value], events: RowChanges, chanlocs: RowChanges
    ) -> None:
        fields: dict[str, Any] = self._fields | {
            key: value for key, value in changes.items() if key in self._fields
        }
        if rows := _changed(fields.get("event"), events):
            if self._has_integer_types():
                rows = [row | {"type": np.int32(row["type"])} for row in rows]
                if epochs := _rows(fields.get("epoch")):
                    fields["epoch"] = structures(list(map(_with_integer_types, epochs)))
            fields["event"] = structures(rows)
        if chanlocs:
            fields["chanlocs"] = structures(_changed(fields.get("chanlocs"), chanlocs))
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


def _changed(array: Any, changes: RowChanges) -> list[dict[str, Any]]:
    rows = [*_rows(array), *map(dict, changes.added)]
    for (index, name), text in changes.texts.items():
        rows[index][name] = text
    return rows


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
            return np.frompyfunc(whole, 1, 1)(value)
        return value.astype(np.int32) if value.dtype.kind == "f" else value

    return epoch | {"eventtype": whole(epoch["eventtype"])} if "eventtype" in epoch else epoch
