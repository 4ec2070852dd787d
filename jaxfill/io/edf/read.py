"""Read EDF, BDF and their + forms by records.

The libraries for EDF hold a whole file in memory to write it, and rebuild its header. A repair must
do neither, so we read and copy the records ourselves.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jaxfill.core.errors import InputError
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

_WORDS_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class EdfSource:
    path: Path
    header: Header
    n_records: int
    columns: list[slice]
    signals: list[int]  # the header's signal for each channel
    stamps: guards.Stamps
    onsets: Float[np.ndarray, " record"]  # on the file's clock, which runs on through pauses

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
        values = np.empty((len(signals), last - first, size))
        for at, records in self.batches(first, last):
            for row, signal in zip(values, signals, strict=True):
                part = row[at - first : at - first + len(records)]
                part[...] = records[:, self.columns[signal]]  # quicker than a product that casts
                self._scale(part, *self._scalings[signal])
        return values.reshape(len(signals), -1)[:, start - first * size : stop - first * size]

    @cached_property
    def _scalings(self) -> dict[int, tuple[float, float, bool]]:
        fields = {index: self.header.signals[index] for index in self.signals}
        return {i: (*scaling(f), is_trigger(text(f, "label"))) for i, f in fields.items()}

    def _scale(self, words: np.ndarray, gain: float, offset: float, has_codes: bool) -> None:
        """In place. A trigger channel gives the codes that MNE-Python gives."""
        if not has_codes or self.header.width == 2:
            words *= gain
            words += offset
        if has_codes:
            words[...] = np.trunc(words) % 2**TRIGGER_BITS

    def annotations(self, first: int, last: int) -> Iterator[bytes]:
        """What each record's annotation signals hold, without their padding."""
        self.stamps.check()
        width, start = self.header.width, self.header.size
        columns = [self.columns[index] for index in self.header.indices(annotations=True)]
        with self.path.open("rb", buffering=0) as file:
            for record in range(first, last):
                held = b""
                for column in columns:
                    file.seek(start + width * (record * self.columns[-1].stop + column.start))
                    data = file.read(width * (column.stop - column.start)).rstrip(b"\0")
                    held += data and data + b"\0"
                yield held

    def to_file_clock(self, seconds: float) -> float:
        record = min(int(seconds / self.record_seconds + 1e-9), self.n_records - 1)
        return float(self.onsets[record]) + seconds - record * self.record_seconds

    def from_file_clock(self, seconds: float) -> float:
        record = max(int(np.searchsorted(self.onsets, seconds + 1e-9)) - 1, 0)
        into = seconds - float(self.onsets[record])
        is_last = record == self.n_records - 1
        return record * self.record_seconds + (into if is_last else min(into, self.record_seconds))


def read(path: Path) -> Recording:
    source = _open(path)
    channels = _channels(source)
    claimed = number(source.header.file, "number of records")
    source, events = _read_annotations(source, {channel.name for channel in channels})
    pauses = np.abs(np.diff(source.onsets) - source.record_seconds)
    resumes = 1 + np.flatnonzero(pauses > 0.5 / max(channel.sfreq for channel in channels))
    notes, start = [], source.header.start_time()
    if claimed not in (-1, source.n_records):
        notes.append(
            f"The header of {path.name} promises {claimed * source.record_seconds:g} s, but the "
            f"file holds {source.n_records * source.record_seconds:g} s of whole records. Those "
            "were read."
        )
    recording = Recording(
        channels,
        source,
        events,
        breaks=tuple((resumes * source.record_seconds).tolist()),
        start_time=start and start + timedelta(seconds=float(source.onsets[0] % 1)),
        path=path,
        notes=tuple(notes),
        block_seconds=source.record_seconds,
    )
    return with_lost(recording, lost_channels(path))


def lost_channels(path: Path) -> list[Lost]:
    with path.open("rb") as stream:
        header = Header.read(stream)
    signals = [header.signals[index] for index in header.indices(annotations=False)]
    return [Lost(i, text(s, "label"), word_in(s)) for i, s in enumerate(signals) if word_in(s)]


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
        scaling(signal)  # fails now, not in the middle of a repair
        name, size = text(signal, "label"), count(signal, "samples per record")
        unit = "V" if volts_per_unit(signal) else text(signal, "unit")
        unit, rate = "" if is_trigger(name) else unit, size / source.record_seconds
        channels.append(Channel(name, "", rate, size * source.n_records, unit))
    return tuple(channels)


def _read_annotations(source: EdfSource, names: set[str]) -> tuple[EdfSource, tuple[Event, ...]]:
    """The events, and the source with the true onset of each record."""
    has_pauses = source.header.file["reserved"].startswith(("EDF+D", "BDF+D"))
    onsets, events = source.onsets.copy(), list[Event]()
    annotated = source.n_records if source.header.indices(annotations=True) else 0
    for index, data in enumerate(source.annotations(0, annotated)):
        stamp = marks.record_onset(data) if has_pauses or not index else None
        expected = onsets[index - 1] + source.record_seconds if index else 0.0
        onsets[index] = expected if stamp is None else stamp
        events += marks.decode(data, names)
    source = replace(source, onsets=onsets)
    return source, tuple(replace(e, onset=source.from_file_clock(e.onset)) for e in events)
