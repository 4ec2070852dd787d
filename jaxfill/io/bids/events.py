"""`events.tsv`: the gaps that its rows declare, and the marks of a repair as further rows.

MNE-BIDS replaces a recording's annotations by this table, so its users see only what is here.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxfill.core import labels
from jaxfill.core.errors import InputError
from jaxfill.core.events import PADDING, Event, without_prefix
from jaxfill.core.recording import Repaired
from jaxfill.io.bids import tsv
from jaxfill.io.bids.tsv import NA, Row, Table
from jaxfill.io.marks import Marks

_CHANNEL_COLUMNS = ("channel", "channels", "ch_names")


def events(table: Table, sidecar: Mapping[str, Any], ch_names: list[str]) -> list[Event]:
    """One for each row. A time that is not a number is NaN."""
    label = _label_column(table)
    column = next((title for title in _CHANNEL_COLUMNS if title in table.titles), "")
    entry = sidecar.get(column)
    delimiter = entry.get("Delimiter") if isinstance(entry, dict) else None
    cells = {row.get(column, NA) for row in table.rows} if column else set()
    names = {cell: _names(tsv.plain(cell), delimiter, ch_names) for cell in cells}
    return [
        Event(
            _number(row.get("onset", NA)),
            _number(row.get("duration", NA)),
            tsv.plain(row[label]) if label else NA,
            names[row[column]] if column else (),
        )
        for row in table.rows
    ]


def has_span(event: Event) -> bool:
    return math.isfinite(event.onset) and 0 <= event.duration < math.inf


def with_marks(
    table: Table | None, sidecar: Mapping[str, Any], repaired: Repaired
) -> tuple[Table, dict[str, Any]] | None:
    """The table and its `events.json`, unless the repair changes no row.

    Without a table, the file's own events fill a new one.
    """
    recording, ours, is_changed = repaired.original, Marks(repaired), False
    sfreq = max(channel.sfreq for channel in recording.channels)
    if table is None:
        # MNE-BIDS keeps the marks of padding from the file itself.
        own = [event for event in (*ours.own(), *ours.joins()) if event.description != PADDING]
        table = Table(["onset", "duration", "trial_type"], [_row(event) for event in own])
        sidecar = {**sidecar, "channel": {"Delimiter": ","}}
    elif "onset" not in table.titles:
        raise InputError("it has no tab-separated column `onset`")
    else:
        own = events(table, sidecar, recording.ch_names)
        bad = [event for event in recording.events if event.is_bad]
        own = [_as_in_the_file(event, bad, 1 / sfreq) if event.is_bad else event for event in own]
        # The marks must sort after the table's texts too.
        both = (*recording.events, *filter(has_span, own))
        ours = Marks(replace(repaired, original=replace(recording, events=both)))
        _spell_out_types_and_ids(table)
        for row, event in zip(table.rows, own, strict=True):
            if has_span(event) and (text := ours.description(event)) != event.description:
                # With an id, the row would become a trial now that it is no longer BAD.
                row |= {"trial_type": tsv.as_cell(text), "value": NA}
                is_changed = True
    if not ((new := ours.new()) or is_changed):
        return None
    for title in ("duration", "channel"):
        table.add_column(title)
    table.rows += [_row(m) | {"sample": str(round(m.onset * sfreq))} for m in new]
    table.rows.sort(key=lambda row: np.nan_to_num(_number(row["onset"]), nan=math.inf))
    return table, _described(table, sidecar)


def _as_in_the_file(row: Event, annotations: list[Event], tolerance: float) -> Event:
    """MNE-BIDS writes a row for each annotation, but leaves out the channels that it names."""
    twins = [
        event
        for event in annotations
        if event.description == row.description
        and abs(event.onset - row.onset) < tolerance
        and abs(event.duration - row.duration) < tolerance
    ]
    if row.ch_names or not twins or not all(event.ch_names for event in twins):
        return row
    return replace(twins[0], ch_names=tuple(name for event in twins for name in event.ch_names))


def _label_column(table: Table) -> str:
    """The column whose text MNE-BIDS takes as a row's description."""
    present = [title for title in ("trial_type", "stim_type", "value") if title in table.titles]
    used = [title for title in present if any(row[title] != NA for row in table.rows)]
    return next(iter(used or present), "")


def _spell_out_types_and_ids(table: Table) -> None:
    """Writes down what MNE-BIDS would infer, since further rows would change its inference.

    Without `trial_type` it names a row by its `value`. Without `value` it numbers each type by the
    place of its last row.
    """
    label = _label_column(table)
    table.add_column("trial_type")
    for row in table.rows:
        row["trial_type"] = row[label] if label else "event"
    typed = [row for row in table.rows if row["trial_type"] != NA]
    if typed and "value" not in table.titles:
        ids = {row["trial_type"]: place if label else 1 for place, row in enumerate(typed)}
        table.add_column("value")
        for row in typed:
            row["value"] = str(ids[row["trial_type"]])


def _described(table: Table, sidecar: Mapping[str, Any]) -> dict[str, Any]:
    defaults = {
        "trial_type": "The type of event. Those with `jaxfill` in them mark the repair.",
        "value": "The number of the type of event.",
        "channel": "The channel that the event applies to.",
    }
    described = dict(sidecar)
    for title in filter(table.titles.__contains__, defaults):
        old = sidecar.get(title)
        entry = described[title] = {"Description": defaults[title]} | (
            old if isinstance(old, dict) else {}
        )
        # A column with levels may hold no others.
        if isinstance(levels := entry.get("Levels"), dict):
            used = dict.fromkeys(tsv.plain(row.get(title, NA)) for row in table.rows)
            new = {text: without_prefix(text) for text in used if text not in (NA, *levels)}
            entry["Levels"] = levels | new
    return described


def _row(event: Event) -> Row:
    onset, duration = (
        np.format_float_positional(float(time), 9, trim="0")
        for time in (event.onset, event.duration)
    )
    return {
        "onset": onset,
        "duration": duration,
        "trial_type": tsv.as_cell(event.description),
        "channel": tsv.as_cell(",".join(event.ch_names)),
    }


def _names(cell: str, delimiter: object, ch_names: list[str]) -> tuple[str, ...]:
    """As the recording spells them. A name that it lacks stays as it is."""
    if cell in (NA, ""):
        return ()
    if cell in ch_names:
        return (cell,)
    between = re.escape(delimiter) if delimiter and isinstance(delimiter, str) else "[,;|]"
    names = []
    for part in filter(None, (part.strip("[]()'\" ") for part in re.split(between, cell))):
        words = part.split()
        is_list = not labels.matches(part, ch_names) and any(word in ch_names for word in words)
        for name in words if is_list else [part]:
            names += [ch_names[index] for index in labels.matches(name, ch_names)] or [name]
    return tuple(names)


def _number(cell: str) -> float:
    try:
        return float(tsv.plain(cell).replace(",", "."))
    except ValueError:
        return math.nan
