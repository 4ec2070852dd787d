"""The log of one recording of a study, and whether its output is still true of its inputs."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxfill.core import notes
from jaxfill.core.errors import InputError
from jaxfill.engine.plan import Plan
from jaxfill.io import guards, versioned

VERSION = 1

# Older logs have notes without these codes. These words tell the ones that rank a recording.
_OLDER_NOTES = {
    "The model suits": "misfit",
    "The conditions differ in how much": "unequal_conditions",
    "seems to be in every other channel": "spread_noise",
    "Every channel was out": "blackouts",
    "Part of the baseline was damaged": "shifted_baseline",
    "was taken for the reference": "reference",
    "The marks have no row": "no_marks",
    " promises ": "cut_short",
    " is cut short": "cut_short",
}
# The flags whose defaults may change from one release to the next, in the order of `in_force`.
_DEFAULTED = ("estimate", "min_confidence", "max_gap")

Log = dict[str, Any]


def read(path: Path) -> Log:
    """Empty if there is none, or if it is damaged."""
    try:
        log: Log = versioned.parsed(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    if not (isinstance(log, dict) and isinstance(log.get("format_version"), int)):
        return {}
    if log["format_version"] > VERSION:
        raise InputError(f"A later jaxfill wrote {path}. Upgrade jaxfill.")
    return _migrated(log) if "summary" in log and "in_force" not in log else log


def _migrated(log: Log) -> Log:
    """From the releases that left no gap for its trust unless they were asked to."""
    summary, flags = log["summary"], log["settings"]
    older = summary.get("coded_notes") or [{"code": "input", "text": t} for t in summary["notes"]]
    coded = (notes.Note(_code(**note), note["text"]) for note in older)
    floor, longest = flags.get("min_confidence", 0.0), flags.get("max_gap")
    used = {
        kind: [estimate, floor, longest or ("10.0" if kind in ("ecg", "ppg", "abp") else "1.0")]
        for kind, estimate in summary["settings"]["estimate"].items()
    }
    return log | {"summary": notes.added(summary | {"coded_notes": []}, coded), "in_force": used}


def _code(code: str, text: str, severity: str = "") -> str:
    known = (own for words, own in _OLDER_NOTES.items() if words in text)
    return next(known, code) if code == "input" else code


def in_force(plans: Mapping[str, Plan]) -> dict[str, list[Any]]:
    """By kind of signal, what the flags and the defaults come to."""
    return {kind: [p.estimate, p.min_confidence, str(p.max_gap)] for kind, p in plans.items()}


def changed(logs: Iterable[Log], now: Mapping[str, list[Any]]) -> dict[str, set[Any]]:
    """Each flag that does not come to what it did for these finished logs, and what those had."""
    pairs = [
        (flag, then, own)
        for log in logs
        for kind in log["summary"]["settings"]["estimate"]
        for flag, then, own in zip(_DEFAULTED, log["in_force"][kind], now[kind], strict=True)
    ]
    flags = dict.fromkeys(flag for flag, then, own in pairs if then != own)
    return {flag: {then for each, then, _ in pairs if each == flag} for flag in flags}


def has_same_settings(old: Log, new: Log) -> bool:
    """A flag may also spell out what was the default."""
    ignored = () if changed([old], new["in_force"]) else _DEFAULTED
    then, now = (
        {k: v for k, v in log["settings"].items() if k not in ignored} for log in (old, new)
    )
    return bool(old["output"] == new["output"] and then == now)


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
