"""Read WFDB records of one or many segments, stretch by stretch."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from jaxfill.core.errors import InputError, listing
from jaxfill.core.recording import Channel, Recording
from jaxfill.io import guards, units
from jaxfill.io.binary import Matrix
from jaxfill.io.marks import lost_in, with_lost
from jaxfill.io.wfdb import comments, files, marks

BITS = {"8": 8, "80": 8, "212": 12, "16": 16, "61": 16, "160": 16, "24": 24, "32": 32}
# Elsewhere such names may be contacts of an implant, but in WFDB they are leads.
_LEAD = re.compile(r"(v[1-9xyz]?|mcl\d?|ml\d|cm5|cc5|i{1,3})[r+]?", re.IGNORECASE)
_MICRO = re.compile(rb"\s*\S+\s+\S+\s+[^\s/]+/(\xc2?\xb5|\xce\xbc)")


def volts_per(unit: str | None) -> float | None:
    return units.volts_per(unit or "mV")


@dataclass(frozen=True)
class Segment:
    start: int  # frames
    length: int
    header: Any  # None in a gap
    signals: dict[int, int]  # the header's signal for each channel that it has


@dataclass(frozen=True)
class WfdbSource:
    path: Path
    master: Any
    layout: Any  # the header that lists every signal
    segments: tuple[Segment, ...]
    stamps: guards.Stamps

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        self.stamps.check()
        size = self.layout.samps_per_frame[picks[0]]
        first, last = start // size, -(-stop // size)
        values = np.full((len(picks), (last - first) * size), np.nan)
        for segment in self.segments:
            low, high = max(first, segment.start), min(last, segment.start + segment.length)
            rows = [row for row, pick in enumerate(picks) if pick in segment.signals]
            if low < high and rows:
                signals = [segment.signals[picks[row]] for row in rows]
                part = _frames(self.path.parent, segment, signals, low, high)
                values[rows, (low - first) * size : (high - first) * size] = part
        return values[:, start - first * size : stop - first * size]


def read(path: Path) -> Recording:
    source, absent, cut = _open(path)
    layout, master = source.layout, source.master
    frames = sum(segment.length for segment in source.segments)
    channels = tuple(
        _channel(name or f"signal {index}", unit, float(master.fs) * size, frames * size)
        for index, (name, unit, size) in enumerate(
            zip(layout.sig_name, layout.units, layout.samps_per_frame, strict=True)
        )
    )
    channels = comments.applied(channels, master.comments or ())
    events = marks.read(path, channels)
    is_dated = master.base_date and master.base_time
    note = f"The segments {listing(absent)} of {path.name} are absent, and count as gaps."
    recording = Recording(
        channels,
        source,
        events,
        start_time=datetime.combine(master.base_date, master.base_time) if is_dated else None,
        path=path,
        companions=tuple(dict.fromkeys([*source.stamps.known, *files.annotations(path)])),
        notes=(*[note] * bool(absent), *cut),
        losses=tuple(cut),
    )
    return with_lost(recording, lost_in("\n".join(master.comments or ())))


def _open(path: Path) -> tuple[WfdbSource, list[str], list[str]]:
    import wfdb

    master, cut = _header(path), []
    if isinstance(master, wfdb.MultiRecord):
        listed = list(zip(master.seg_name, map(int, master.seg_len), strict=True))
        headers = [_segment_header(path, name, length) for name, length in listed]
    else:
        held = _whole_frames(path, master)
        length = master.sig_len or held
        if length == math.inf:
            with guards.library("wfdb"):
                length = wfdb.rdrecord(str(path.with_suffix(""))).sig_len
        if held < length:
            cut = [
                f"The header of {path.name} promises {length / master.fs:g} s, but its files hold "
                f"{held / master.fs:g} s. Those were read."
            ]
            length = held
        listed, headers = [(path.stem, int(length))], [master]
        master.record_name = path.stem  # the file may have been renamed
    layout = next((header for header in headers if header), None)
    if layout is None or not layout.n_sig or not any(length for _, length in listed):
        raise InputError("it holds no signal")
    segments, own, start = [], [path], 0
    for (name, length), header in zip(listed, headers, strict=True):
        own += [path.with_name(f"{name}.hea")] if header else []
        if length:
            segments.append(Segment(start, length, header, _signals(header, layout, listed[0][1])))
            start += length
        if length and header:
            own += [path.parent / file for file in header.file_name]
            # Fails now, not in the middle of a repair, if the file is cut short.
            _frames(path.parent, segments[-1], list(range(header.n_sig)), start - 1, start)
    absent = [name for (name, _), h in zip(listed, headers, strict=True) if not h and name != "~"]
    stamps = guards.Stamps.of(*own)
    return WfdbSource(path, master, layout, tuple(segments), stamps), absent, cut


def _header(path: Path) -> Any:
    import wfdb

    if not path.stat().st_size:
        raise InputError(f"{path.name} is empty")
    with guards.library("wfdb"):
        header = wfdb.rdheader(str(path.with_suffix("")))
    guards.check_size(header.n_sig or 1, header.sig_len or 1, header.fs)
    if isinstance(header, wfdb.MultiRecord):
        return header
    if not header.n_sig:
        raise InputError(f"{path.name} lists no signal")
    if (described := len(header.file_name or ())) != header.n_sig:
        raise InputError(f"{path.name} claims {header.n_sig} signals, and describes {described}")
    for name, size, gain in zip(
        header.file_name, header.samps_per_frame, header.adc_gain, strict=True
    ):
        guards.beside(path, name)
        guards.check_size(1, 1, header.fs * size)
        if not 1e-100 < abs(gain) < 1e100:
            raise InputError(f"{path.name} claims a gain of {gain:g}")
    # wfdb drops what is not ASCII, which turns microvolts into volts.
    lines = [line for line in path.read_bytes().splitlines() if line.strip()[:1] not in b"#"]
    for row, line in enumerate(lines[1 : header.n_sig + 1]):
        if _MICRO.match(line):
            header.units[row] = f"u{header.units[row]}"
    return header


def _whole_frames(path: Path, header: Any) -> float:
    """How many the signal files hold; inf where they are compressed."""
    frames = math.inf
    for name in set(header.file_name or ()):
        rows = [row for row, file in enumerate(header.file_name) if file == name]
        if name != "~" and not path.with_name(name).is_file():
            raise InputError(f"its samples, {name}, are not beside it")
        if bits := BITS.get(header.fmt[rows[0]]):
            size = path.with_name(name).stat().st_size - (header.byte_offset[rows[0]] or 0)
            frames = min(
                frames,
                max(8 * size, 0) // (bits * sum(header.samps_per_frame[row] for row in rows)),
            )
    return frames


def _segment_header(master: Path, name: str, length: int) -> Any:
    folder, path = master.parent, guards.beside(master, f"{name}.hea")
    if not path.exists() and length:
        return None
    header = _header(path)
    if not hasattr(header, "file_name"):
        raise InputError(f"its segment {name} has segments of its own")
    header.record_name = name
    is_whole = not length or all((folder / file).exists() for file in header.file_name)
    return header if is_whole else None


def _signals(header: Any, layout: Any, first_length: int) -> dict[int, int]:
    """A first segment without samples announces a layout that varies, and goes by names."""
    if header is None:
        return {}
    if first_length and header.n_sig != layout.n_sig:
        raise InputError(f"its segment {header.record_name} has another number of signals")
    if first_length:
        return {index: index for index in range(layout.n_sig)}
    names = header.sig_name
    return {index: names.index(name) for index, name in enumerate(layout.sig_name) if name in names}


def _frames(folder: Path, segment: Segment, signals: list[int], low: int, high: int) -> list[Any]:
    header, path = segment.header, folder / f"{segment.header.record_name}.hea"
    is_plain = set(header.fmt) in ({"16"}, {"32"}) and len(set(header.file_name)) == 1
    read = _plain_frames if is_plain and not any(header.skew) else _any_frames
    with guards.reading(path, "WFDB"):
        rows = read(path, header, signals, low - segment.start, high - segment.start)
    return [row * (volts_per(header.units[i]) or 1.0) for i, row in zip(signals, rows, strict=True)]


def _plain_frames(path: Path, header: Any, signals: list[int], first: int, last: int) -> list[Any]:
    """wfdb parses the header anew for each read, which takes far longer than the read."""
    dtype, edges = (
        np.dtype(f"<i{BITS[header.fmt[0]] // 8}"),
        np.cumsum([0, *header.samps_per_frame]),
    )
    matrix = Matrix(dtype, int(edges[-1]), last, offset=header.byte_offset[0] or 0)
    if last > _whole_frames(path, header):
        raise InputError(f"{header.file_name[0]} is cut short")
    with path.with_name(header.file_name[0]).open("rb") as file:
        stored = matrix.read(file, first, last)
    rows = []
    for signal in signals:
        words = stored[edges[signal] : edges[signal + 1]].T.ravel()
        rows.append((words - float(header.baseline[signal])) / header.adc_gain[signal])
        rows[-1][words == np.iinfo(dtype).min] = np.nan
    return rows


def _any_frames(path: Path, header: Any, signals: list[int], first: int, last: int) -> list[Any]:
    import wfdb

    # Without a length in the header, wfdb reads only to the end.
    stop = last if header.sig_len else None
    # Format 8 stores differences, and wfdb sums them from wherever it starts to read.
    start = 0 if "8" in header.fmt else first
    with guards.library("wfdb"):
        record = wfdb.rdrecord(str(path.with_suffix("")), start, stop, signals, smooth_frames=False)
    rows = zip(record.e_p_signal, record.samps_per_frame, strict=True)
    return [values[(first - start) * size : (last - start) * size] for values, size in rows]


def _channel(name: str, unit: str, sfreq: float, n_samples: int) -> Channel:
    is_voltage = volts_per(unit) is not None
    kind = "ecg" if is_voltage and _LEAD.fullmatch(name.strip(" ,")) else ""
    return Channel(name, kind, sfreq, n_samples, "V" if is_voltage else unit)
