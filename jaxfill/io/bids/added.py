"""The rows and counts that the sidecars of a derivative gain for the channels that were added."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from jaxfill.core import labels
from jaxfill.core.errors import InputError
from jaxfill.core.recording import Recording
from jaxfill.io import alignment, electrode_table
from jaxfill.io.bids import tsv
from jaxfill.io.positions import finder

_SHARED = ("type", "units", "low_cutoff", "high_cutoff", "notch", "sampling_frequency", "reference")
_TYPES = {"eeg": "EEG", "ieeg": "ECOG", "ecg": "ECG"}


def add_channels(table: tsv.Table, recording: Recording) -> None:
    for channel, like in recording.added:
        theirs = _row_of(recording.channels[like].name, table) or {}
        row = {title: theirs[title] for title in _SHARED if title in theirs}
        if labels.derivation(channel.name) and "reference" in row:
            row["reference"] = "bipolar"
        # The table may list a channel that the file lacks, and its order must be the file's.
        table.rows = [r for r in table.rows if tsv.plain(r["name"]) != channel.name]
        table.rows.append(dict.fromkeys(table.titles, tsv.NA) | row | {"name": channel.name})


def counts(stated: dict[str, Any], table: tsv.Table | None, recording: Recording) -> dict[str, int]:
    """Those of the recording's sidecar that have grown."""
    types: Counter[str] = Counter()
    for channel, like in recording.added:
        row = table and _row_of(recording.channels[like].name, table)
        types[tsv.plain(row.get("type", "")).upper() if row else _TYPES.get(channel.kind, "")] += 1
    grown = {f"{name}ChannelCount": count for name, count in types.items()}
    return {key: stated[key] + n for key, n in grown.items() if isinstance(stated.get(key), int)}


def electrodes(path: Path, earlier: Path, recording: Recording) -> str | None:
    """The table with the added electrodes that it lacks, or None if it lacks none.

    The person's other runs share the output, so the rows that they gave to `earlier` stay.
    """
    if not recording.added:
        return None
    try:
        find, table = finder(electrode_table.read(path)), tsv.read(path)
        old = tsv.read(earlier).rows if earlier.is_file() else []
    except InputError:  # a table that the repair did not use is copied as it is
        return None
    stored = np.array([find(name) or (np.nan,) * 3 for name in recording.ch_names])
    places = alignment.as_stored(recording, stored[: recording.n_stored])
    rows = [
        {"name": channel.name, "description": "Added by jaxfill; nothing was recorded here"}
        | {
            axis: f"{value:.8g}"
            for axis, value in zip("xyz", place, strict=True)
            if np.isfinite(value)
        }
        for (channel, _), place in zip(recording.added, places, strict=True)
        if channel.kind in labels.NEURAL_KINDS and not labels.derivation(channel.name)
    ]
    rows += [r for r in old if labels.matches(tsv.plain(r.get("name", "")), recording.ch_names)]
    count = len(table.rows)
    for row in rows if set("xyz") <= set(table.titles) else ():
        if not _row_of(tsv.plain(row["name"]), table):
            table.rows.append(row)
    return table.render() if len(table.rows) > count else None


def _row_of(name: str, table: tsv.Table) -> tsv.Row | None:
    found = labels.matches(name, [tsv.plain(row.get("name", "")) for row in table.rows])
    return table.rows[found[0]] if found else None
