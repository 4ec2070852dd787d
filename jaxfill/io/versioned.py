"""JSON: the one way to parse it, and files that carry a format version."""

import json
from collections.abc import Mapping
from typing import Any

from jaxfill.core.errors import InputError
from jaxfill.io import atomic, buckets
from jaxfill.io.buckets import Place

_DEEPEST = 100  # Far below Python's limit, since those who use the content recurse too.


def parsed(text: str | bytes) -> Any:
    """As `json.loads`, but content that nests too deeply is a `JSONDecodeError` like any other."""
    too_deep = json.JSONDecodeError(f"It nests over {_DEEPEST} deep", "", 0)
    try:
        level = [content := json.loads(text)]
    except RecursionError:
        raise too_deep from None
    for _ in range(_DEEPEST + 1):
        if not (level := [each for each in level if isinstance(each, dict | list)]):
            return content
        level = [i for each in level for i in (each.values() if isinstance(each, dict) else each)]
    raise too_deep


def write(path: Place, version: int, content: Mapping[str, Any]) -> None:
    atomic.write_text(path, json.dumps({"format_version": version, **content}, indent=1) + "\n")


def read(path: Place, newest: int) -> dict[str, Any]:
    try:
        with buckets.explained(path):
            text = path.read_bytes()
        content = parsed(text)
        version = int(content["format_version"])
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, OverflowError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or make it again.") from error
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this jaxfill reads up to {newest}. Upgrade "
            "jaxfill."
        )
    return content
