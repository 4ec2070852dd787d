"""Read EDF, BDF and their + forms by records.

The libraries for EDF hold a whole file in memory to write it, and rebuild its header. A repair must
do neither, so we read and copy the records ourselves.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jaxfill.core.errors import InputError, listing
from jaxfill.core.events import Event
from jaxfill.core.recording import Channel, Recording
from jaxfill.io import guards
from jaxfill.io.edf import marks
from jaxfill.io.edf.header import (
    TRIGGER_BITS,
    Header,
    count,
    is_trigger,
    number,
    scaling,
    text,
    to_words,
    volts_per_unit,
    word_in,
)
from jaxfill.io.marks import Lost, with_lost
from jaxfill.io.pauses import Clock

_WORDS_AT_ONCE = 1 << 22
# In the highest byte of BioSemi's Status: saving has begun anew; the speed and the model.
_RESUMED, _SETTINGS = 0b0000_0001, 0b1010_1110


@dataclass(frozen=True)
class EdfSource:
    path: Path
    header: Header
    n_records: int
    columns: list[slice]
    signals: list[int]  # the header's signal for each channel
    stamps: guards.Stamps
    onsets: Float[np.ndarray, " record"]  # on the file's clock, which runs on through pauses
    unscaled: frozenset[int] = frozenset()  # the signals that are read as the stored integers

    @property
    def record_seconds(self) -> float:
        return number(self.header.file, "record duration")

    def records(self, first: int, last: int) -> Int[np.ndarray, "record word"]:
        self.stamps.check()
        size = self.header.width * self.columns[-1].stop
        data = np.fromfile(
            self.path, np.uint8, (last - first) * size, offset=self.header.size + size * first
        )
        return to_words(data.reshape(-1, size), self.header.width)

    def batches(self, first: int, last: int) -> Iterator[tuple[int, np.ndarray]]:
        """Records in batches of bounded size, each with the index of its first."""
        step = max(_WORDS_AT_ONCE // self.columns[-1].stop, 1)
        for at in range(first, last, step):
            yield at, self.records(at, min(at + step, last))

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        signals = [self.signals[pick] for pick in picks]
        size = count(self.header.signals[signals[0]], "samples per record")
        first, last = start // size, -(-stop // size)
        by_record = np.empty((len(signals), last - first, size))
        # Signals that lie side by side go in one call, since many would keep other threads waiting.
        edges = [0, *1 + np.flatnonzero(np.diff(signals) != 1), len(signals)]
        for at, records in self.batches(first, last):
            for low, high in pairwise(edges):
                words = records[:, self.columns[signals[low]].start :][:, : (high - low) * size]
                part = by_record[low:high, at - first : at - first + len(records)]
                part[...] = words.reshape(len(records), -1, size).swapaxes(0, 1)
        values = by_record.reshape(len(signals), -1)
        gains, offsets, has_codes = np.transpose([self._scalings[signal] for signal in signals])
        values *= gains[:, None]
        values += offsets[:, None]
        values[has_codes > 0] = np.trunc(values[has_codes > 0]) % 2**TRIGGER_BITS
        return values[:, start - first * size : stop - first * size]

    @cached_property
    def _scalings(self) -> dict[int, tuple[float, float, bool]]:
        """Gain, offset, and whether it is a trigger, whose codes are those of MNE-Python."""
        fields = {index: self.header.signals[index] for index in self.signals}
        own = {i: (*scaling(f), is_trigger(text(f, "label"))) for i, f in fields.items()}
        as_stored = {i: (1.0, 0.0, True) for i in own if own[i][2] and self.header.width == 3}
        return own | as_stored | dict.fromkeys(self.unscaled, (1.0, 0.0, False))

    def bytes_of(self, signal: int, first: int, last: int) -> Iterator[bytes]:
        """In each record."""
        self.stamps.check()
        width, column = self.header.width, self.columns[signal]
        start, step = self.header.size + width * column.start, width * self.columns[-1].stop
        with self.path.open("rb", buffering=0) as file:
            for record in range(first, last):
                file.seek(start + record * step)
                yield file.read(width * (column.stop - column.start))

    def annotations(self, first: int, last: int) -> Iterator[bytes]:
        """What each record's annotation signals hold, without their padding."""
        each = [self.bytes_of(i, first, last) for i in self.header.indices(annotations=True)]
        for _, *parts in zip(range(first, last), *each, strict=True):
            yield b"".join(held + b"\0" for part in parts if (held := part.rstrip(b"\0")))

    @cached_property
    def clock(self) -> Clock:
        return Clock(self.record_seconds * np.arange(self.n_records), self.onsets)


def read(path: Path) -> Recording:
    source = _open(path)
    source = replace(source, unscaled=frozenset(_without_a_range(source)))
    channels = _channels(source)
    claimed = number(source.header.file, "number of records")
    source, events = _read_annotations(source, {channel.name for channel in channels})
    steps = np.abs(np.diff(source.onsets) - source.record_seconds)
    resumes = 1 + np.flatnonzero(steps > 0.5 / max(channel.sfreq for channel in channels))
    notes, start = [], source.header.start_time()
    if claimed not in (-1, source.n_records):
        notes.append(
            f"The header of {path.name} promises {claimed * source.record_seconds:g} s, but the "
            f"file holds {source.n_records * source.record_seconds:g} s of whole records. Those "
            "were read."
        )
    if names := [text(source.header.signals[i], "label") for i in sorted(source.unscaled)]:
        notes.append(
            f"The header gives {listing(names)} no physical or no digital range, so the stored "
            "integers pass through unscaled. Correct the header to have them repaired."
        )
    recording = Recording(
        channels,
        source,
        events,
        breaks=(*(resumes * source.record_seconds).tolist(), *_biosemi_pauses(source)),
        start_time=start and start + timedelta(seconds=float(source.onsets[0] % 1)),
        path=path,
        notes=tuple(notes),
        losses=tuple(notes[:1]) if claimed > source.n_records else (),
        block_seconds=source.record_seconds,
    )
    return with_lost(recording, lost_channels(path))


def lost_channels(path: Path) -> list[Lost]:
    header = _open(path).header
    signals = [header.signals[index] for index in header.indices(annotations=False)]
    return [Lost(i, text(s, "label"), word_in(s)) for i, s in enumerate(signals) if word_in(s)]


def pauses(path: Path) -> Sequence[float]:
    source = _open(path)
    return read(path).breaks if source.header.is_discontinuous else _biosemi_pauses(source)


def _biosemi_pauses(source: EdfSource) -> list[float]:
    """Other devices fill all 24 bits with codes, so the settings must show that it is BioSemi's."""
    labels = [text(signal, "label") for signal in source.header.signals]
    if source.header.width != 3 or "Status" not in labels:
        return []
    signal, found, before = labels.index("Status"), [], None
    for record, data in enumerate(source.bytes_of(signal, 0, source.n_records)):
        if before is None and not (before := data[2:3])[0]:
            return []
        if data[2::3].strip(before):
            states = np.frombuffer(before + data[2::3], np.uint8)
            if np.ptp(states & _SETTINGS):
                return []
            rises = np.flatnonzero(np.diff(states & _RESUMED) == 1) / (len(states) - 1)
            found += (source.record_seconds * (record + rises)).tolist()
            before = data[-1:]
    return found


def _without_a_range(source: EdfSource) -> Iterator[int]:
    """Such a signal would look flat. One that is flat has that range from its writer."""
    for index in source.signals:
        if not scaling(source.header.signals[index])[0]:
            records = source.bytes_of(index, 0, source.n_records)
            first, width = next(records), source.header.width
            if first[width:] != first[:-width] or any(data != first for data in records):
                yield index


def _open(path: Path) -> EdfSource:
    with path.open("rb") as stream:
        header = Header.read(stream)
    columns, stamps = header.columns(), guards.Stamps.of(path)
    signals = header.indices(annotations=False)
    n_records = (path.stat().st_size - header.size) // (header.width * columns[-1].stop)
    seconds = number(header.file, "record duration")
    if not signals:
        raise InputError("it holds annotations but no signal")
    if not 1e-7 <= seconds <= 1e8:
        raise InputError(f"its record duration is {seconds:g} s")
    if n_records < 1:
        raise InputError("it holds no whole record of data")
    return EdfSource(
        path, header, n_records, columns, signals, stamps, seconds * np.arange(n_records)
    )


def _channels(source: EdfSource) -> tuple[Channel, ...]:
    channels = []
    for index in source.signals:
        signal = source.header.signals[index]
        name, size = text(signal, "label"), count(signal, "samples per record")
        unit = "V" if volts_per_unit(signal) else text(signal, "unit")
        unit, rate = "" if is_trigger(name) else unit, size / source.record_seconds
        kind, unit = ("misc", "") if index in source.unscaled else ("", unit)
        channels.append(Channel(name, kind, rate, size * source.n_records, unit))
    return tuple(channels)


def _read_annotations(source: EdfSource, names: set[str]) -> tuple[EdfSource, tuple[Event, ...]]:
    """The events, and the source with the true onset of each record."""
    onsets, events = source.onsets.copy(), list[Event]()
    annotated = source.n_records if source.header.indices(annotations=True) else 0
    for index, data in enumerate(source.annotations(0, annotated)):
        stamp = marks.record_onset(data) if source.header.is_discontinuous or not index else None
        expected = onsets[index - 1] + source.record_seconds if index else 0.0
        onsets[index] = expected if stamp is None else stamp
        events += marks.decode(data, names)
    source = replace(source, onsets=onsets)
    return source, tuple(map(source.clock.from_file, events))
