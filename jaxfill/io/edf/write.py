"""Write a repair as EDF+ or BDF+.

From a file of the same kind the records are copied, and only filled samples change. Our marks join
the original annotations in one signal, because FieldTrip fails on two.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from jaxfill.core import progress, spans
from jaxfill.core.events import Event
from jaxfill.core.recording import Recording, Repaired
from jaxfill.core.threads import consume_behind
from jaxfill.io.edf import convert, marks, plus
from jaxfill.io.edf.header import (
    Fields,
    Header,
    annotation_signal,
    count,
    eight_characters,
    full_range,
    number,
    scaling,
    to_bytes,
    volts_per_unit,
    with_word,
)
from jaxfill.io.edf.read import EdfSource
from jaxfill.io.marks import Marks
from jaxfill.io.pauses import split
from jaxfill.io.writing import clipping_notes, extremes

_TRANSDUCER = "None: estimated by jaxfill"


@dataclass(frozen=True, kw_only=True)
class _Widened(EdfSource):
    """The file as it would be with a signal of zeros for each channel that was added."""

    file: EdfSource

    def records(self, first: int, last: int) -> np.ndarray:
        records, at = self.file.records(first, last), self.file.columns[self.file.signals[-1]].stop
        room = np.zeros((len(records), self.columns[-1].stop - records.shape[1]), records.dtype)
        return np.hstack([records[:, :at], room, records[:, at:]])

    def annotations(self, first: int, last: int) -> Iterator[bytes]:
        return self.file.annotations(first, last)


def _widened(source: EdfSource, recording: Recording) -> EdfSource:
    """The new signals follow the last recorded one, each with its template's range and filters."""
    if not recording.added:
        return source
    old, at = source.header.signals, source.signals[-1] + 1
    new = [
        old[source.signals[like]] | {"label": channel.name, "transducer": _TRANSDUCER}
        for channel, like in recording.added
    ]
    header = Header(source.header.file, (*old[:at], *new, *old[at:]))
    signals = [*source.signals, *range(at, at + len(new))]
    return _Widened(
        source.path,
        header,
        source.n_records,
        header.columns(),
        signals,
        source.stamps,
        source.onsets,
        file=source,
    )


def _copied_source(recording: Recording, width: int) -> EdfSource | None:
    source = recording.stored
    if isinstance(source, EdfSource) and source.header.width == width:
        return _widened(source, recording)
    return None


def _check(recording: Recording, width: int) -> None:
    if not _copied_source(recording, width):
        convert.check(recording)
    convert.check_labels([channel.name for channel, _ in recording.added])


def _write(path: Path, repaired: Repaired, width: int) -> list[str]:
    if not (source := _copied_source(repaired.original, width)):
        return convert.write(path, repaired, width)
    signals, ours = list(source.header.signals), Marks(repaired)
    filled, channels = list(map(spans.total, repaired.filled)), repaired.original.channels
    dead = [
        pick
        for pick, left in enumerate(repaired.left)
        if 0 < filled[pick] == channels[pick].n_samples - spans.total(left)
    ]
    for pick, (low, high, _) in extremes(repaired.original, repaired.blanked, dead).items():
        index = source.signals[pick]
        signals[index] = _range_for_fill(signals[index], low, high, width)
    words, worded = {lost.pick: lost.word for lost in ours.lost}, list(signals)
    for pick, index in enumerate(source.signals):
        worded[index] = with_word(signals[index], words.get(pick, ""))
    file_fields = source.header.file | {"number of records": str(source.n_records)}
    header, layout, notes = Header(file_fields, tuple(worded)), None, list[str]()
    events = list(map(source.clock.to_file, split(ours.new(), repaired.original.breaks)))
    if events or ours.renames_any():
        header, layout, notes = _with_marks(header, source, ours, events)
    clipped: set[int] = set()

    def patched() -> Iterator[tuple[int, np.ndarray]]:
        for at, records in source.batches(0, source.n_records):
            progress.report("Writing", at / source.n_records)
            clipped.update(_insert_fills(records, at, source, signals, repaired))
            yield at, records

    def stored(at: int, records: np.ndarray) -> memoryview:
        if layout is None:
            return np.ascontiguousarray(to_bytes(records, width)).data
        block = layout.block(_annotations(source, ours, at, at + len(records)), at)
        return _spliced(to_bytes(records, width), block, source).data

    with path.open("wb") as file:
        file.write(header.to_bytes())
        consume_behind(lambda batch: file.write(stored(*batch)), patched())
    return [*notes, *clipping_notes(repaired.original, clipped)]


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
            wanted = np.round((values[rewritten] - offset) / gain if gain else values[rewritten])
            limits = np.sort([number(signals[index], name) for name in widest])
            possible = wanted.clip(
                *limits.clip(int(widest["digital minimum"]), int(widest["digital maximum"]))
            )
            records[:, source.columns[index]][rewritten.reshape(-1, size)] = possible
            if np.any((possible != wanted) & filled[rewritten]):
                clipped.add(pick)
    return clipped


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


def _annotations(source: EdfSource, ours: Marks, first: int, last: int) -> Iterator[bytes]:
    """Each record's time stamp and own annotations, with the texts that they have now."""
    names = set(ours.repaired.original.ch_names)

    def describe(event: Event) -> str:
        return ours.description(source.clock.from_file(event))

    for onset, data in zip(source.onsets[first:last], source.annotations(first, last), strict=True):
        stamp = marks.time_stamp(onset) if marks.record_onset(data) is None else b""
        yield stamp + marks.renamed(data, names, describe)


def _with_marks(
    header: Header, source: EdfSource, ours: Marks, events: Sequence[Event]
) -> tuple[Header, marks.Layout, list[str]]:
    """The header with one annotation signal, in the place of its first or else at the end."""
    header, notes = plus.conforming(header)
    old, width = header.indices(annotations=True), header.width
    sizes = [count(header.signals[index], "samples per record") for index in source.signals]
    wanted = [count(header.signals[index], "samples per record") for index in old[:1]]
    held = _annotations(source, ours, 0, source.n_records)
    layout = marks.Layout.of(events, held, width, [*wanted, *marks.even_size(sizes, width)])
    if wanted != [layout.words]:
        notes += marks.fieldtrip_notes(sizes, layout)
    signals = [header.signals[index] for index in source.signals]
    signals.insert(old[0] if old else len(signals), annotation_signal(layout.words, width))
    return Header(header.file, tuple(signals)), layout, notes


def _spliced(records: np.ndarray, block: np.ndarray, source: EdfSource) -> np.ndarray:
    """Records of bytes, with `block` in the place of their annotation signals."""
    old, width = source.header.indices(annotations=True), source.header.width
    edges = [
        width * edge for i in old for edge in (source.columns[i].start, source.columns[i].stop)
    ]
    before, *after = np.split(records, edges, axis=1)[::2]
    return np.hstack([before, block, *after])
