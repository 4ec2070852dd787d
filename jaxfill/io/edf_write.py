"""Write a repair as EDF+ or BDF+.

From a file of the same kind the records are copied, and only filled samples change. Our marks go
into an annotation signal of their own, so the original annotations keep their bytes too.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from jaxfill import progress, spans
from jaxfill.io import edf_annotations, edf_export, edf_header
from jaxfill.io.edf import EdfSource
from jaxfill.io.edf_header import (
    Fields,
    Header,
    eight_characters,
    full_range,
    number,
    scaling,
    text,
    volts_per_unit,
)
from jaxfill.io.writing import clipping_notes
from jaxfill.recording import Recording, Repaired

_SAMPLES_AT_ONCE = 1 << 20


def _copied_source(recording: Recording, width: int) -> EdfSource | None:
    source = recording.source
    return source if isinstance(source, EdfSource) and source.header.width == width else None


def _check(recording: Recording, width: int) -> None:
    if not _copied_source(recording, width):
        edf_export.check(recording)


def _write(path: Path, repaired: Repaired, width: int) -> list[str]:
    if not (source := _copied_source(repaired.original, width)):
        return edf_export.write(path, repaired, width)
    signals = list(source.header.signals)
    for pick, index in enumerate(source.signals):
        filled, length = (
            spans.total(repaired.filled[pick]),
            repaired.original.channels[pick].n_samples,
        )
        if filled and filled + spans.total(repaired.left[pick]) == length:
            signals[index] = _range_for_fill(signals[index], repaired, pick, width)
    events = [replace(mark, onset=source.to_file_clock(mark.onset)) for mark in repaired.marks()]
    stamped = not source.header.indices(annotations=True)
    marks = edf_annotations.spread(events, source.onsets, width, stamped) if events else []
    clipped: set[int] = set()
    with path.open("wb") as file:
        file.write(_header(source, signals, marks).to_bytes())
        for at, records in source.batches(0, source.n_records):
            progress.report("Writing", at / source.n_records)
            clipped |= _insert_fills(records, at, source, signals, repaired)
            file.write(edf_annotations.joined(records, marks, at, width))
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


def _range_for_fill(signal: Fields, repaired: Repaired, pick: int, width: int) -> Fields:
    """A dead channel's header, with a new range if the old one cannot hold the fill."""
    length = repaired.original.channels[pick].n_samples
    low, high = math.inf, -math.inf
    for start in range(0, length, _SAMPLES_AT_ONCE):
        stop = min(start + _SAMPLES_AT_ONCE, length)
        filled = spans.to_mask(repaired.filled[pick], start, stop)
        values = repaired.source.read([pick], start, stop)[0, filled]
        low, high = values.min(initial=low), values.max(initial=high)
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
