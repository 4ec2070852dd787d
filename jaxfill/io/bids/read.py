"""What the sidecars of a BIDS recording say: kinds, bad channels and positions."""

import csv
import json
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxfill.core import labels, spans
from jaxfill.core.errors import InputError
from jaxfill.core.recording import Recording
from jaxfill.io import electrode_table, guards, text
from jaxfill.io.positions import with_positions

DESCRIPTION = "dataset_description.json"

_NAME = re.compile(r"(sub-[^_]+(?:_[a-z]+-[^_]+)*)_(i?eeg)")
_KINDS = {kind.upper(): kind for kind in labels.KINDS} | {"TRIG": "stim"}
_KINDS |= dict.fromkeys(("ECOG", "SEEG", "DBS"), "ieeg") | dict.fromkeys(("HEOG", "VEOG"), "eog")
# In these frames x points forward and y to the left.
_TURNED = ("CTF", "EEGLAB", "EEGLAB-HJ", "4DBti", "KitYokogawa")
_COLUMNS = ("name", "type", "units", "status", "status_description")


def modality(path: Path) -> str | None:
    """`eeg` or `ieeg`, if the file is named as a BIDS recording."""
    found = _NAME.fullmatch(path.stem)
    return found[2] if found else None


def entities(path: Path) -> dict[str, str]:
    return dict(part.split("-", 1) for part in path.stem.split("_")[:-1] if "-" in part)


def sidecars(path: Path, ending: str) -> list[Path]:
    """Those that apply, by the principle of inheritance. The most specific comes last."""
    own, found = entities(path), []
    root = next(
        (folder for folder in path.parents[:4] if (folder / DESCRIPTION).exists()), path.parent
    )
    for folder in reversed(path.parents[: path.parents.index(root) + 1]):
        named = [
            file for file in folder.glob(f"*{ending}") if f"_{file.name}".endswith(f"_{ending}")
        ]
        fitting = [
            f for f in named if all(own.get(k) == v for k, v in entities(f).items() if k != "space")
        ]
        found += sorted(fitting, key=lambda file: (len(entities(file)), file.name))
    return found


def read_json(paths: list[Path]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for path in paths:
        with guards.reading(path, "JSON"):
            merged |= json.loads(text.decode_exactly(path.read_bytes()))
    return merged


def read_table(path: Path) -> list[dict[str, str]]:
    lines = filter(str.strip, text.decode_exactly(path.read_bytes()).splitlines())
    titles = [title.strip() for title in next(csv.reader(lines, delimiter="\t"), [])]
    titles = [title.lower() if title.lower() in _COLUMNS else title for title in titles]
    if titles and "name" not in titles:
        raise InputError("its first line must hold tab-separated titles, one of them `name`")
    return list(csv.DictReader(lines, titles, delimiter="\t", restval="n/a"))


def with_sidecars(recording: Recording, path: Path) -> Recording:
    if (kind := modality(path)) is None:
        return recording
    # Contacts are often named like scalp electrodes.
    channels = [c if c.hint == "misc" else replace(c, hint=kind) for c in recording.channels]
    marked, notes = dict(recording.marked), list(recording.notes)
    for table in sidecars(path, "channels.tsv")[-1:]:
        with guards.reading(table, "a table of channels"):
            for row in read_table(table):
                is_bad = row.get("status", "").strip().lower() == "bad"
                indices = labels.matches(row["name"].strip(), recording.ch_names)
                if is_bad and not indices:
                    notes.append(
                        f"{table.name} calls {row['name']} bad, but there is no such channel."
                    )
                for index in indices:
                    stated = row.get("type", "n/a").strip().upper()
                    if stated != "N/A":
                        channels[index] = replace(channels[index], kind=_KINDS.get(stated, "misc"))
                    if is_bad:
                        marked[index] = spans.as_spans([0, channels[index].n_samples])
    recording = replace(recording, channels=tuple(channels), marked=marked, notes=tuple(notes))
    for table in sidecars(path, "electrodes.tsv")[-1:]:
        with guards.reading(table, "a table of electrodes"):
            places = electrode_table.read(table)
        frame = table.with_name(table.name.replace("electrodes.tsv", "coordsystem.json"))
        if read_json([frame] if frame.exists() else []).get("EEGCoordinateSystem") in _TURNED:
            places = {name: [-y, x, z] for name, (x, y, z) in places.items()}
        if any(
            math.isfinite(sum(places[name]))
            for name in places
            if labels.matches(name, recording.ch_names)
        ):
            recording = with_positions(recording, places)
    return recording
