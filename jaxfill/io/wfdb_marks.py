"""Our WFDB annotation file. A span is a pair of "(" and ")" with its text, on its channel."""

from collections import defaultdict, deque
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxfill.errors import InputError
from jaxfill.recording import Channel, Event

ANNOTATOR = "fill"

_EVERY_CHANNEL = 1  # as the annotation's subtype


def write(header: Path, events: Sequence[Event], channels: Sequence[Channel]) -> None:
    import wfdb

    names, rate = [channel.name for channel in channels], max(c.sfreq for c in channels)
    rows = [
        (
            max(round(seconds * rate), 0),
            symbol,
            0 if name else _EVERY_CHANNEL,
            names.index(name) if name else 0,
            event.description.encode("ascii", "replace").decode().replace("\n", " ")[:255],
        )
        for event in events
        for name in event.ch_names or ("",)
        for seconds, symbol in ((event.onset, "("), (event.onset + event.duration, ")"))
    ]
    if rows:
        samples, symbols, subtypes, indices, texts = zip(*sorted(rows), strict=True)
        wfdb.wrann(
            header.stem,
            ANNOTATOR,
            np.array(samples),
            symbol=list(symbols),
            subtype=np.array(subtypes),
            chan=np.array(indices),
            aux_note=list(texts),
            fs=rate,
            write_dir=str(header.parent),
        )


def read(header: Path, channels: Sequence[Channel]) -> tuple[Event, ...]:
    import wfdb

    path = header.with_suffix(f".{ANNOTATOR}")
    if not path.exists():
        return ()
    onsets: dict[tuple[tuple[str, ...], str], deque[float]] = defaultdict(deque)
    events = []
    try:
        marks = wfdb.rdann(str(header.with_suffix("")), ANNOTATOR)
        columns = marks.sample / marks.fs, marks.symbol, marks.subtype, marks.chan, marks.aux_note
        for seconds, symbol, subtype, index, text in zip(*columns, strict=True):
            names = () if subtype == _EVERY_CHANNEL else (channels[index].name,)
            if symbol == "(":
                onsets[names, text].append(float(seconds))
            else:
                onset = onsets[names, text].popleft()
                events.append(Event(onset, float(seconds) - onset, text, names))
    except Exception as error:  # wfdb fails in many ways
        raise InputError(f"{path} is damaged ({error!r}). Restore it, or move it away.") from error
    return tuple(sorted(events, key=lambda event: event.onset))
