"""Our WFDB annotation file. A span is a pair of "(" and ")" with its text, on its channel."""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.core.events import Event
from jaxfill.core.recording import Channel

ANNOTATOR = "fill"

_EVERY_CHANNEL = 1  # as the annotation's subtype
_ONSET, _END = 39, 40  # the codes of "(" and ")"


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
    path = header.with_suffix(f".{ANNOTATOR}")
    if not path.exists():
        return ()
    onsets: dict[tuple[tuple[str, ...], str], deque[float]] = defaultdict(deque)
    events = []
    try:
        for seconds, code, subtype, index, text in _marks(path):
            names = () if subtype == _EVERY_CHANNEL else (channels[index].name,)
            if code == _ONSET:
                onsets[names, text].append(seconds)
            elif code == _END:
                onset = onsets[names, text].popleft()
                events.append(Event(onset, seconds - onset, text, names))
    except Exception as error:  # wfdb fails in many ways
        raise InputError(f"{path} is damaged ({error!r}). Restore it, or move it away.") from error
    return tuple(sorted(events, key=lambda event: event.onset))


def _marks(path: Path) -> Iterator[tuple[float, int, int, int, str]]:
    """Not `wfdb.rdann`, which never returns if the note on the time resolution is damaged."""
    from wfdb.io.annotation import proc_ann_bytes

    words = np.fromfile(path, np.uint8).reshape(-1, 2)
    samples, codes, subtypes, indices, _, texts = proc_ann_bytes(words, None)
    rate = float(texts[0].removeprefix("## time resolution: "))
    if not 0 < rate < np.inf:
        raise ValueError(f"its time resolution is {rate}")
    return zip((int(n) / rate for n in samples), codes, subtypes, indices, texts, strict=True)
