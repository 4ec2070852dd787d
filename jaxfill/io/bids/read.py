"""What the sidecars of a BIDS recording say: kinds, bad channels, gaps, positions and reference."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxfill.core import labels, spans
from jaxfill.core.errors import InputError, listing
from jaxfill.core.events import FILLED
from jaxfill.core.recording import Recording, by_channel, merged
from jaxfill.io import electrode_table, guards, text, versioned
from jaxfill.io.bids import events, tsv
from jaxfill.io.positions import finder, poles_of, with_positions

DESCRIPTION = "dataset_description.json"

_NAME = re.compile(r"(sub-[^_]+(?:_[a-z]+-[^_]+)*)_(i?eeg)")
_KINDS = {kind.upper(): kind for kind in labels.KINDS} | {"TRIG": "stim"}
_KINDS |= dict.fromkeys(("ECOG", "SEEG", "DBS"), "ieeg") | dict.fromkeys(("HEOG", "VEOG"), "eog")
# In these frames x points forward and y to the left.
_TURNED = ("CTF", "EEGLAB", "EEGLAB-HJ", "4DBti", "KitYokogawa")
_ENDINGS = "channels.tsv channels.json events.tsv events.json electrodes.tsv electrodes.json"
# With one of these words, a reference is not the channel that its description names.
_NOT_ONE_SITE = re.compile(
    r"\b(and|average|avg|mean|linked|between|near|next|close|anterior|posterior|lateral)",
    re.IGNORECASE,
)


def modality(path: Path) -> str | None:
    """`eeg` or `ieeg`, if the file is named as a BIDS recording."""
    found = _NAME.fullmatch(path.stem)
    return found[2] if found else None


def entities(path: Path) -> dict[str, str]:
    return dict(part.split("-", 1) for part in path.stem.split("_")[:-1] if "-" in part)


def sidecars(path: Path, *endings: str) -> list[Path]:
    """Those that apply, by the principle of inheritance. The most specific comes last."""
    own, found = entities(path), []
    root = next(
        (folder for folder in path.parents[:4] if (folder / DESCRIPTION).exists()), path.parent
    )
    for folder in reversed(path.parents[: path.parents.index(root) + 1]):
        named = [
            folder / name
            for name in os.listdir(folder)  # noqa: PTH208 (a root may hold thousands of folders)
            if name.rpartition("_")[2] in endings and not name.startswith(".")
        ]
        fitting = [
            f for f in named if all(own.get(k) == v for k, v in entities(f).items() if k != "space")
        ]
        found += sorted(fitting, key=lambda file: (len(entities(file)), file.name))
    return found


def all_sidecars(path: Path) -> list[Path]:
    """Every one that a repair reads, or copies into a derivative."""
    if (kind := modality(path)) is None:
        return []
    return sidecars(path, *_ENDINGS.split(), "coordsystem.json", f"{kind}.json")


def read_json(paths: list[Path]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for path in paths:
        source = text.decode_exactly(path.read_bytes())
        with guards.reading(path, "JSON"):
            with guards.library("json"):
                content = versioned.parsed(source)
            if not isinstance(content, dict):
                raise InputError("it must hold one object, in braces")
        merged |= content
    return merged


def read_channels(path: Path) -> tsv.Table:
    with guards.reading(path, "a table of channels"):
        table = tsv.read(path)
        if table.titles and "name" not in table.titles:
            raise InputError("its first line must hold tab-separated titles, one of them `name`")
    return table


def read_events(path: Path) -> tsv.Table:
    with guards.reading(path, "a table of events"):
        return tsv.read(path)


def with_sidecars(recording: Recording, path: Path) -> Recording:
    if (kind := modality(path)) is None:
        return recording
    # Contacts are often named like scalp electrodes.
    channels = [c if c.hint == "misc" else replace(c, hint=kind) for c in recording.channels]
    stated = read_json(sidecars(path, f"{kind}.json"))
    reference = stated.get("EEGReference" if kind == "eeg" else "iEEGReference")
    recording = replace(
        recording,
        channels=tuple(channels),
        companions=(*recording.companions, *all_sidecars(path)),
        reference=_reference(reference, recording.ch_names) or recording.reference,
    )
    for table in sidecars(path, "channels.tsv")[-1:]:
        recording = _with_channels(recording, table)
    for table in sidecars(path, "events.tsv")[-1:]:
        recording = _with_gaps(recording, table, read_json(sidecars(path, "events.json")))
    for table in sidecars(path, "electrodes.tsv")[-1:]:
        recording = _with_electrodes(recording, table)
    return recording


def _reference(description: object, ch_names: list[str]) -> str:
    """The one channel that a text such as "Cz" or "electrode placed on Cz" names."""
    if not isinstance(description, str) or description.strip() in ("", tsv.NA):
        return ""
    found = set(labels.matches(description.strip(), ch_names))
    if not found and not _NOT_ONE_SITE.search(description):
        words = re.findall(r"[^\W\d_][\w']+", description)
        found = {index for word in words for index in labels.matches(word, ch_names)}
    return ch_names[found.pop()] if len(found) == 1 else ""


def _with_channels(recording: Recording, path: Path) -> Recording:
    channels = list(recording.channels)
    marked, notes = dict(recording.marked), list(recording.notes)
    for row in read_channels(path).rows:
        name, status, stated = (tsv.plain(row.get(t, tsv.NA)) for t in ("name", "status", "type"))
        is_bad, indices = status.lower() == "bad", labels.matches(name, recording.ch_names)
        if is_bad and not indices:
            notes.append(f"{path.name} calls {name} bad, but there is no such channel.")
        for index in indices:
            if stated.lower() != tsv.NA:
                channels[index] = replace(channels[index], kind=_KINDS.get(stated.upper(), "misc"))
            if is_bad:
                marked[index] = spans.as_spans([0, channels[index].n_samples])
    return replace(recording, channels=tuple(channels), marked=marked, notes=tuple(notes))


def _with_gaps(recording: Recording, path: Path, sidecar: dict[str, Any]) -> Recording:
    rows = events.events(read_events(path), sidecar, recording.ch_names)
    bad = [event for event in rows if event.declares_a_gap and event.ch_names]
    marked, fills = (
        by_channel(list(filter(events.has_span, some)), recording.channels)
        for some in (bad, [event for event in rows if event.word == FILLED])
    )
    notes = list(recording.notes)
    if unknown := {name for event in bad for name in event.ch_names} - set(recording.ch_names):
        notes.append(
            f"{path.name} marks {listing(sorted(unknown))} as bad, but there is no such channel."
        )
    if count := sum(not events.has_span(event) for event in bad):
        notes.append(f"{path.name} has {count} BAD rows without a span, which mark no gap.")
    marked, fills = merged(recording.marked, marked), merged(recording.fills, fills)
    return replace(recording, marked=marked, fills=fills, notes=tuple(notes))


def _with_electrodes(recording: Recording, path: Path) -> Recording:
    with guards.reading(path, "a table of electrodes"):
        places = electrode_table.read(path)
    frame = path.with_name(path.name.replace("electrodes.tsv", "coordsystem.json"))
    if read_json([frame] if frame.exists() else []).get("EEGCoordinateSystem") in _TURNED:
        places = {name: [-y, x, z] for name, (x, y, z) in places.items()}
    find = finder(places)
    places_any = any(find(name) or poles_of(name, find) for name in recording.ch_names)
    return with_positions(recording, places) if places_any else recording
