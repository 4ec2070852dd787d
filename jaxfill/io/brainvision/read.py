"""Read BrainVision: a header, a file of markers, and one of samples."""

import contextlib
import math
import re
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.core.events import PADDING, Event, is_ours
from jaxfill.core.recording import Channel, Recording, marked_by
from jaxfill.io import guards, units
from jaxfill.io.binary import BinarySource, Matrix
from jaxfill.io.marks import Lost, lost_in, with_lost
from jaxfill.io.mne import files as mne_files
from jaxfill.io.positions import as_position
from jaxfill.io.text import decode_exactly

TYPES = {"INT_16": "<i2", "INT_32": "<i4", "IEEE_FLOAT_32": "<f4"}
# Marker types under which other programs take our marks as they are meant.
BAD, COMMENT = "Bad Interval", "Comment"
MARKER = re.compile(r"(?im)^[ \t]*Mk(\d+)[ \t]*=[ \t]*([^\r\n]*)")

_NEW_SEGMENT = "New Segment"
_PADDINGS = ("DataOffset", "ChannelOffset", "SegmentHeaderSize", "TrailerSize")
_LARGEST = 1e18
_HEAD_RADIUS = 0.095  # metres, for positions that are given on a unit sphere


@dataclass(frozen=True)
class BrainVisionSource(BinarySource):
    header: bytes
    markers: bytes


def read(path: Path) -> Recording:
    header = path.read_bytes()
    sections = _sections(header)
    common = sections.get("common infos", {})
    for key in ("datafile", "numberofchannels", "samplinginterval"):
        if key not in common:
            raise InputError(f"it has no {key} under [Common Infos]")
    data, marks = (
        _named_file(path, common, *pair) for pair in (("datafile", ".eeg"), ("markerfile", ".vmrk"))
    )
    count = _integer(common["numberofchannels"], "NumberOfChannels")
    interval = _number(common["samplinginterval"], "SamplingInterval")
    sfreq = 1e6 / interval if interval else np.inf
    guards.check_size(count, 1, sfreq)
    if not data.is_file():
        raise InputError(f"its samples, {data.name}, are not beside it")
    markers = marks.read_bytes() if marks.is_file() else b""
    if common.get("dataformat", "").upper() == "ASCII":
        recording = mne_files.read_raw(path)
        # MNE-Python ignores a marker's channel.
        events = _markers(markers, recording.channels)[0]
        return replace(recording, marked=marked_by(events, recording.channels))
    matrix, cut = _matrix(sections, data, count, sfreq)
    channels, gains = _channels(sections, sfreq, matrix)
    notes = list(cut)
    if not markers and common.get("markerfile"):
        notes.append(f"The markers of {path.name}, {marks.name}, are absent.")
    events, breaks, start = _markers(markers, channels)
    recording = Recording(
        channels,
        BrainVisionSource(data, matrix, gains, guards.Stamps.of(data), header, markers),
        events,
        breaks,
        start_time=start,
        path=path,
        companions=(data, marks),
        notes=tuple(notes),
        losses=tuple(cut),
    )
    return with_lost(recording, lost_in(decode_exactly(header)))


def lost_channels(samples: Path) -> list[Lost]:
    return lost_in(decode_exactly(samples.with_suffix(".vhdr").read_bytes()))


def _sections(data: bytes) -> dict[str, dict[str, str]]:
    sections: dict[str, dict[str, str]] = {}
    entries: dict[str, str] = {}
    for line in map(str.strip, decode_exactly(data).splitlines()):
        if title := re.fullmatch(r"\[(.*)\]", line):
            entries = sections.setdefault(title[1].lower(), {})
        elif "=" in line and not line.startswith(";"):
            key, _, value = line.partition("=")
            entries[key.strip().lower()] = value.strip()
    return sections


def _number(text: str, what: str, default: float = 0.0) -> float:
    try:
        value = float(text) if text.strip() else default
    except ValueError:
        value = math.nan
    if not abs(value) < _LARGEST:
        raise InputError(f"its {what} is {text!r}, which is no usable number")
    return value


def _integer(text: str, what: str) -> int:
    if (value := _number(text, what)) % 1:
        raise InputError(f"its {what} is {text!r}, which is no whole number")
    return int(value)


def _named_file(path: Path, common: dict[str, str], key: str, suffix: str) -> Path:
    """Files are often renamed without their header being told."""
    named = guards.beside(path, (common.get(key) or f"$b{suffix}").replace("$b", path.stem))
    return named if named.exists() else path.with_suffix(suffix)


def _matrix(
    sections: dict[str, dict[str, str]], data: Path, count: int, sfreq: float
) -> tuple[Matrix, list[str]]:
    common, binary = sections["common infos"], sections.get("binary infos", {})
    kind = binary.get("binaryformat", "INT_16").upper()
    if kind not in TYPES or common.get("datatype", "TIMEDOMAIN").upper() != "TIMEDOMAIN":
        raise InputError(
            f"it holds {common.get('datatype', kind)}, and not a time series in one of "
            f"{', '.join(TYPES)}"
        )
    for key in _PADDINGS:
        if _integer(binary.get(key.lower(), ""), key):
            raise InputError(
                f"its {key} puts other bytes among the samples, which the core format does not "
                "allow. Export it again without them"
            )
    dtype = np.dtype(TYPES[kind])
    dtype = dtype.newbyteorder(">" if binary.get("usebigendianorder", "").upper() == "YES" else "<")
    length, rest = divmod(data.stat().st_size, count * dtype.itemsize)
    by_channel = common.get("dataorientation", "").upper() == "VECTORIZED"
    claimed = _integer(common.get("datapoints", ""), "DataPoints")
    guards.check_size(count, length, sfreq)
    is_cut = bool(rest) or claimed > length
    if is_cut and by_channel:
        raise InputError(f"{data.name} is cut short, and so lacks whole channels")
    note = f"{data.name} is cut short. Its {length / sfreq:g} s of whole samples were read"
    note += f", of {claimed / sfreq:g} s." if claimed else "."
    return Matrix(dtype, count, length, by_channel), [note] if is_cut else []


def _fields(entry: str, count: int) -> list[str]:
    return [cell.replace(r"\1", ",") for cell in [*entry.split(","), *[""] * count][:count]]


def _channels(
    sections: dict[str, dict[str, str]], sfreq: float, matrix: Matrix
) -> tuple[tuple[Channel, ...], np.ndarray]:
    keys = [f"ch{index + 1}" for index in range(matrix.channels)]
    rows = [_fields(sections.get("channel infos", {}).get(key, ""), 4) for key in keys]
    names = [row[0] or key for row, key in zip(rows, keys, strict=True)]
    channels, gains = [], []
    for key, name, (_, _, resolution, unit) in zip(keys, names, rows, strict=True):
        volts = units.volts_per(unit or "uV")
        gains.append((_number(resolution, f"resolution of {name}") or 1.0) * (volts or 1.0))
        place = _position(sections.get("coordinates", {}).get(key, ""))
        channels.append(
            Channel(
                name,
                "",
                sfreq,
                matrix.length,
                "V" if volts else unit.removeprefix("n/a"),
                place,
            )
        )
    return tuple(channels), np.array(gains)


def _position(entry: str) -> tuple[float, float, float] | None:
    cells = _fields(entry, 3)
    if any(cell.strip().lower() == "nan" for cell in cells):
        return None
    radius, theta, phi = (_number(cell, "coordinate") for cell in cells)
    theta, phi = np.radians([theta, phi])
    way = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    return as_position((_HEAD_RADIUS if radius == 1 else radius / 1000) * way) if radius else None


def stored_positions(header: bytes, count: int) -> np.ndarray:
    entries = _sections(header).get("coordinates", {})
    places = (_position(entries.get(f"ch{index + 1}", "")) for index in range(count))
    return np.array([place or (np.nan,) * 3 for place in places])


def event_of(entry: str, channels: tuple[Channel, ...]) -> Event:
    """Its description is the type and the text, as in MNE-Python, unless the text says it all."""
    kind, text, place, size, number = _fields(entry, 5)
    index, sfreq = _integer(number, "marker's channel"), channels[0].sfreq
    names = (channels[index - 1].name,) if 0 < index <= len(channels) else ()
    bare = f"BAD_{text}" if kind == BAD and not text.lower().startswith("bad") else text
    is_bare = is_ours(text) or bare == PADDING or Event(0, 0, text).is_boundary
    onset = (_number(place, "marker's position", math.nan) - 1) / sfreq
    duration = max(_number(size, "marker's size"), 0) / sfreq
    return Event(onset, duration, bare if is_bare else f"{kind}/{text}", names)


def _markers(
    data: bytes, channels: tuple[Channel, ...]
) -> tuple[tuple[Event, ...], tuple[float, ...], datetime | None]:
    events, breaks, start = [], [], None
    # Markers are found by line, since their numbers may repeat in a file that was edited.
    for _, entry in MARKER.findall(decode_exactly(data)):
        event, (kind, *_, date) = event_of(entry, channels), _fields(entry.strip(), 6)
        if kind != _NEW_SEGMENT:
            events.append(event)
        elif event.onset > 0:
            breaks.append(event.onset)
        elif re.fullmatch(r"[12]\d{19}", date):
            with contextlib.suppress(ValueError):  # no date of the calendar
                start = datetime.strptime(date, "%Y%m%d%H%M%S%f")
    return tuple(events), tuple(breaks), start
