"""JSON files that carry a format version."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxfill.core.errors import InputError
from jaxfill.io import atomic


def write(path: Path, version: int, content: Mapping[str, Any]) -> None:
    with atomic.appearing_whole(path) as scratch:
        text = json.dumps({"format_version": version, **content}, indent=1)
        scratch.write_text(text + "\n", encoding="utf-8")


def read(path: Path, newest: int) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        version = int(content["format_version"])
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or make it again.") from error
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this jaxfill reads up to {newest}. Upgrade "
            "jaxfill."
        )
    return content
