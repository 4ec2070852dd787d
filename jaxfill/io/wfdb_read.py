"""Read WFDB records of one or many segments, stretch by stretch."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from jaxfill import labels
from jaxfill.errors import InputError, listing
from jaxfill.io import wfdb_marks
from jaxfill.recording import Channel, Recording, marked_by

_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "\N{MICRO SIGN}v": 1e-6, "nv": 1e-9}
# Elsewhere such names may be contacts of an implant, but in WFDB they are leads.
_LEAD = re.compile(r"(v[1-9xyz]?|mcl\d?|ml\d|cm5|cc5|i{1,3})[r+]?", re.IGNORECASE)


def volts_per(unit: str | None) -> float | None:
    return _VOLTS.get((unit or "mV").lower())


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
    files: dict[Path, tuple[int, int]]  # size and modification time when they were opened

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        if any(not file.exists() or _stamp(file) != old for file, old in self.files.items()):
            raise InputError(f"{self.path} has changed or gone since it was opened. Read it again.")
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
    try:
        source, absent = _open(path)
    except Exception as error:  # wfdb fails in many ways
        raise InputError(
            f"Cannot read {path.name} as WFDB: {str(error).rstrip('.') or repr(error)}. Check that "
            "the header and its signal files are complete, and lie in one folder."
        ) from error
    layout, master = source.layout, source.master
    frames = sum(segment.length for segment in source.segments)
    channels = tuple(
        _channel(name or f"signal {index}", unit, float(master.fs) * size, frames * size)
        for index, (name, unit, size) in enumerate(
            zip(layout.sig_name, layout.units, layout.samps_per_frame, strict=True)
        )
    )
    events = wfdb_marks.read(path, channels)
    is_dated = master.base_date and master.base_time
    note = f"The segments {listing(absent)} of {path.name} are absent, and count as gaps."
    return Recording(
        channels,
        source,
        events,
        marked=marked_by(events, channels),
        start_time=datetime.combine(master.base_date, master.base_time) if is_dated else None,
        path=path,
        notes=(note,) if absent else (),
    )


def _open(path: Path) -> tuple[WfdbSource, list[str]]:
    import wfdb

    master = wfdb.rdheader(str(path.with_suffix("")))
    if isinstance(master, wfdb.MultiRecord):
        listed = list(zip(master.seg_name, map(int, master.seg_len), strict=True))
        headers = [_segment_header(path.parent, name, length) for name, length in listed]
    else:
        length = master.sig_len or wfdb.rdrecord(str(path.with_suffix(""))).sig_len
        listed, headers = [(path.stem, length)], [master]
        master.record_name = path.stem  # the file may have been renamed
    layout = next((header for header in headers if header), None)
    if layout is None or not layout.n_sig or not any(length for _, length in listed):
        raise InputError("it holds no signal")
    segments, files, start = [], [path], 0
    for (name, length), header in zip(listed, headers, strict=True):
        files += [path.with_name(f"{name}.hea")] if header else []
        if length:
            segments.append(Segment(start, length, header, _signals(header, layout, listed[0][1])))
            start += length
        if length and header:
            files += [path.parent / file for file in header.file_name]
            # Fails now, not in the middle of a repair, if the file is cut short.
            _frames(path.parent, segments[-1], list(range(header.n_sig)), start - 1, start)
    absent = [name for (name, _), h in zip(listed, headers, strict=True) if not h and name != "~"]
    stamps = {file: _stamp(file) for file in files}
    return WfdbSource(path, master, layout, tuple(segments), stamps), absent


def _segment_header(folder: Path, name: str, length: int) -> Any:
    import wfdb

    if not (folder / f"{name}.hea").exists() and length:
        return None
    header = wfdb.rdheader(str(folder / name))
    header.record_name = name
    is_whole = not length or all((folder / file).exists() for file in header.file_name)
    return header if is_whole else None


def _signals(header: Any, layout: Any, first_length: int) -> dict[int, int]:
    """A first segment without samples announces a layout that varies, and goes by names."""
    if header is None:
        return {}
    if first_length:
        return {index: index for index in range(layout.n_sig)}
    names = header.sig_name
    return {index: names.index(name) for index, name in enumerate(layout.sig_name) if name in names}


def _frames(folder: Path, segment: Segment, signals: list[int], low: int, high: int) -> list[Any]:
    import wfdb

    header, first, last = segment.header, low - segment.start, high - segment.start
    # Without a length in the header, wfdb reads only to the end.
    stop = last if header.sig_len else None
    record = wfdb.rdrecord(
        str(folder / header.record_name), first, stop, signals, smooth_frames=False
    )
    return [
        values[: (last - first) * size] * (volts_per(unit) or 1.0)
        for values, size, unit in zip(
            record.e_p_signal, record.samps_per_frame, record.units, strict=True
        )
    ]


def _channel(name: str, unit: str, sfreq: float, n_samples: int) -> Channel:
    is_voltage = volts_per(unit) is not None
    guess = "misc" if not is_voltage else "ecg" if _LEAD.fullmatch(name.strip(" ,")) else "eeg"
    return Channel(
        name, labels.kind_of(name) or guess, sfreq, n_samples, "V" if is_voltage else unit
    )


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns
