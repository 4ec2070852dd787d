"""The log of one recording of a study, and whether its output is still true of its inputs."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxfill.core import notes
from jaxfill.core.errors import InputError
from jaxfill.io import guards

VERSION = 1

# Older logs have notes without codes. These words tell the ones that rank a recording.
_OLDER_NOTES = {
    "The model suits": "misfit",
    "The conditions differ in how much": "unequal_conditions",
    "seems to be in every other channel": "spread_noise",
    "Every channel was out": "blackouts",
    "Part of the baseline was damaged": "shifted_baseline",
    "was taken for the reference": "reference",
    "The marks have no row": "no_marks",
}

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
    if "summary" in log and "coded_notes" not in log["summary"]:
        log["summary"] = notes.added(log["summary"], map(_with_code, log["summary"]["notes"]))
    return log


def _with_code(text: str) -> notes.Note:
    return notes.Note(
        next((c for words, c in _OLDER_NOTES.items() if words in text), "input"), text
    )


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
        # An older log notes the main file alone. Any other must be older than its log.
        written = path.stat().st_mtime_ns
        others = [stamp for name, stamp in new["inputs"].items() if name != new["input"]]
        return old.get("stamp") != new["stamp"] or any(s and s[1] > written for s in others)
    now = stamps((source / name for name in old["inputs"]), source) | new["inputs"]
    return bool(now != old["inputs"])


def outputs(log: Log, out: Path) -> list[Path]:
    """The files that were written for the recording. None lies outside `out`."""
    names = [Path(name) for name in log.get("outputs", ())]
    return [out / name for name in names if not name.anchor and os.pardir not in name.parts]
