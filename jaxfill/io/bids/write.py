"""The names and sidecars that make repaired recordings a BIDS derivative."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxfill.core import labels, spans
from jaxfill.core.errors import InputError
from jaxfill.core.labels import REPAIRED_KINDS
from jaxfill.core.recording import Recording, Repaired
from jaxfill.core.version import __version__
from jaxfill.io import text
from jaxfill.io.bids import added, events, links, tsv
from jaxfill.io.bids import read as bids

_FOR_THE_DATA_SET = ("participants.tsv", "participants.json")


@dataclass
class Sidecars:
    """Texts by the path at which to write them."""

    own: dict[Path, str] = field(default_factory=dict)
    shared: dict[Path, str] = field(default_factory=dict)  # with the person's other runs
    notes: list[str] = field(default_factory=list)


def derived_name(path: Path) -> str:
    parts = [f"{key}-{value}" for key, value in bids.entities(path).items() if key != "desc"]
    label = bids.entities(path).get("desc", "") + "repaired"
    return f"{'_'.join(parts)}_desc-{label}_{bids.modality(path)}{path.suffix}"


def description(source: Path, out: Path, ignored: list[str]) -> dict[Path, str]:
    """The files at the derivative's root."""
    original = bids.read_json([source / bids.DESCRIPTION])
    stated = original.get("DatasetLinks")
    linked = {
        name: link if ":" in link else (source / link).resolve().as_uri()
        for name, link in (stated.items() if isinstance(stated, dict) else ())
        if isinstance(link, str)
    }
    own = {
        "Name": f"{original.get('Name', source.name)}, repaired",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "jaxfill", "Version": __version__}],
        "SourceDatasets": [{"URL": source.resolve().as_uri()}],
        "DatasetLinks": {**linked, "raw": source.resolve().as_uri()},
    }
    kept = {key: original[key] for key in ("License", "Authors", "HEDVersion") if key in original}
    texts = {
        bids.DESCRIPTION: _json(own | kept),
        ".bidsignore": "\n".join([*ignored, ""]),
        "README": (
            "Recordings in which jaxfill has filled missing and corrupt samples. The fills are\n"
            "estimates. Each events.tsv marks them, and each channels.tsv names the channels that\n"
            "were filled wholly. summary.tsv says how far to trust them, and summary.html ranks\n"
            "the recordings by how much they need a look.\n"
        ),
    }
    texts |= {name: _text(source / name) for name in _FOR_THE_DATA_SET if (source / name).exists()}
    return {out / name: content for name, content in texts.items()}


def sidecars(source: Path, path: Path, output: Path, repaired: Repaired) -> Sidecars:
    """Whatever applied to the recording at `path`, inherited or not, goes beside its output."""
    origin = {
        "Description": "Missing and corrupt samples were filled by jaxfill.",
        "Sources": [links.RAW + path.relative_to(source).as_posix()],
    }
    ending = f"{bids.modality(path)}.json"
    stated, recording = _content(bids.sidecars(path, ending), source, path), repaired.original
    channels = next(map(bids.read_channels, bids.sidecars(path, "channels.tsv")[-1:]), None)
    texts = {ending: _json(stated | added.counts(stated, channels, recording) | origin)}
    for ending in ("events.json", "channels.json"):
        if merged := bids.read_json(bids.sidecars(path, ending)):
            texts[ending] = _json(merged)
    if channels:
        texts["channels.tsv"] = _with_status(channels, repaired).render()
    for table in bids.sidecars(path, "events.tsv")[-1:]:
        texts["events.tsv"] = _text(table)
    notes = []
    try:
        texts |= _marked_events(path, repaired)
    except InputError as error:
        notes.append(f"The events.tsv is copied without the marks, since {error}.")
    stem = output.stem.rpartition("_")[0]
    own = {output.with_name(f"{stem}_{ending}"): content for ending, content in texts.items()}
    return Sidecars(own, _electrodes(source, path, output, recording), notes)


def _marked_events(path: Path, repaired: Repaired) -> dict[str, str]:
    if not any(map(len, (*repaired.estimated, *repaired.left))):
        return {}
    tables = [bids.read_events(table) for table in bids.sidecars(path, "events.tsv")[-1:]]
    marked = events.with_marks(
        tables[0] if tables and tables[0].titles else None,
        bids.read_json(bids.sidecars(path, "events.json")),
        repaired,
    )
    return {"events.tsv": marked[0].render(), "events.json": _json(marked[1])} if marked else {}


def _electrodes(source: Path, path: Path, output: Path, recording: Recording) -> dict[Path, str]:
    def copy_of(file: Path) -> Path:
        return output.parents[path.parents.index(file.parent)] / file.name

    texts = {
        file: _text(file) if file.suffix == ".tsv" else _json(_content([file], source, path))
        for ending in ("electrodes.tsv", "electrodes.json", "coordsystem.json")
        for file in bids.sidecars(path, ending)
    }
    # Unlike raw data, a derivative must say what its `space` refers to.
    for table in bids.sidecars(path, "electrodes.tsv"):
        texts[table] = added.electrodes(table, copy_of(table), recording) or texts[table]
        if "space" in bids.entities(table):
            sidecar = table.with_suffix(".json")
            frame = table.with_name(table.name.replace("electrodes.tsv", "coordsystem.json"))
            origin = (frame if frame.exists() else table).relative_to(source).as_posix()
            own = _content([sidecar] if sidecar.exists() else [], source, path)
            texts[sidecar] = _json({"SpatialReference": links.RAW + origin} | own)
    return {copy_of(file): content for file, content in texts.items()}


def _with_status(table: tsv.Table, repaired: Repaired) -> tsv.Table:
    """A loss of all signals at once is an event, and makes no channel worse than the others."""
    channels, names = repaired.original.channels, repaired.original.ch_names
    filled, left = (
        [spans.total(rows) / c.n_samples for rows, c in zip(each, channels, strict=True)]
        for each in (repaired.filled, repaired.left)
    )
    common = min(left[i] for i, channel in enumerate(channels) if channel.kind in REPAIRED_KINDS)
    table.add_column("name")
    table.add_column("status", "good")
    table.add_column("status_description")
    added.add_channels(table, repaired.original)
    for row in table.rows:
        was_bad = tsv.plain(row["status"]).lower() == "bad"
        for index in labels.matches(tsv.plain(row["name"]), names):
            own = left[index] - common
            if left[index] == 1 or own > (0 if was_bad else (1 - common) / 2):
                row["status"] = "bad"
            elif filled[index]:
                row["status"] = "good"
            shares = {"filled by jaxfill": filled[index], "left missing": left[index]}
            said = [
                f"{share * repaired.original.duration:g} s were {what}"
                for what, share in shares.items()
                if share
            ]
            if channels[index].like is not None:
                said.insert(0, "added by jaxfill, and never recorded")
            if said:
                before = tsv.plain(row["status_description"])
                said += [f"before the repair: {before}"] * (before != tsv.NA)
                row["status_description"] = tsv.as_cell("; ".join(said))
    return table


def _content(files: list[Path], source: Path, recording: Path) -> Any:
    return links.to_raw(bids.read_json(files), source, f"sub-{bids.entities(recording)['sub']}")


def _text(path: Path) -> str:
    return text.decode_exactly(path.read_bytes())


def _json(content: Mapping[str, Any]) -> str:
    return json.dumps(content, indent=4, ensure_ascii=False) + "\n"
