"""Our WFDB annotation file. A span is a pair of "(" and ")" with its text, on its channel."""

import math
import re
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxfill.core.errors import InputError, listing
from jaxfill.core.events import Event
from jaxfill.core.recording import Channel
from jaxfill.io import guards
from jaxfill.io.wfdb.files import OUR_ANNOTATOR

# Subtypes. The field for the channel is one byte, so a higher number follows the text after `@@`.
_EVERY_CHANNEL, _CHANNEL_IN_TEXT = 1, 2
_ONSET, _END = 39, 40  # the codes of "(" and ")"
_LONGEST_TEXT = 255  # bytes
_LANES = 128  # values of the field `num`


def write(header: Path, events: Sequence[Event], channels: Sequence[Channel]) -> list[str]:
    """Returns notes on what the file cannot hold."""
    import wfdb

    indices = {channel.name: index for index, channel in reversed(list(enumerate(channels)))}
    rate, rows, changed, moved = max(channel.sfreq for channel in channels), [], set(), 0
    for event, lane in _in_lanes(events, rate):
        times = np.array([event.onset, event.onset + event.duration]) * rate
        moved += bool(np.abs(times - times.round().clip(0)).max() > 0.01)
        for index in [indices[name] for name in event.ch_names] or [-1]:
            subtype = _EVERY_CHANNEL if index < 0 else _CHANNEL_IN_TEXT * (index > 255)
            ending = f"@@{index}" if subtype == _CHANNEL_IN_TEXT else ""
            text = _fitted(event.description, _LONGEST_TEXT - len(ending))
            changed |= {text} - {event.description}
            # wfdb stores each character as one byte.
            note = (text + ending).encode().decode("latin-1")
            for time, symbol in zip(times, "()", strict=True):
                chan = 0 if subtype else index
                rows.append((max(round(time), 0), symbol, subtype, chan, lane, note))
    if rows:
        samples, symbols, subtypes, chans, lanes, texts = zip(*sorted(rows), strict=True)
        wfdb.wrann(
            header.stem,
            OUR_ANNOTATOR,
            np.array(samples),
            symbol=list(symbols),
            subtype=np.array(subtypes),
            chan=np.array(chans),
            num=np.array(lanes),
            aux_note=list(texts),
            fs=rate,
            write_dir=str(header.parent),
        )
    cut = listing((f"{text[:20]!r}" for text in sorted(changed)), 3)
    return [
        *[f"WFDB holds one line of 255 bytes for an event, so texts changed: {cut}."] * bool(cut),
        *[f"WFDB times events by sample, so {moved} moved to the nearest."] * bool(moved),
    ]


def read(header: Path, channels: Sequence[Channel]) -> tuple[Event, ...]:
    path = header.with_suffix(f".{OUR_ANNOTATOR}")
    if not path.exists():
        return ()
    try:
        spans = list(_spans(path, channels))
    except InputError as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or move it away.") from error
    events: list[Event] = []
    shared: dict[tuple[float, float, str, int], int] = {}
    for event, lane in sorted(spans, key=lambda pair: pair[0].onset):
        at = len(events)
        if event.ch_names and not event.word:
            at = shared.setdefault((event.onset, event.duration, event.description, lane), at)
        if at == len(events):
            events.append(event)
        else:
            events[at] = replace(event, ch_names=events[at].ch_names + event.ch_names)
    return tuple(events)


def _in_lanes(events: Sequence[Event], rate: float) -> Iterator[tuple[Event, int]]:
    """Events of one text that overlap get different numbers, by which their ends pair up."""
    ends: dict[str, list[float]] = defaultdict(list)
    for event in sorted(events, key=lambda event: event.onset):
        # A mark of ours has one channel, and overlaps no other of its text there.
        lanes = [] if event.word else ends[event.description]
        lane = next((i for i, end in enumerate(lanes) if end < event.onset - 1 / rate), len(lanes))
        lanes[lane : lane + 1] = [event.onset + event.duration]
        yield event, lane % _LANES


def _fitted(text: str, size: int) -> str:
    line = re.sub(r"[\t\n\r\f\v]", " ", text)
    return line.encode(errors="replace")[:size].decode(errors="ignore")


def _spans(path: Path, channels: Sequence[Channel]) -> Iterator[tuple[Event, int]]:
    """Not by `wfdb.rdann`, which never returns if the note on the time resolution is damaged."""
    from wfdb.io.annotation import proc_ann_bytes

    with guards.library("wfdb"):
        words = np.fromfile(path, np.uint8).reshape(-1, 2)
        *fields, notes = proc_ann_bytes(words, None)
    stated = re.fullmatch(r"## time resolution: (\d+\.?\d*(e-?\d+)?)", notes[0] if notes else "")
    rate = float(stated[1]) if stated else 0
    if not guards.RATES[0] <= rate < math.inf:
        raise InputError("it states no time resolution")
    onsets: dict[tuple[tuple[str, ...], str, int], deque[int]] = defaultdict(deque)
    for *numbers, note in zip(*fields, notes, strict=False):
        sample, code, subtype, index, lane = map(int, numbers)
        text = note.encode("latin-1").decode(errors="replace")
        if subtype == _CHANNEL_IN_TEXT:
            text, _, number = text.rpartition("@@")
            index = int(number) if number.isdecimal() else len(channels)
        if subtype != _EVERY_CHANNEL and index >= len(channels):
            raise InputError("it names a signal that the record lacks")
        names = () if subtype == _EVERY_CHANNEL else (channels[index].name,)
        if code == _ONSET:
            onsets[names, text, lane].append(sample)
        elif code == _END:
            if not onsets[names, text, lane]:
                raise InputError("a span ends that has not begun")
            onset = onsets[names, text, lane].popleft()
            yield Event(onset / rate, (sample - onset) / rate, text, names), lane
