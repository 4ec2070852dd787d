"""The log of one recording of a study, and whether its output is still true of its inputs."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxfill.core.errors import InputError
from jaxfill.io import guards

VERSION = 1

Log = dict[str, Any]


def read(path: Path) -> Log:
    """Empty if there is none, or if it is damaged."""
    try:
        log: Log = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    if not (isinstance(log, dict) and isinstance(log.get("format_version"), int)):
        return {}
    if log["format_version"] > VERSION:
        raise InputError(f"A later jaxfill wrote {path}. Upgrade jaxfill.")
    return log


def stamps(files: Iterable[Path], root: Path) -> dict[str, list[int] | None]:
    """Size and time by name. A name within `root` is relative, so that the folder may move."""
    root, found = root.resolve(), {}
    for file in files:
        real = file.parent.resolve() / file.name
        name = real.relative_to(root) if real.is_relative_to(root) else real
        stamp = None if file.is_dir() else guards.stamp(file)
        found[name.as_posix()] = list(stamp) if stamp else None
    return found


def have_inputs_changed(old: Log, new: Log, path: Path, source: Path) -> bool:
    """`new` lists the inputs that can be told without opening them. `old` was read from `path`."""
    if "inputs" not in old:
        # The first release noted the main file alone. Any other must be older than its log.
        written = path.stat().st_mtime_ns
        others = [stamp for name, stamp in new["inputs"].items() if name != new["input"]]
        return old.get("stamp") != new["stamp"] or any(s and s[1] > written for s in others)
    now = stamps((source / name for name in old["inputs"]), source) | new["inputs"]
    return bool(now != old["inputs"])


def outputs(log: Log, out: Path) -> list[Path]:
    """The files that were written for the recording. None lies outside `out`."""
    names = [Path(name) for name in log.get("outputs", ())]
    return [out / name for name in names if not name.anchor and os.pardir not in name.parts]
