"""The names and sidecars that make repaired recordings a BIDS derivative."""

import csv
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jaxfill
from jaxfill.core import labels
from jaxfill.io import atomic, text
from jaxfill.io.bids import read as bids

_FOR_THE_DATA_SET = ("participants.tsv", "participants.json")


def derived_name(path: Path) -> str:
    parts = [f"{key}-{value}" for key, value in bids.entities(path).items() if key != "desc"]
    label = bids.entities(path).get("desc", "") + "repaired"
    return f"{'_'.join(parts)}_desc-{label}_{bids.modality(path)}{path.suffix}"


def describe(source: Path, out: Path, ignored: list[str]) -> None:
    """The files at the derivative's root."""
    original = bids.read_json([source / bids.DESCRIPTION])
    description = {
        "Name": f"{original.get('Name', source.name)}, repaired",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "jaxfill", "Version": jaxfill.__version__}],
        "SourceDatasets": [{"URL": source.resolve().as_uri()}],
        "DatasetLinks": {"raw": source.resolve().as_uri()},
    }
    kept = {key: original[key] for key in ("License", "Authors", "HEDVersion") if key in original}
    _write_json(out / bids.DESCRIPTION, description | kept)
    atomic.write_text(out / ".bidsignore", "\n".join([*ignored, ""]))
    atomic.write_text(
        out / "README",
        "Recordings in which jaxfill has filled missing and corrupt samples. The fills are\n"
        "estimates. Annotations mark them, and summary.tsv says how far to trust them.\n",
    )
    for name in _FOR_THE_DATA_SET:
        if (source / name).exists():
            _copy(source / name, out / name)


def write_sidecars(source: Path, path: Path, output: Path, summary: Mapping[str, Any]) -> None:
    """Whatever applied to the recording at `path`, inherited or not, goes beside its output."""
    stem = output.stem.rpartition("_")[0]
    own = bids.read_json(bids.sidecars(path, f"{bids.modality(path)}.json"))
    origin = {
        "Description": "Missing and corrupt samples were filled by jaxfill.",
        "Sources": [f"bids:raw:{path.relative_to(source).as_posix()}"],
    }
    _write_json(output.with_suffix(".json"), own | origin)
    for ending in ("events.json", "channels.json"):
        if merged := bids.read_json(bids.sidecars(path, ending)):
            _write_json(output.with_name(f"{stem}_{ending}"), merged)
    for table in bids.sidecars(path, "events.tsv")[-1:]:
        _copy(table, output.with_name(f"{stem}_events.tsv"))
    for table in bids.sidecars(path, "channels.tsv")[-1:]:
        atomic.write_text(output.with_name(f"{stem}_channels.tsv"), _with_status(table, summary))
    for ending in ("electrodes.tsv", "electrodes.json", "coordsystem.json"):
        for file in bids.sidecars(path, ending):
            _copy(file, output.parents[path.parents.index(file.parent)] / file.name)
    for table in bids.sidecars(path, "electrodes.tsv"):
        if "space" in bids.entities(table):
            _name_the_space(source, table, output.parents[path.parents.index(table.parent)])


def _name_the_space(source: Path, table: Path, folder: Path) -> None:
    """Unlike raw data, a derivative must say what its `space` refers to."""
    sidecar = table.with_suffix(".json")
    frame = table.with_name(table.name.replace("electrodes.tsv", "coordsystem.json"))
    origin = (frame if frame.exists() else table).relative_to(source).as_posix()
    own = bids.read_json([sidecar] if sidecar.exists() else [])
    _write_json(folder / sidecar.name, {"SpatialReference": f"bids:raw:{origin}"} | own)


def _with_status(table: Path, summary: Mapping[str, Any]) -> str:
    rows, names = bids.read_table(table), [channel["name"] for channel in summary["channels"]]
    for row in rows:
        row.setdefault("status", "good")
        row.setdefault("status_description", "n/a")
        for channel in (summary["channels"][i] for i in labels.matches(row["name"], names)):
            if channel["filled_seconds"]:
                row["status"] = "good"
                row["status_description"] = (
                    f"{channel['filled_seconds']:g} s were filled by jaxfill"
                )
            elif channel["left_seconds"] >= summary["duration"]:
                row["status"] = "bad"
    page = io.StringIO()
    writer = csv.DictWriter(
        page,
        [key for key in rows[0] if key] if rows else [],
        extrasaction="ignore",
        delimiter="\t",
        lineterminator="\n",
    )
    writer.writeheader()
    writer.writerows(rows)
    return page.getvalue()


def _copy(source: Path, target: Path) -> None:
    atomic.write_text(target, text.decode_exactly(source.read_bytes()))


def _write_json(path: Path, content: Mapping[str, Any]) -> None:
    atomic.write_text(path, json.dumps(content, indent=4, ensure_ascii=False) + "\n")
