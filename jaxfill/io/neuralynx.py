"""Read a folder of Neuralynx channels, or one `.ncs` file of it.

MNE-Python's reader refuses lost records, several rates and empty files, and reads no events. An
ordinary session has all of these.
"""

import hashlib
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path

import numpy as np

from jaxfill.core.errors import InputError, listing
from jaxfill.core.events import Event
from jaxfill.core.recording import Channel, Recording, batches
from jaxfill.io import guards, signatures, timeline
from jaxfill.io.packets import Packets
from jaxfill.io.timeline import Indices, Timeline

_HEADER_BYTES, _SIZE = 16384, 512  # and the samples of a record
_RECORD = np.dtype(
    [("time", "<u8"), ("channel", "<u4"), ("rate", "<u4"), ("valid", "<u4"), ("data", "<i2", _SIZE)]
)
_EVENT = np.dtype([("", "V6"), ("time", "<u8"), ("", "V42"), ("text", "S128")])
_SEQUEL = re.compile(r"_\d{4}$")  # of the files that a contact gets when recording starts again


@dataclass(frozen=True)
class _File:
    path: Path
    gain: float
    line: Timeline
    starts: Indices  # of its records, among its valid samples
    shifts: Indices  # of each stretch between pauses, from the file's samples to the recording's

    def placed(self, samples: Indices) -> Indices:
        return samples + self.shifts[np.searchsorted(self.line.breaks, samples, "right")]

    @cached_property
    def firsts(self) -> Indices:
        """Where its records begin in the recording."""
        return self.placed(self.line.samples_of(self.starts))


@dataclass(frozen=True)
class _Source:
    contacts: list[list[_File]]
    stamps: guards.Stamps

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        self.stamps.check()
        values = np.full((len(picks), stop - start), np.nan)
        for row, pick in zip(values, picks, strict=True):
            for file in self.contacts[pick]:
                first, last = np.searchsorted(file.firsts, [start - _SIZE, stop]).tolist()
                for low, high in batches(first, last, _SIZE):
                    records = _records(file.path, low, high)
                    places = file.firsts[low:high, None] + np.arange(_SIZE)
                    used = (np.arange(_SIZE) < records["valid"][:, None]) & (start <= places)
                    used &= places < stop
                    row[places[used] - start] = records["data"][used] * file.gain
        return values


def read(path: Path) -> Recording:
    named = signatures.channel_files(path) if path.is_dir() else [path]
    named.sort(key=lambda file: re.sub(r"\d+", lambda number: number[0].zfill(20), file.stem))
    rates = {file: int(_records(file, 0, 1)["rate"][0]) for file in filter(_count, named)}
    if not rates:
        raise InputError("it holds no samples")
    rate = Counter(rates.values()).most_common(1)[0][0]
    headers = {file: _header(file) for file in rates if rates[file] == rate}
    first = next(iter(headers))
    sfreq = _number(first, headers[first], "SamplingFrequency")
    contacts = _contacts(headers, sfreq)
    length, breaks = _align(list(contacts.values()))
    files = [file for own in contacts.values() for file in own]
    logs = sorted(first.parent.glob("*.nev"))
    events = [event for log in logs for event in _events(log, files, sfreq)]
    left = listing(file.name for file in named if file not in headers)
    note = f"The channels at {sfreq:g} Hz were read. {left} are empty or at another rate."
    return Recording(
        tuple(Channel(name, "", sfreq, length, "V", hint="ieeg") for name in contacts),
        _Source(list(contacts.values()), guards.Stamps.of(*headers)),
        tuple(sorted(events, key=lambda event: event.onset)),
        tuple(sample / sfreq for sample in breaks),
        start_time=_start_time(headers[first]),
        path=path,
        companions=(*headers, *logs),
        notes=(f"{note} Name such a file to read it alone.",) if left else (),
    )


def _contacts(headers: dict[Path, dict[str, str]], sfreq: float) -> dict[str, list[_File]]:
    """The files of each contact, in the order of their recording."""
    contacts: dict[str, list[_File]] = defaultdict(list)
    names: dict[tuple[str, str], str] = {}
    known: dict[bytes, tuple[Timeline, Indices]] = {}  # most files have the same stamps
    guards.check_size(len({_SEQUEL.sub("", path.stem) for path in headers}), 1, sfreq)
    for path, header in headers.items():
        index = _index(path)
        if (key := hashlib.sha256(index.tobytes()).digest()) not in known:
            sizes, used = index[1].astype(int), index[1] > 0
            starts = np.cumsum(sizes) - sizes
            packets = Packets(index[0, used], starts[used], sizes[used], 1)
            known[key] = timeline.of(packets, sfreq), starts
        line, starts = known[key]
        stem = _SEQUEL.sub("", path.stem)
        name = header.get("AcqEntName") or stem
        name = names.setdefault((stem, name), path.stem if name in contacts else name)
        sign = -1 if header.get("InputInverted") == "True" else 1
        gain, shifts = (
            sign * _number(path, header, "ADBitVolts"),
            np.zeros(len(line.breaks) + 1, int),
        )
        contacts[name].append(_File(path, gain, line, starts, shifts))
    return contacts


def _align(contacts: list[list[_File]]) -> tuple[int, list[int]]:
    """Sets the files' shifts, and returns the recording's length and the ends of its pauses.

    Stretches that overlap in time were recorded together. A time in which no contact was recorded
    is a pause.
    """
    stretches = sorted((each for own in contacts for each in _stretches(own)), key=lambda s: s[:2])
    length, breaks, origin, current, base = 0, [], 0.0, -1, 0
    for restarts, time, file, at, samples in stretches:
        place = base + round((time - origin) / file.line.period)
        if restarts != current or place > length:
            breaks.append(length)
            origin, current, base, place = time, restarts, length, length
        file.shifts[at] = place - samples.start
        length = max(length, place + len(samples))
    return length, breaks[1:]


def _stretches(files: list[_File]) -> Iterator[tuple[int, float, _File, int, range]]:
    """Those of one contact, each after how often the clock had restarted, and its time then."""
    restarts, end = 0, -np.inf
    for file in files:
        edges = [0, *file.line.breaks.tolist(), file.line.length]
        for at, (start, stop) in enumerate(itertools.pairwise(edges)):
            time = file.line.time_of(start)
            restarts += time < end
            end = time + (stop - start - 0.5) * file.line.period
            yield restarts, time, file, at, range(start, stop)


def _count(file: Path) -> int:
    return max(file.stat().st_size - _HEADER_BYTES, 0) // _RECORD.itemsize


def _records(file: Path, start: int, stop: int) -> np.ndarray:
    return np.fromfile(file, _RECORD, stop - start, offset=_HEADER_BYTES + start * _RECORD.itemsize)


def _index(file: Path) -> np.ndarray:
    """Each record's time in seconds, and how many of its samples are valid."""
    parts = (_records(file, *each) for each in batches(0, _count(file), _SIZE))
    index = np.hstack([np.array([part["time"] * 1e-6, part["valid"]]) for part in parts])
    if not 0 < index[1].max() <= _SIZE:
        raise InputError(f"the records of {file.name} are damaged")
    return index


def _events(log: Path, files: list[_File], sfreq: float) -> list[Event]:
    """Those that fall within the recorded samples."""
    content = log.read_bytes()[_HEADER_BYTES:]
    rows = np.frombuffer(content, _EVENT, len(content) // _EVENT.itemsize)
    places = np.full(len(rows), -1)
    # If the clock was restarted, the files that were recorded with the log come first.
    own = [f for f in files if _SEQUEL.findall(f.path.stem) == _SEQUEL.findall(log.stem)]
    for file in {(id(f.line), *f.shifts): f for f in [*own, *files]}.values():
        samples = file.line.samples_at(rows["time"] * 1e-6)
        places = np.where((places < 0) & (samples >= 0), file.placed(samples), places)
    return [
        Event(place / sfreq, 0.0, text.partition(b"\0")[0].decode("latin-1"))
        for place, text in zip(places.tolist(), rows["text"], strict=True)
        if place >= 0
    ]


def _header(file: Path) -> dict[str, str]:
    with file.open("rb") as stream:
        text = stream.read(_HEADER_BYTES).decode("latin-1")
    pairs = re.findall(r"(?m)^\s*-(\w+)[ \t]+([^\r\n\0]*)", text)
    return {key: value.strip(' \t"') for key, value in pairs}


def _number(file: Path, header: dict[str, str], key: str) -> float:
    try:
        return float(header[key])
    except (KeyError, ValueError) as error:
        raise InputError(f"the header of {file.name} has no number for {key}") from error


def _start_time(header: dict[str, str]) -> datetime | None:
    try:
        return datetime.strptime(header.get("TimeCreated", ""), "%Y/%m/%d %H:%M:%S")
    except ValueError:
        return None
