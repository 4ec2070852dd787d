"""EDF+ annotations. A channel is named after `@@`, as MNE-Python does it."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from jaxfill.core.events import Event
from jaxfill.io.edf.header import to_bytes

_LIST = re.compile(rb"([+-]\d+(?:\.\d*)?)(?:\x15(\d+(?:\.\d*)?))?\x14([^\0]*)")


def record_onset(data: bytes) -> float | None:
    """The time stamp with which a record's first annotation signal opens."""
    found = _LIST.match(data)
    return float(found[1]) if found and found[3].startswith(b"\x14") else None


def decode(data: bytes, ch_names: Collection[str]) -> Iterator[Event]:
    """Events on the file's own clock."""
    for onset, duration, texts in _LIST.findall(data):
        for raw in filter(None, texts.split(b"\x14")):
            try:
                text = raw.decode()
            except UnicodeDecodeError:
                text = raw.decode("latin-1")
            description, _, name = text.rpartition("@@")
            if description and name in ch_names:
                yield Event(float(onset), float(duration or 0), description, (name,))
            else:
                yield Event(float(onset), float(duration or 0), text)


def texts_of(event: Event) -> list[str]:
    return [f"{event.description}@@{name}" for name in event.ch_names] or [event.description]


def encode(event: Event) -> bytes:
    timing = f"{_seconds(event.onset, '+')}\x15{_seconds(event.duration, '')}"
    texts = (re.sub("[\0\x14\x15]", " ", text) for text in texts_of(event))  # the separators
    return "".join(f"{timing}\x14{text}\x14\0" for text in texts).encode()


def time_stamp(onset: float) -> bytes:
    return f"{_seconds(onset, '+')}\x14\x14\0".encode()


def spread(events: Sequence[Event], onsets: np.ndarray, width: int, stamped: bool) -> list[bytes]:
    """Each record's share of the events, padded to one length. `onsets` are the records'."""
    # An annotation may stand in any record. Spreading them evenly keeps the records short.
    encoded, each = [encode(event) for event in events], -(-len(events) // len(onsets))
    shares = [
        (time_stamp(onset) if stamped else b"") + b"".join(encoded[i * each : (i + 1) * each])
        for i, onset in enumerate(onsets.tolist())
    ]
    size = width * (max(map(len, shares)) // width + 1)
    return [share.ljust(size, b"\0") for share in shares]


def joined(records: np.ndarray, shares: list[bytes], at: int, width: int) -> bytes:
    """Records of words from record `at` on, each followed by its share."""
    marks = np.frombuffer(b"".join(shares[at : at + len(records)]), np.uint8)
    return np.hstack(
        [to_bytes(records, width), marks.reshape(len(records), len(marks) // len(records))]
    ).tobytes()


def _seconds(value: float, sign: str) -> str:
    return f"{value:{sign}.8f}".rstrip("0").rstrip(".")
