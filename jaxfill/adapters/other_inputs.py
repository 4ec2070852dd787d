"""What a repair reads besides its recording: positions, histories, a cohort and a model."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxfill import io
from jaxfill.core import paths
from jaxfill.core.errors import InputError
from jaxfill.core.recording import Recording
from jaxfill.engine.fit import cohort
from jaxfill.engine.read import inputs
from jaxfill.io import buckets, exported, fitted, formats
from jaxfill.io.bids import read as bids
from jaxfill.methods import table


def open_history(names: Sequence[str], present: Recording, stream: str | None) -> list[Recording]:
    """Only an open recording knows all its files."""
    try:
        return [io.read(name, present.channels[0].sfreq, stream=stream) for name in names]
    except InputError as error:
        raise InputError(f"The history cannot be used. {error}") from error


def with_added(recording: Recording, options: Mapping[str, Any]) -> Recording:
    """With the channels that its output will have, so that a format can refuse them in time."""
    return with_kinds(recording, options) if options.get("add") else recording


def with_kinds(recording: Recording, options: Mapping[str, Any]) -> Recording:
    kind, positions = options.get("kind"), options.get("positions")
    return inputs.prepare(recording, None, kind, None, positions, None, (), add=options.get("add"))


def files(options: Mapping[str, Any]) -> list[Path]:
    """Those that these arguments of `repair` name."""
    positions, method = options.get("positions"), options.get("method")
    found = [paths.local(positions)] if isinstance(positions, str | os.PathLike) else []
    is_local = method not in ("auto", *table.METHODS) and not buckets.is_remote(method)
    if isinstance(method, str | os.PathLike) and is_local:
        found += [*exported.files(method), *fitted.files(paths.local(method))]
    found += getattr(method, "files", ())
    found = [path for path in found if path.is_file()]
    for past in options.get("history") or ():
        found += past.files if isinstance(past, Recording) else files_by_name(paths.local(past))
    for member in cohort.files(options.get("cohort") or ()):
        found += files_by_name(member)
    return found


def files_by_name(path: Path) -> list[Path]:
    """Those of a recording that can be told without opening it."""
    inside = sorted(filter(Path.is_file, path.rglob("*"))) if formats.is_bundle(path) else []
    return [path, *inside, *formats.files_of(path), *bids.all_sidecars(path)]
