"""Write a repair as a WFDB record.

A record from WFDB keeps its segments, gains and baselines, and so the integers of its observed
samples. The wfdb package would hold all of it in memory to write it, so we write the frames.
"""

import math
import re
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxfill.core import kinds, progress, spans
from jaxfill.core.errors import listing
from jaxfill.core.recording import Channel, Repaired
from jaxfill.io.marks import Marks, lost_in
from jaxfill.io.wfdb import comments, files, marks, read
from jaxfill.io.wfdb.read import Segment, WfdbSource, volts_per

_FRAMES_AT_ONCE = 1 << 16
_BREAKS = re.compile(r"[\x00-\x1f]")


class _Coding(NamedTuple):
    gain: float  # integers for each `unit`
    baseline: int
    unit: str
    adc: str = "0 0"  # resolution and zero


def write(path: Path, repaired: Repaired) -> list[str]:
    recording, source = repaired.original, repaired.original.stored
    record, ours = _Record.of(repaired), Marks(repaired)
    notes = marks.write(path, ours.every(), recording.channels)
    if not isinstance(source, WfdbSource):
        start = recording.start_time
        clock = f"{start:%H:%M:%S.%f %d/%m/%Y}" if start else ""
        record.write_segment(path, Segment(0, record.frames, None, {}), record.everything, clock)
        _add_comments(path, [*comments.of(recording.channels), *ours.lines()])
        coarse = f", and those of {listing(record.coarse)} by more" if record.coarse else ""
        rounding = f"samples are rounded by about 1e-7 of each channel's range{coarse}"
        return [f"WFDB stores integers: {rounding}.", *notes]

    master = source.master
    clock = f"{master.base_time or ''} {master.base_date:%d/%m/%Y}" if master.base_date else ""
    clock = clock or str(master.base_time or "")
    if master is source.layout:
        record.write_segment(path, source.segments[0], record.everything, clock)
    else:
        _write_segments(path, record, source, clock)
    old = [comment for comment in master.comments or () if not lost_in(comment)]
    theirs = [comment for comment in old if not comments.is_ours(comment)]
    _add_comments(path, [*theirs, *ours.lines()])
    # The header grows only if it would not tell the same kinds by itself.
    before = kinds.infer(read.read(source.path)).channels
    is_same = [c.kind for c in before] == [c.kind for c in recording.channels]
    if not is_same or len(theirs) < len(old):
        _add_comments(path, comments.of(recording.channels))
    for own in files.annotations(source.path):
        if own.suffix != f".{files.OUR_ANNOTATOR}":
            shutil.copyfile(own, path.with_suffix(own.suffix))
    return notes


def _add_comments(path: Path, lines: Sequence[str]) -> None:
    with path.open("a", encoding="utf-8") as header:
        header.writelines(f"# {line}\n" for line in lines)


def _write_segments(path: Path, record: "_Record", source: WfdbSource, clock: str) -> None:
    layout, count = source.layout, len(record.sizes)
    lines = [f"{path.stem}_layout {count} {record.rate!r} 0"]
    for pick, channel in enumerate(record.repaired.original.channels):
        row = pick if channel.like is None else channel.like
        coding = _Coding(layout.adc_gain[row], layout.baseline[row], layout.units[row])
        lines.append(_signal_line("~", 0, record.sizes[pick], coding, 0, 0, channel.name))
    _write_lines(path.with_stem(f"{path.stem}_layout"), lines)

    frames = f"{record.rate!r} {record.frames} {clock}"
    lines = [f"{path.stem}/{len(source.segments) + 1} {count} {frames}", f"{path.stem}_layout 0"]
    for number, segment in enumerate(source.segments, 1):
        # A signal that the segment lacked joins it if any of it was filled.
        picks = [
            p for p in record.everything if p in segment.signals or record.has_fill(p, segment)
        ]
        name = f"{path.stem}_{number:04}" if picks else "~"
        if picks:
            record.write_segment(path.with_stem(name), segment, picks, "")
        lines.append(f"{name} {segment.length}")
    _write_lines(path, lines)


@dataclass(frozen=True)
class _Record:
    repaired: Repaired
    rate: float  # frames a second
    sizes: list[int]  # each channel's samples in a frame
    coarse: list[str] = field(default_factory=list)  # channels too far from zero for their range

    @classmethod
    def of(cls, repaired: Repaired) -> "_Record":
        source, channels = repaired.original.stored, repaired.original.channels
        if isinstance(source, WfdbSource):
            sizes = list(source.layout.samps_per_frame)
            sizes += [sizes[like] for _, like in repaired.original.added]
            return cls(repaired, float(source.master.fs), sizes)
        frames = math.gcd(*(channel.n_samples for channel in channels))
        sizes = [channel.n_samples // frames for channel in channels]
        return cls(repaired, float(Fraction(channels[0].sfreq) / sizes[0]), sizes)

    @property
    def everything(self) -> list[int]:
        return list(range(len(self.sizes)))

    @property
    def frames(self) -> int:
        return self.repaired.original.channels[0].n_samples // self.sizes[0]

    def has_fill(self, pick: int, segment: Segment) -> bool:
        start, stop = (
            self.sizes[pick] * f for f in (segment.start, segment.start + segment.length)
        )
        return len(spans.within(self.repaired.filled[pick], start, stop)) > 0

    def write_segment(self, path: Path, segment: Segment, picks: Sequence[int], clock: str) -> None:
        codings, bits = zip(*(self._coding(pick, segment) for pick in picks), strict=True)
        width, data = max(bits), path.with_suffix(".dat")
        checksums, firsts = np.zeros(len(picks), np.int64), None
        with data.open("wb") as file:
            for parts in zip(*(self._values(pick, segment) for pick in picks), strict=True):
                stored = [
                    np.nan_to_num(_digital(values, coding), nan=-(2 ** (width - 1))).astype(
                        np.int64
                    )
                    for values, coding in zip(parts, codings, strict=True)
                ]
                firsts = firsts or [int(frames[0, 0]) for frames in stored]
                checksums += [frames.sum() for frames in stored]
                file.write(np.hstack(stored).astype(f"<i{width // 8}").tobytes())
        lines = [f"{path.stem} {len(picks)} {self.rate!r} {segment.length} {clock}"]
        for pick, coding, first, total in zip(
            picks, codings, firsts or (), checksums.astype(np.int16), strict=True
        ):
            name = self.repaired.original.channels[pick].name
            lines.append(
                _signal_line(data.name, width, self.sizes[pick], coding, first, int(total), name)
            )
        _write_lines(path, lines)

    def _values(self, pick: int, segment: Segment) -> Iterator[np.ndarray]:
        """Batches of (frame, sample), with NaN where a gap was left."""
        size, end = self.sizes[pick], segment.start + segment.length
        for first in range(segment.start, end, _FRAMES_AT_ONCE):
            start, stop = first * size, min(first + _FRAMES_AT_ONCE, end) * size
            progress.report("Writing", first / self.frames)
            values = self.repaired.blanked([pick], start, stop)[0]
            yield np.where(np.isfinite(values), values, np.nan).reshape(-1, size)

    def _coding(self, pick: int, segment: Segment) -> tuple[_Coding, int]:
        """The coding, and the bits that hold the values in it. A fill is never clipped."""
        ends = [
            (np.fmin.reduce(v, None), np.fmax.reduce(v, None)) for v in self._values(pick, segment)
        ]
        limits = np.nan_to_num([np.fmin.reduce(ends, None), np.fmax.reduce(ends, None)])
        channel = self.repaired.original.channels[pick]
        if (own := pick if channel.like is None else channel.like) in segment.signals:
            header, row = segment.header, segment.signals[own]
            adc = f"{header.adc_res[row] or 0} {header.adc_zero[row] or 0}"
            coding = _Coding(header.adc_gain[row], header.baseline[row], header.units[row], adc)
            largest = np.abs(_digital(limits, coding)).max()
            if largest < 2**31:
                return coding, 16 if largest < 2**15 else 32
        unit = _unit(channel)
        low, high = limits / (volts_per(unit) or 1.0)
        # A power of two stores whole numbers, such as trigger codes, exactly.
        finest = min(2**24 / (high - low or 1.0), 2**30 / (max(-low, high) or 1.0))
        finest = max(finest, 1.0) if max(-low, high) < 2**31 - 1 else finest
        if high > low and (high - low) * finest < 2**20:
            self.coarse.append(channel.name)
        return _Coding(2.0 ** math.floor(math.log2(finest)), 0, unit), 32


def _unit(channel: Channel) -> str:
    """In the few characters that a header allows. Without one, WFDB would presume millivolts."""
    if channel.kind == "stim" or not channel.unit:
        return "NU"
    spelt = re.sub("[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]", "u", channel.unit)
    spelt = spelt.replace("\N{DEGREE SIGN}", "deg").replace("\N{SUPERSCRIPT TWO}", "^2")
    return "mV" if spelt == "V" else re.sub(r"[^\w^?%/-]", "_", spelt, flags=re.ASCII)


def _digital(values: np.ndarray, coding: _Coding) -> np.ndarray:
    return np.round(values / (volts_per(coding.unit) or 1.0) * coding.gain + coding.baseline)


def _signal_line(
    file: str, bits: int, size: int, coding: _Coding, first: int, checksum: int, name: str
) -> str:
    fmt = f"{bits}x{size}" if size > 1 else str(bits)
    scale = f"{float(coding.gain)!r}({coding.baseline})/{coding.unit}"
    return f"{file} {fmt} {scale} {coding.adc} {first} {checksum} 0 {_BREAKS.sub(' ', name)}"


def _write_lines(path: Path, lines: Sequence[str]) -> None:
    path.write_text("".join(f"{line.rstrip()}\n" for line in lines), encoding="utf-8")
