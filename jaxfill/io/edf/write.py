"""Write a repair as EDF+ or BDF+.

From a file of the same kind the records are copied, and only filled samples change. Our marks go
into an annotation signal of their own, so the original annotations keep their bytes too.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from jaxfill.core import progress, spans
from jaxfill.core.recording import Recording, Repaired, batches
from jaxfill.core.threads import consume_behind
from jaxfill.io.edf import convert
from jaxfill.io.edf import header as edf_header
from jaxfill.io.edf import marks as edf_annotations
from jaxfill.io.edf.header import (
    Fields,
    Header,
    eight_characters,
    full_range,
    number,
    scaling,
    text,
    volts_per_unit,
)
from jaxfill.io.edf.read import EdfSource
from jaxfill.io.writing import clipping_notes


def _copied_source(recording: Recording, width: int) -> EdfSource | None:
    source = recording.source
    return source if isinstance(source, EdfSource) and source.header.width == width else None


def _check(recording: Recording, width: int) -> None:
    if not _copied_source(recording, width):
        convert.check(recording)


def _write(path: Path, repaired: Repaired, width: int) -> list[str]:
    if not (source := _copied_source(repaired.original, width)):
        return convert.write(path, repaired, width)
    signals = list(source.header.signals)
    for pick, low, high in _fills_of_dead_channels(repaired):
        index = source.signals[pick]
        signals[index] = _range_for_fill(signals[index], low, high, width)
    events = [replace(mark, onset=source.to_file_clock(mark.onset)) for mark in repaired.marks()]
    stamped = not source.header.indices(annotations=True)
    marks = edf_annotations.spread(events, source.onsets, width, stamped) if events else []
    clipped: set[int] = set()

    def patched() -> Iterator[tuple[np.ndarray, list[bytes], int, int]]:
        for at, records in source.batches(0, source.n_records):
            progress.report("Writing", at / source.n_records)
            clipped.update(_insert_fills(records, at, source, signals, repaired))
            yield records, marks, at, width

    with path.open("wb") as file:
        file.write(_header(source, signals, marks).to_bytes())
        consume_behind(lambda batch: file.write(edf_annotations.joined(*batch)), patched())
    return clipping_notes(repaired.original, clipped)


check_edf, check_bdf = partial(_check, width=2), partial(_check, width=3)
write_edf, write_bdf = partial(_write, width=2), partial(_write, width=3)


def _insert_fills(
    records: np.ndarray, at: int, source: EdfSource, signals: Sequence[Fields], repaired: Repaired
) -> set[int]:
    """Stores the fills in a batch of records, and returns the channels that had to be clipped."""
    clipped, widest = set(), full_range(source.header.width)
    for group in repaired.original.groups():
        size = records[:, source.columns[source.signals[group[0]]]].shape[1]
        start, stop = at * size, (at + len(records)) * size
        picks = [
            pick
            for pick in group
            if len(spans.within(repaired.filled[pick], start, stop))
            or signals[source.signals[pick]] != source.header.signals[source.signals[pick]]
        ]
        for pick, values in zip(
            picks, repaired.source.read(picks, start, stop) if picks else (), strict=True
        ):
            index, filled = source.signals[pick], spans.to_mask(repaired.filled[pick], start, stop)
            rewritten = filled | (signals[index] != source.header.signals[index])
            gain, offset = scaling(signals[index])
            wanted = np.round((values[rewritten] - offset) / (gain or 1.0))
            limits = np.sort([number(signals[index], name) for name in widest])
            possible = wanted.clip(
                *limits.clip(int(widest["digital minimum"]), int(widest["digital maximum"]))
            )
            records[:, source.columns[index]][rewritten.reshape(-1, size)] = possible
            if np.any((possible != wanted) & filled[rewritten]):
                clipped.add(pick)
    return clipped


def _fills_of_dead_channels(repaired: Repaired) -> Iterator[tuple[int, float, float]]:
    """Each such channel, with its least and greatest fill."""
    for group in repaired.original.groups():
        length = repaired.original.channels[group[0]].n_samples
        totals = {pick: spans.total(repaired.filled[pick]) for pick in group}
        picks = [p for p in group if 0 < totals[p] == length - spans.total(repaired.left[p])]
        lows, highs = np.full(len(picks), np.inf), np.full(len(picks), -np.inf)
        for start, stop in batches(0, length, len(picks)) if picks else ():
            values = repaired.blanked(picks, start, stop)
            lows = np.fmin(lows, np.fmin.reduce(values, axis=1))
            highs = np.fmax(highs, np.fmax.reduce(values, axis=1))
        yield from zip(picks, lows.tolist(), highs.tolist(), strict=True)


def _range_for_fill(signal: Fields, low: float, high: float, width: int) -> Fields:
    """A dead channel's header, with a new range if the old one cannot hold the fill."""
    gain, offset = scaling(signal)
    least, most = sorted(gain * number(signal, name) + offset for name in full_range(width))
    if least <= low and high <= most and 0 < 32 * abs(gain) <= high - low:
        return signal
    unit = volts_per_unit(signal) or 1.0
    limits = {
        "physical minimum": eight_characters(low / unit, -1),
        "physical maximum": eight_characters(high / unit, +1),
    }
    return signal | full_range(width) | limits


def _header(source: EdfSource, signals: list[Fields], marks: list[bytes]) -> Header:
    file = source.header.file | {"number of records": str(source.n_records)}
    if not marks:
        return Header(file, tuple(signals))
    if not file["reserved"].startswith(("EDF+", "BDF+")):
        file |= _as_edf_plus(source.header)
    return Header(
        file, (*signals, edf_header.annotation_signal(len(marks[0]), source.header.width))
    )


def _as_edf_plus(header: Header) -> Fields:
    """Annotations need EDF+, whose strict readers want subfields before any free text."""
    least = edf_header.plus_fields(header.start_time(), header.width)
    patterns = {
        "patient": r"\S+ [MFX] (X|\d\d-[A-Z]{3}-\d{4}) \S+",
        "recording": r"Startdate (X|\d\d-[A-Z]{3}-\d{4})( \S+){3}",
    }
    changes = {"reserved": f"{least['reserved']} {text(header.file, 'reserved')}"[:44]}
    for name, pattern in patterns.items():
        widened = f"{least[name]} {text(header.file, name)}"
        if not re.match(pattern, header.file[name]) and len(widened) <= 80:
            changes[name] = widened
    return changes
