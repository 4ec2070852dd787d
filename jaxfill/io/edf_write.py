"""Write a repair as EDF+.

From an EDF file the records are copied, and only filled samples change. Our marks go into an
annotation signal of their own, so the original annotations keep their bytes too.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxfill import spans
from jaxfill.errors import listing
from jaxfill.io import edf_annotations, edf_export
from jaxfill.io.edf import EdfSource
from jaxfill.io.edf_header import (
    ANNOTATIONS,
    Fields,
    Header,
    blank_signal,
    number,
    scaling,
    text,
    volts_per_unit,
)
from jaxfill.recording import Recording, Repaired

_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"
_FULL_RANGE = {"digital minimum": "-32768", "digital maximum": "32767"}
_SAMPLES_AT_ONCE = 1 << 20


def check(recording: Recording) -> None:
    if not isinstance(recording.source, EdfSource):
        edf_export.check(recording)


def write(path: Path, repaired: Repaired) -> list[str]:
    source = repaired.original.source
    if not isinstance(source, EdfSource):
        return edf_export.write(path, repaired)
    signals = list(source.header.signals)
    for pick, index in enumerate(source.signals):
        filled, length = (
            spans.total(repaired.filled[pick]),
            repaired.original.channels[pick].n_samples,
        )
        if filled and filled + spans.total(repaired.left[pick]) == length:
            signals[index] = _range_for_fill(signals[index], repaired, pick)
    marks = _mark_records(source, repaired)
    clipped: set[int] = set()
    with path.open("wb") as file:
        file.write(_header(source, signals, marks).to_bytes())
        for at, records in source.batches(0, source.n_records):
            clipped |= _insert_fills(records, at, source, signals, repaired)
            if marks:
                records = np.hstack([records, _as_words(marks, at, len(records))])
            file.write(records.tobytes())
    if not clipped:
        return []
    names = listing(repaired.original.channels[pick].name for pick in sorted(clipped))
    return [
        f"The fill of {names} goes beyond the range that the file can store, and is clipped there. "
        "A wider range would change the observed samples."
    ]


def _insert_fills(
    records: np.ndarray, at: int, source: EdfSource, signals: Sequence[Fields], repaired: Repaired
) -> set[int]:
    """Stores the fills in a batch of records, and returns the channels that had to be clipped."""
    clipped = set()
    for pick, index in enumerate(source.signals):
        stored = records[:, source.columns[index]]
        start = at * stored.shape[1]
        filled = spans.to_mask(repaired.filled[pick], start, start + stored.size)
        rewritten = filled | (signals[index] != source.header.signals[index])
        if rewritten.any():
            gain, offset = scaling(signals[index])
            values = repaired.source.read([pick], start, start + stored.size)[0, rewritten]
            wanted = np.round((values - offset) / (gain or 1.0))
            limits = np.sort([number(signals[index], name) for name in _FULL_RANGE])
            possible = wanted.clip(*limits.clip(-32768, 32767))
            stored[rewritten.reshape(stored.shape)] = possible
            if np.any((possible != wanted) & filled[rewritten]):
                clipped.add(pick)
    return clipped


def _range_for_fill(signal: Fields, repaired: Repaired, pick: int) -> Fields:
    """A dead channel's header, with a new range if the old one cannot hold the fill."""
    length = repaired.original.channels[pick].n_samples
    low, high = math.inf, -math.inf
    for start in range(0, length, _SAMPLES_AT_ONCE):
        stop = min(start + _SAMPLES_AT_ONCE, length)
        filled = spans.to_mask(repaired.filled[pick], start, stop)
        values = repaired.source.read([pick], start, stop)[0, filled]
        low, high = values.min(initial=low), values.max(initial=high)
    gain, offset = scaling(signal)
    least, most = sorted(gain * number(signal, name) + offset for name in _FULL_RANGE)
    if least <= low and high <= most and 0 < 32 * abs(gain) <= high - low:
        return signal
    unit = volts_per_unit(signal) or 1.0
    limits = {
        "physical minimum": _eight_characters(low / unit, -1),
        "physical maximum": _eight_characters(high / unit, +1),
    }
    return signal | _FULL_RANGE | limits


def _eight_characters(value: float, outwards: int) -> str:
    """The nearest number beyond `value` that fits a header field."""
    texts = (
        f"{(round(value * 10**places) + outwards) / 10**places:.{places}f}"
        for places in range(6, -1, -1)
    )
    return next((short for short in texts if len(short) <= 8), f"{1.1 * value:.1e}")


def _mark_records(source: EdfSource, repaired: Repaired) -> list[bytes]:
    """Each record's share of our marks, padded to one length. Empty if there are no marks."""
    marks = [
        edf_annotations.encode(replace(mark, onset=source.to_file_clock(mark.onset)))
        for mark in repaired.marks()
    ]
    if not marks:
        return []
    # An annotation may stand in any record. Spreading them evenly keeps the records short.
    each = -(-len(marks) // source.n_records)
    shares = [b"".join(marks[i * each : (i + 1) * each]) for i in range(source.n_records)]
    if not source.header.indices(annotations=True):
        stamps = map(edf_annotations.time_stamp, source.onsets)
        shares = [stamp + share for stamp, share in zip(stamps, shares, strict=True)]
    width = 2 * (max(map(len, shares)) // 2 + 1)
    return [share.ljust(width, b"\0") for share in shares]


def _as_words(marks: list[bytes], at: int, count: int) -> np.ndarray:
    return np.frombuffer(b"".join(marks[at : at + count]), "<i2").reshape(count, -1)


def _header(source: EdfSource, signals: list[Fields], marks: list[bytes]) -> Header:
    file = source.header.file | {"number of records": str(source.n_records)}
    if not marks:
        return Header(file, tuple(signals))
    if not file["reserved"].startswith("EDF+"):
        file |= _as_edf_plus(source.header)
    ours = blank_signal(
        label=ANNOTATIONS,
        physical_minimum="-1",
        physical_maximum="1",
        samples_per_record=str(len(marks[0]) // 2),
    )
    return Header(file, (*signals, ours | _FULL_RANGE))


def _as_edf_plus(header: Header) -> Fields:
    """Annotations need EDF+, whose strict readers want subfields before any free text."""
    start = header.start_time()
    date = f"{start.day:02}-{_MONTHS.split()[start.month - 1]}-{start.year}" if start else "X"
    forms = {
        "patient": (r"\S+ [MFX] (X|\d\d-[A-Z]{3}-\d{4}) \S+", "X X X X"),
        "recording": (r"Startdate (X|\d\d-[A-Z]{3}-\d{4})( \S+){3}", f"Startdate {date} X X X"),
    }
    changes = {"reserved": f"EDF+C {text(header.file, 'reserved')}"[:44]}
    for name, (pattern, subfields) in forms.items():
        widened = f"{subfields} {text(header.file, name)}"
        if not re.match(pattern, header.file[name]) and len(widened) <= 80:
            changes[name] = widened
    return changes
