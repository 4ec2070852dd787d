"""Convert a repair from another format to EDF+ or BDF+, record by record."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxfill.core import progress
from jaxfill.core.errors import InputError, listing
from jaxfill.core.events import Event
from jaxfill.core.recording import Channel, Recording, Repaired, batches
from jaxfill.io import units
from jaxfill.io.edf import header as edf_header
from jaxfill.io.edf import marks as edf_annotations
from jaxfill.io.edf.header import Fields, Header, blank_signal, eight_characters, scaling
from jaxfill.io.writing import Rounding, require_continuous


class _Records(NamedTuple):
    number: int
    seconds: float
    sizes: list[int]  # each channel's samples in one


def check(recording: Recording) -> None:
    require_continuous(recording)
    unfit = [name for name in recording.ch_names if len(name) > 16 or not name.isascii()]
    if unfit:
        raise InputError(
            f"An EDF label has at most 16 ASCII characters. Rename {listing(unfit)}, or save as "
            ".fif or .vhdr."
        )


def write(path: Path, repaired: Repaired, width: int) -> list[str]:
    """`width` is the bytes of a sample."""
    recording = repaired.original
    records, first = _records(recording), recording.channels[0]
    padding = records.number * records.sizes[0] - first.n_samples
    events = [*repaired.portable_events(), *repaired.marks()]
    if padding:
        events.append(Event(recording.duration, padding / first.sfreq, "BAD_ACQ_SKIP"))
    start = recording.start_time
    lead = start.microsecond / 1e6 if start else 0.0
    marks = edf_annotations.spread(
        [Event(lead + e.onset, e.duration, e.description, e.ch_names) for e in events],
        lead + records.seconds * np.arange(records.number),
        width,
        stamped=True,
    )
    ranges = zip(recording.channels, records.sizes, *_ranges(repaired, records), strict=True)
    signals = [_signal(*each, width) for each in ranges]
    header = Header(
        edf_header.file_fields(start, records.number, records.seconds, width),
        (*signals, edf_header.annotation_signal(len(marks[0]), width)),
    )
    rounding = Rounding(len(signals))
    with path.open("wb") as file:
        file.write(header.to_bytes())
        for at, rows in _batches(repaired, records):
            stored = []
            for pick, (signal, row) in enumerate(zip(signals, rows, strict=True)):
                gain, offset = scaling(signal)
                # EDF has no invalid value; the marks say where samples are missing.
                words = np.nan_to_num(np.round((row - offset) / gain), posinf=0, neginf=0)
                rounding.add([pick], row[None], (gain * words + offset)[None])
                stored.append(words.reshape(-1, records.sizes[pick]))
            file.write(edf_annotations.joined(np.hstack(stored), marks, at, width))
    notes = [rounding.note(f"{'EDF' if width == 2 else 'BDF'} stores {8 * width} bits")]
    if padding:
        notes.append(f"{padding} samples, marked BAD_ACQ_SKIP, pad the last record.")
    if not np.isclose(rate := records.sizes[0] / records.seconds, first.sfreq, rtol=1e-9):
        notes.append(f"The rate of {first.sfreq:.10g} Hz is stored as {rate:.10g} Hz.")
    return notes


def _batches(repaired: Repaired, records: _Records) -> Iterator[tuple[int, list[np.ndarray]]]:
    """Whole records of every channel, with the index of the first."""
    recording = repaired.original
    for first, last in batches(0, records.number, sum(records.sizes)):
        progress.report("Writing", first / records.number)
        rows: dict[int, np.ndarray] = {}
        for picks in recording.groups():
            size, length = records.sizes[picks[0]], recording.channels[picks[0]].n_samples
            values = repaired.source.read(picks, first * size, min(last * size, length))
            padded = np.pad(values, ((0, 0), (0, max(last * size - length, 0))), mode="edge")
            rows |= dict(zip(picks, padded, strict=True))
        yield first, [rows[pick] for pick in sorted(rows)]


def _ranges(repaired: Repaired, records: _Records) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each channel's least and greatest value, and whether all are whole numbers."""
    count = len(records.sizes)
    lows, highs, whole = np.full(count, np.inf), np.full(count, -np.inf), np.ones(count, bool)
    for _, rows in _batches(repaired, records):
        for pick, row in enumerate(rows):
            known = row[np.isfinite(row)]
            lows[pick], highs[pick] = known.min(initial=lows[pick]), known.max(initial=highs[pick])
            whole[pick] &= np.array_equal(known, known.round())
    return np.where(lows <= highs, lows, 0), np.where(lows <= highs, highs, 0), whole


def _signal(
    channel: Channel, size: int, low: float, high: float, whole: bool, width: int
) -> Fields:
    unit, factor = units.stored_as(channel) if max(-low, high) < 9 else (channel.unit, 1.0)
    digital = edf_header.full_range(width)
    ends = [eight_characters(low / factor, -1), eight_characters(high / factor, +1)]
    least = -(2 ** (8 * width - 1))
    # Trigger codes and other whole numbers are stored exactly.
    if whole and factor == 1 and high - low < -2 * least - 1 and low > -1e7 and high < 1e8 - 1:
        ends = [str(int(low)), str(int(high) + 1)]
        digital["digital maximum"] = str(least + int(high - low) + 1)
    return blank_signal(
        label=channel.name,
        unit=unit.replace("\N{MICRO SIGN}", "u").encode("ascii", "replace").decode()[:8],
        physical_minimum=ends[0],
        physical_maximum=ends[1],
        digital_minimum=digital["digital minimum"],
        digital_maximum=digital["digital maximum"],
        samples_per_record=str(size),
    )


def _records(recording: Recording) -> _Records:
    """An exact rate comes first, then no padding, then a long record."""
    frames = math.gcd(*(channel.n_samples for channel in recording.channels))
    rate = frames / recording.duration
    sizes = np.arange(1, int(min(max(rate + 1e-6, 1), frames)) + 1)
    seconds = np.array([float(f"{size / rate:.6f}"[:8]) for size in sizes])
    error = np.abs(seconds * rate / sizes - 1)
    # Very short records would spend most of the file on time stamps.
    tiny = sizes < sizes[-1] / 40
    best = np.lexsort((-sizes, -frames % sizes, np.round(error, 9), tiny))[0]
    each = [int(sizes[best]) * channel.n_samples // frames for channel in recording.channels]
    return _Records(-(-frames // int(sizes[best])), float(seconds[best]), each)
