"""Read a folder of Neuralynx channels, or one `.ncs` file of it.

MNE-Python's reader refuses lost records, several rates and empty files, and reads no events. An
ordinary session has all of these.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from jaxfill.core.errors import InputError, listing
from jaxfill.core.events import Event
from jaxfill.core.recording import Channel, Recording, batches
from jaxfill.io import guards, signatures

_HEADER_BYTES, _SIZE = 16384, 512  # and the samples of a record
_RECORD = np.dtype(
    [("time", "<u8"), ("channel", "<u4"), ("rate", "<u4"), ("valid", "<u4"), ("data", "<i2", _SIZE)]
)
_EVENT = np.dtype([("", "V6"), ("time", "<u8"), ("", "V42"), ("text", "S128")])
_JITTER, _LONGEST_LOSS = 50e-6, 10.0  # seconds; a longer silence is a pause


@dataclass(frozen=True)
class _Clock:
    """The time and the first sample of each record of one channel, which the others follow."""

    times: np.ndarray
    places: np.ndarray
    period: float

    def places_of(self, times: np.ndarray) -> np.ndarray:
        at = (np.searchsorted(self.times, times + self.period / 2) - 1).clip(0)
        return self.places[at] + np.round((times - self.times[at]) / self.period).astype(int)


@dataclass(frozen=True)
class _Source:
    files: list[Path]
    gains: list[float]
    places: list[np.ndarray]  # of each file's records
    stamps: guards.Stamps

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        self.stamps.check()
        values = np.full((len(picks), stop - start), np.nan)
        for row, pick in zip(values, picks, strict=True):
            first, last = np.searchsorted(self.places[pick], [start - _SIZE, stop])
            for low, high in batches(int(first), int(last), _SIZE):
                records = _records(self.files[pick], low, high)
                places = self.places[pick][low:high, None] + np.arange(_SIZE)
                used = (np.arange(_SIZE) < records["valid"][:, None]) & (start <= places)
                used &= places < stop
                row[places[used] - start] = records["data"][used] * self.gains[pick]
        return values


def read(path: Path) -> Recording:
    named = signatures.channel_files(path) if path.is_dir() else [path]
    named.sort(key=lambda file: re.sub(r"\d+", lambda number: number[0].zfill(20), file.name))
    by_rate = defaultdict(list)
    for file in filter(_count, named):
        by_rate[int(_records(file, 0, 1)["rate"][0])].append(file)
    if not by_rate:
        raise InputError("it holds no samples")
    files = max(by_rate.values(), key=len)
    headers = list(map(_header, files))
    sfreq = _number(files[0], headers[0], "SamplingFrequency")
    guards.check_size(len(files), 1, sfreq)
    clock, length, pauses = _clock(max(files, key=_count), sfreq)
    gains = [
        _number(file, header, "ADBitVolts") * (-1 if header.get("InputInverted") == "True" else 1)
        for file, header in zip(files, headers, strict=True)
    ]
    places = [np.maximum.accumulate(clock.places_of(_index(file)[0])) for file in files]
    logs = sorted(files[0].parent.glob("*.nev"))
    events = [event for log in logs for event in _events(log, clock, length, sfreq)]
    left = listing(file.name for file in named if file not in files)
    note = f"The channels at {sfreq:g} Hz were read. {left} are empty or at another rate."
    return Recording(
        tuple(
            Channel(header.get("AcqEntName") or file.stem, "", sfreq, length, "V", hint="ieeg")
            for file, header in zip(files, headers, strict=True)
        ),
        _Source(files, gains, places, guards.Stamps.of(*files)),
        tuple(sorted(events, key=lambda event: event.onset)),
        tuple((pauses / sfreq).tolist()),
        start_time=_start_time(headers[0]),
        path=path,
        companions=(*files, *logs),
        notes=(f"{note} Name such a file to read it alone.",) if left else (),
    )


def _count(file: Path) -> int:
    return max(file.stat().st_size - _HEADER_BYTES, 0) // _RECORD.itemsize


def _records(file: Path, start: int, stop: int) -> np.ndarray:
    return np.fromfile(file, _RECORD, stop - start, offset=_HEADER_BYTES + start * _RECORD.itemsize)


def _index(file: Path) -> tuple[np.ndarray, np.ndarray]:
    """Each record's time in seconds, and how many of its samples are valid."""
    parts = (_records(file, *each) for each in batches(0, _count(file), _SIZE))
    times, valid = np.hstack([np.array([part["time"] * 1e-6, part["valid"]]) for part in parts])
    if valid.max() > _SIZE or np.any(np.diff(times) < 0):
        raise InputError(f"the records of {file.name} are damaged, or out of order")
    return times, valid.astype(int)


def _clock(file: Path, sfreq: float) -> tuple[_Clock, int, np.ndarray]:
    """Also the number of samples with the lost ones, and where the pauses end."""
    times, valid = _index(file)
    # The true rate of older systems is a little off the stated one.
    periods = np.diff(times) / valid[:-1].clip(1)
    periods = periods[np.abs(periods * sfreq - 1) < 0.02]
    period = float(np.median(periods)) if len(periods) else 1 / sfreq
    silences = np.diff(times) - valid[:-1] * period
    is_pause = silences > _LONGEST_LOSS
    is_loss = ~is_pause & (silences > max(_JITTER, 0.8 * period))
    places = np.r_[0, np.cumsum(valid[:-1] + np.round(silences * is_loss / period).astype(int))]
    return _Clock(times, places, period), int(places[-1] + valid[-1]), places[1:][is_pause]


def _events(log: Path, clock: _Clock, length: int, sfreq: float) -> list[Event]:
    """Those that fall within the recorded samples."""
    content = log.read_bytes()[_HEADER_BYTES:]
    rows = np.frombuffer(content, _EVENT, len(content) // _EVENT.itemsize)
    times = rows["time"] * 1e-6
    places = clock.places_of(times)
    ends = np.r_[clock.places[1:], length][
        (np.searchsorted(clock.times, times, "right") - 1).clip(0)
    ]
    inside = (places >= 0) & (places <= ends) & (places < length)
    return [
        Event(place / sfreq, 0.0, text.partition(b"\0")[0].decode("latin-1"))
        for place, text in zip(places[inside].tolist(), rows["text"][inside], strict=True)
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
