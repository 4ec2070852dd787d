"""EDF+ annotations. A channel is named after `@@`, as MNE-Python does it."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.core.events import MISSING, Event

_LIST = re.compile(rb"([+-]\d+(?:\.\d*)?)(?:\x15(\d+(?:\.\d*)?))?\x14([^\0]*)")


def record_onset(data: bytes) -> float | None:
    """The time stamp with which a record's first annotation signal opens."""
    found = _LIST.match(data)
    return _time(found[1]) if found and found[3].startswith(b"\x14") else None


def decode(data: bytes, ch_names: Collection[str]) -> Iterator[Event]:
    """Events on the file's own clock."""
    for found in _LIST.finditer(data):
        yield from (_event(found, raw, ch_names) for raw in found[3].split(b"\x14") if raw)


def renamed(data: bytes, ch_names: Collection[str], describe: Callable[[Event], str]) -> bytes:
    """The annotations with the texts that `describe` gives them. All other bytes stay."""

    def text(found: re.Match[bytes], raw: bytes) -> bytes:
        event = _event(found, raw, ch_names)
        new = describe(event)
        return raw if new == event.description else "@@".join([new, *event.ch_names]).encode()

    def whole(found: re.Match[bytes]) -> bytes:
        texts = (raw and text(found, raw) for raw in found[3].split(b"\x14"))
        return data[found.start() : found.start(3)] + b"\x14".join(texts)

    may_declare_a_gap = b"\x14bad" in data.lower() or MISSING.encode() in data
    return _LIST.sub(whole, data) if may_declare_a_gap else data


def stored_text(description: str) -> str:
    """Without the separators of EDF+, and without line breaks, at which MNE-Python loses it."""
    return re.sub("[\0\x14\x15\n]", " ", description)


def encode(event: Event) -> list[bytes]:
    timing = f"{_seconds(event.onset, '+')}\x15{_seconds(event.duration, '')}"
    texts = [f"{event.description}@@{name}" for name in event.ch_names] or [event.description]
    return [f"{timing}\x14{stored_text(text)}\x14\0".encode() for text in texts]


def time_stamp(onset: float) -> bytes:
    return f"{_seconds(onset, '+')}\x14\x14\0".encode()


@dataclass(frozen=True)
class Layout:
    """Where new annotations go in a file's one annotation signal. Any record may hold any."""

    words: int  # of the signal, in each record
    width: int
    added: dict[int, bytes]  # by record

    @classmethod
    def of(
        cls, events: Sequence[Event], held: Iterable[bytes], width: int, wanted: Sequence[int]
    ) -> "Layout":
        """`held` is what each record has already. The first `wanted` size that fits wins."""
        encoded = [each for event in events for each in encode(event)]
        used = np.fromiter(map(len, held), np.int32)
        share = math.ceil(len(encoded) / len(used)) * max(map(len, encoded), default=0)
        ample = math.ceil((int(used.max()) + share) / width)
        return next(
            cls(words, width, added)
            for words in (*wanted, ample)
            if (added := _packed(encoded, words * width - used)) is not None
        )

    def block(self, held: Iterable[bytes], at: int) -> np.ndarray:
        """The signal's bytes for the records from `at` on, as (record, byte)."""
        size = self.words * self.width
        rows = ((own + self.added.get(i, b"")).ljust(size, b"\0") for i, own in enumerate(held, at))
        return np.frombuffer(b"".join(rows), np.uint8).reshape(-1, size)


def even_size(sizes: Collection[int], width: int) -> list[int]:
    """The size that a BDF's annotation signal should have, if any.

    FieldTrip refuses a BDF whose signals differ in rate, and counts that signal among them.
    """
    return list(set(sizes)) if width == 3 and len(set(sizes)) == 1 else []


def fieldtrip_notes(sizes: Collection[int], layout: Layout) -> list[str]:
    """For a file that gains its annotation signal."""
    if not (even := even_size(sizes, layout.width)):
        return []
    if [layout.words] == even:
        return [
            "Marks and events are in the signal 'BDF Annotations'. It has the rate of the others, "
            "so that FieldTrip opens the file. Leave that channel out there."
        ]
    return [
        "The marks and events need a signal of a higher rate than the others, and FieldTrip "
        "refuses such a BDF. For FieldTrip, save as .vhdr or .edf."
    ]


def _packed(encoded: Sequence[bytes], room: np.ndarray) -> dict[int, bytes] | None:
    if room.min() < 0:
        return None
    added: dict[int, bytes] = {}
    record = 0
    for each in encoded:
        while len(added.get(record, b"")) + len(each) > room[record]:
            if (record := record + 1) == len(room):
                return None
        added[record] = added.get(record, b"") + each
    return added


def _event(found: re.Match[bytes], raw: bytes, ch_names: Collection[str]) -> Event:
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    times = _time(found[1]), _time(found[2] or b"0")
    description, _, name = text.rpartition("@@")
    is_for_one = description and name in ch_names
    return Event(*times, description, (name,)) if is_for_one else Event(*times, text)


def _time(digits: bytes) -> float:
    if not math.isfinite(seconds := float(digits)):
        raise InputError(f"an annotation has a time of {len(digits)} digits")
    return seconds


def _seconds(value: float, sign: str) -> str:
    return f"{value:{sign}.8f}".rstrip("0").rstrip(".")
