"""The folder of a fitted model. `docs/fitted-models.md` describes the format.

Nothing is pickled. Arrays lie in an `.npz`, and the tree around them is JSON that can name only the
classes in `pytrees.STORABLE`.
"""

import dataclasses
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from array_api_compat import is_jax_array, is_numpy_array

from jaxfill.core.errors import InputError, listing
from jaxfill.io import atomic, guards, versioned
from jaxfill.numerics.pytrees import STORABLE

FORMAT_VERSION = 2
DESCRIPTION, PARAMS = "fitted.json", "params.npz"

_TREE = "tree"  # it lies among the arrays, so that the archive's checksums cover it too
_SEQUENCES = {"tuple": tuple, "list": list}

# From a class's tag and fields to its fields in the next format version.
Migration = Callable[[str, dict[str, Any]], dict[str, Any]]


def is_in(folder: Path) -> bool:
    return (folder / DESCRIPTION).is_file()


def files(folder: Path) -> tuple[Path, ...]:
    return folder / DESCRIPTION, folder / PARAMS


def check_target(folder: Path, overwrite: bool) -> None:
    atomic.check_folder(folder, (DESCRIPTION, PARAMS), "a fitted model", overwrite)


def write(folder: Path, model: object, description: Mapping[str, Any], overwrite: bool) -> None:
    """`description` is for people to read."""
    check_target(folder, overwrite)
    arrays: dict[int, Any] = {}
    tree = json.dumps(_encoded(model, arrays)).encode()
    stored = {str(place): np.asarray(array) for place, array in enumerate(arrays.values())}
    with atomic.folder_appearing_whole(folder, lambda: check_target(folder, overwrite)) as scratch:
        np.savez(
            scratch / PARAMS, allow_pickle=False, **stored, **{_TREE: np.frombuffer(tree, np.uint8)}
        )
        versioned.write(scratch / DESCRIPTION, FORMAT_VERSION, description)


def read(
    folder: Path, on_unknown_class: Callable[[], object], migrations: Mapping[int, Migration]
) -> object:
    """`on_unknown_class` may register more classes, whose modules are slow to import.

    `migrations` are by the format version that they read.
    """
    version = int(versioned.read(folder / DESCRIPTION, FORMAT_VERSION)["format_version"])
    steps = [migrations[each] for each in range(max(version, 1), FORMAT_VERSION)]

    def built(tag: str, fields: dict[str, Any]) -> Any:
        if tag not in STORABLE:
            on_unknown_class()
        if tag not in STORABLE:
            raise InputError(f"it holds a {tag!r}, which this jaxfill does not know")
        for step in steps:
            fields = step(tag, fields)
        if not _required(STORABLE[tag]) <= set(fields) <= set(_field_names(STORABLE[tag])):
            raise InputError(f"its {tag} has the fields {listing(fields)}")
        return STORABLE[tag](**fields)

    try:
        with guards.library("NumPy"), (folder / PARAMS).open("rb") as file, np.load(file) as stored:
            arrays = dict(stored)
            tree = versioned.parsed(arrays[_TREE].tobytes())
        return _decoded(tree, arrays, built)
    except (InputError, MemoryError, PermissionError) as error:
        raise InputError(
            f"The model in {folder} is damaged ({error}). Copy or fit it again."
        ) from error


def _encoded(value: Any, arrays: dict[int, Any]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if (is_numpy_array(value) or is_jax_array(value)) and not value.dtype.hasobject:
        arrays.setdefault(id(value), value)  # an array that two parts share is stored once
        return {"array": list(arrays).index(id(value))}
    if type(value) in _SEQUENCES.values():
        return {type(value).__name__: [_encoded(item, arrays) for item in value]}
    if type(value) is dict and all(isinstance(key, str) for key in value):
        return {"dict": {key: _encoded(item, arrays) for key, item in value.items()}}
    if tag := next((tag for tag in list(STORABLE) if type(value) is STORABLE[tag]), None):
        fields = {name: _encoded(getattr(value, name), arrays) for name in _field_names(value)}
        return {"class": tag, "fields": fields}
    raise InputError(
        f"The model holds a {type(value).__name__}, which cannot be stored. A method of your own "
        "must be in the table of methods, and its `fit` must return arrays."
    )


def _field_names(item: Any) -> list[str]:
    fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
    return [field.name for field in fields if field.init and field.metadata.get("stored", True)]


def _required(cls: type) -> set[str]:
    """A field whose default is None may be newer than the stored model."""
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    return set(_field_names(cls)) - {field.name for field in fields if field.default is None}


def _decoded(node: Any, arrays: Mapping[str, np.ndarray], built: Callable[..., Any]) -> Any:
    def each(nodes: Mapping[str, Any]) -> dict[str, Any]:
        return {key: _decoded(item, arrays, built) for key, item in nodes.items()}

    match node:
        case None | bool() | int() | float() | str():
            return node
        case {"array": int(place)} if str(place) in arrays:
            return arrays[str(place)]
        case {"tuple": list(items)} | {"list": list(items)}:
            sequence = tuple if "tuple" in node else list
            return sequence(_decoded(item, arrays, built) for item in items)
        case {"dict": dict(items)}:
            return each(items)
        case {"class": str(tag), "fields": dict(fields)}:
            return built(tag, each(fields))
    raise InputError("a part of it is of no known form")
