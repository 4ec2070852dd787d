"""Convert a repair from another format to EDF+ or BDF+, record by record."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxfill.core import progress
from jaxfill.core.errors import InputError, listing
from jaxfill.core.events import PADDING, Event
from jaxfill.core.recording import Recording, Repaired, batches
from jaxfill.io.edf import marks
from jaxfill.io.edf.header import YEARS, Header, annotation_signal, file_fields, to_bytes, with_word
from jaxfill.io.edf.scales import Scale, scale_for
from jaxfill.io.marks import Marks
from jaxfill.io.mne.numbering import renumbering_notes
from jaxfill.io.writing import Rounding, extremes, require_continuous

_LEAST_BDF_RECORD = 32  # samples; an annotation signal of that size holds a stamp and a mark
# Bytes of a record: what the specification allows, and what EDFlib still opens.
_USUAL_RECORD, _LARGEST_RECORD = 61_440, 10 << 20
_TIMES_BYTES = 48  # of a time stamp, or of the mark of padding, or to spare for an event's times


class _Records(NamedTuple):
    number: int
    seconds: float
    sizes: list[int]  # each channel's samples in one


def check(recording: Recording) -> None:
    require_continuous(recording)
    check_labels(recording.ch_names)


def check_labels(names: list[str]) -> None:
    unfit = [name for name in names if len(name) > 16 or not name.isascii()]
    if unfit:
        raise InputError(
            f"An EDF label has at most 16 ASCII characters. Rename {listing(unfit)}, or save as "
            ".fif or .vhdr."
        )


def write(path: Path, repaired: Repaired, width: int) -> list[str]:
    """`width` is the bytes of a sample."""
    recording = repaired.original
    ours = Marks(repaired)
    events = ours.every()
    records, first = _records(recording, events, width), recording.channels[0]
    ranges = extremes(recording, repaired.source.read, range(len(records.sizes))).values()
    rows = zip(recording.channels, records.sizes, ranges, strict=True)
    scales = [scale_for(channel, size, *own, width) for channel, size, own in rows]
    rate = records.sizes[0] / records.seconds
    padding = records.number * records.sizes[0] - first.n_samples
    for pick, _, word in ours.lost:
        scales[pick] = replace(scales[pick], signal=with_word(scales[pick].signal, word))
    if padding:
        events.append(Event(recording.duration, padding / first.sfreq, PADDING))
    notes = _store(path, repaired, records, scales, events, width)
    notes += [note for scale in scales for note in scale.notes]
    if padding:
        notes.append(f"{padding} samples, marked {PADDING}, pad the last record.")
    if not np.isclose(rate, first.sfreq, rtol=1e-9):
        notes.append(f"The rate of {first.sfreq:.10g} Hz is stored as {rate:.10g} Hz.")
    if (start := recording.start_time) and start.year not in YEARS:
        notes.append(
            f"Readers of EDF refuse a year before 1970, so {start:%Y-%m-%d} is not stored."
        )
    if width * sum(records.sizes) > _USUAL_RECORD:
        notes.append("To keep the rates exact, a record exceeds the 61,440 bytes that EDF allows.")
    texts = [event.description for event in events]
    return notes + renumbering_notes(recording, texts, "sorted", marks.stored_text)


def _store(
    path: Path,
    repaired: Repaired,
    records: _Records,
    scales: list[Scale],
    events: list[Event],
    width: int,
) -> list[str]:
    start = repaired.original.start_time
    lead = start.microsecond / 1e6 if start else 0.0
    # An event stays at its sample where the rate cannot be stored exactly.
    stretch = repaired.original.channels[0].sfreq * records.seconds / records.sizes[0]
    events = [
        replace(e, onset=lead + stretch * e.onset, duration=stretch * e.duration) for e in events
    ]

    def stamps(first: int, last: int) -> Iterator[bytes]:
        return (marks.time_stamp(lead + records.seconds * each) for each in range(first, last))

    fields = file_fields(start, records.number, records.seconds, width)
    signals, layout = [scale.signal for scale in scales], None
    if events or lead or width == 2:
        wanted = marks.even_size(records.sizes, width)
        layout = marks.Layout.of(events, stamps(0, records.number), width, wanted)
        signals.append(annotation_signal(layout.words, width))
    else:
        fields["reserved"] = "24BIT"  # plain BDF, as BioSemi writes it
    rounding = Rounding(len(scales))
    with path.open("wb") as file:
        file.write(Header(fields, tuple(signals)).to_bytes())
        for at, rows in _batches(repaired, records):
            parts = []
            for pick, (scale, row) in enumerate(zip(scales, rows, strict=True)):
                words, kept = scale.words(row)
                rounding.add([pick], row[None], kept[None])
                parts.append(to_bytes(words.reshape(-1, records.sizes[pick]), width))
            if layout:
                parts.append(layout.block(stamps(at, at + len(parts[0])), at))
            file.write(np.hstack(parts).tobytes())
    note = rounding.note(f"{'EDF' if width == 2 else 'BDF'} stores {8 * width} bits")
    return [note, *(marks.fieldtrip_notes(records.sizes, layout) if layout else ())]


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


def _records(recording: Recording, events: list[Event], width: int) -> _Records:
    """An exact rate comes first, then the allowed size, then no padding, then a long record."""
    frames = math.gcd(*(channel.n_samples for channel in recording.channels))
    rate = frames / recording.duration
    sizes = np.arange(1, int(min(max(rate + 1e-6, 1), frames)) + 1)
    seconds = np.array([float(f"{size / rate:.6f}"[:8]) for size in sizes])
    error = np.abs(seconds * rate / sizes - 1).round(9)
    encoded = [len(each) + _TIMES_BYTES for event in events for each in marks.encode(event)]
    shares = np.ceil((len(encoded) + 1) / np.ceil(frames / sizes))
    samples = sizes * (sum(channel.n_samples for channel in recording.channels) // frames)
    # A BDF's annotation signal is as long as the others.
    room = np.maximum(_TIMES_BYTES + shares * max([_TIMES_BYTES, *encoded]), width * sizes)
    excess = np.maximum(width * samples + room - _USUAL_RECORD, 0)
    longest = sizes[excess == excess.min()][-1]
    # Very short records would spend most of the file on time stamps.
    tiny = sizes < max(longest / 40, min(_LEAST_BDF_RECORD, longest) if width == 3 else 0)
    refused = excess > _LARGEST_RECORD - _USUAL_RECORD
    best = np.lexsort((-sizes, -frames % sizes, error, excess, error > 0, tiny, refused))[0]
    each = [int(sizes[best]) * channel.n_samples // frames for channel in recording.channels]
    return _Records(-(-frames // int(sizes[best])), float(seconds[best]), each)
