"""What a derivative's sidecars point to: its own scans and stimuli, and files of the raw data."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxfill.core.errors import InputError
from jaxfill.io import atomic
from jaxfill.io.bids import read as bids
from jaxfill.io.bids import tsv

RAW = "bids:raw:"


def to_raw(value: Any, source: Path, subject: str, key: str = "") -> Any:
    """A sidecar's content, with each link within the raw data made a link from outside."""
    if isinstance(value, dict):
        return {name: to_raw(each, source, subject, name) for name, each in value.items()}
    if isinstance(value, list):
        return [to_raw(each, source, subject, key) for each in value]
    if not isinstance(value, str):
        return value
    if key == "IntendedFor" and value not in ("", tsv.NA) and ":" not in value:
        # A plain path counts from the root in iEEG, and from the person's folder in EEG.
        path = value.lstrip("/")
        is_whole = path.startswith("sub-") or (source / path).exists()
        return RAW + (path if is_whole else f"{subject}/{path}")
    return RAW + value.removeprefix("bids::") if value.startswith("bids::") else value


def complete(source: Path, out: Path, outputs: Mapping[Path, Path]) -> None:
    """Gives a derivative the tables of scans and the stimuli of the recordings that it has so far.

    `outputs` has the name of each one's output, by its own name within `source`.
    """
    # A row may name any file of a recording, such as BrainVision's `.eeg`.
    by_stem = {name.parent / name.stem: output for name, output in outputs.items()}
    for folder in {folder for name in outputs for folder in name.parents}:
        for file in (source / folder).glob("*scans.json"):
            _copy(file, out / folder / file.name)
        for file in (source / folder).glob("sub-*_scans.tsv"):
            table = _table(file)
            named = [(row, folder / tsv.plain(row.get("filename", ""))) for row in table.rows]
            table.rows = [
                row | {"filename": output.relative_to(folder).as_posix()}
                for row, name in named
                if (output := by_stem.get(name.parent / name.stem))
            ]
            if table.rows:
                atomic.check_not_input(out / folder / file.name, [file])
                atomic.write_text(out / folder / file.name, table.render())
    events = {file for name in outputs for file in bids.sidecars(source / name, "events.tsv")[-1:]}
    cells = {row.get("stim_file", tsv.NA) for file in events for row in _table(file).rows}
    for name in map(Path, map(tsv.plain, cells)):
        if not name.is_absolute() and ".." not in name.parts:
            _copy(source / "stimuli" / name, out / "stimuli" / name)


def _table(path: Path) -> tsv.Table:
    try:
        return tsv.read(path)
    except (InputError, OSError):  # as it is, it would be of no use in the derivative either
        return tsv.Table([], [])


def _copy(file: Path, target: Path) -> None:
    if file.is_file() and not (target.exists() and target.stat().st_mtime >= file.stat().st_mtime):
        atomic.make_folder(target.parent)
        with atomic.appearing_whole(target) as scratch:
            shutil.copyfile(file, scratch)
