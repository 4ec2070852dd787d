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
from typing import Any, NamedTuple

import numpy as np

from jaxfill.core import kinds, progress, spans
from jaxfill.core.errors import listing
from jaxfill.core.recording import Channel, Repaired, batches
from jaxfill.io.marks import Marks, lost_in
from jaxfill.io.wfdb import comments, files, marks, read
from jaxfill.io.wfdb.read import BITS, Segment, WfdbSource, volts_per
from jaxfill.io.writing import extremes

_USUAL_RESOLUTION = 12  # bits, which readers presume if the header gives none
_BREAKS = re.compile(r"[\x00-\x1f]")


class _Coding(NamedTuple):
    gain: float  # integers for each `unit`
    baseline: int
    unit: str
    resolution: int  # bits
    zero: int = 0  # the middle of the range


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
    return [*notes, *_copy_annotations(source, path)]


def _copy_annotations(source: WfdbSource, path: Path) -> list[str]:
    """They count frames, so they hold for the repaired record as they are."""
    stems = {
        segment.header.record_name: f"{path.stem}_{number:04}"
        for number, segment in enumerate(source.segments, 1)
        if segment.header
    } | {source.path.stem: path.stem}
    theirs = [f for f in files.annotations(source.path) if f.stem in stems]
    for file in (file for file in theirs if file.suffix != f".{files.OUR_ANNOTATOR}"):
        shutil.copyfile(file, path.with_name(stems[file.stem] + file.suffix))
    rest = listing(file.name for file in files.namesakes(source.path) if file not in theirs)
    return [f"These files hold no WFDB annotations, and were not copied: {rest}."] * bool(rest)


def _add_comments(path: Path, lines: Sequence[str]) -> None:
    with path.open("a", encoding="utf-8") as header:
        header.writelines(f"# {line}\n" for line in lines)


def _write_segments(path: Path, record: "_Record", source: WfdbSource, clock: str) -> None:
    layout, count = source.layout, len(record.sizes)
    lines = [f"{path.stem}_layout {count} {record.rate!r} 0"]
    for pick, channel in enumerate(record.repaired.original.channels):
        row = pick if channel.like is None else channel.like
        coding = _stated(layout, row)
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
        limits = self._limits(picks, segment)
        codings, bits = zip(*(self._coding(p, segment, limits.get(p)) for p in picks), strict=True)
        width, data = max(bits), path.with_suffix(".dat")
        edges = np.cumsum([0, *(self.sizes[pick] for pick in picks)])
        checksums, firsts = np.zeros(len(picks), np.int64), None
        with data.open("wb") as file:
            for parts in self._values(picks, segment):
                stored = np.empty((edges[-1], len(parts[0])), f"<i{width // 8}")
                for row, (values, coding) in enumerate(zip(parts, codings, strict=True)):
                    words = _digital(values, coding)
                    words[~np.isfinite(words)] = -(2 ** (width - 1))
                    stored[edges[row] : edges[row + 1]] = words.T
                firsts = firsts or stored[edges[:-1], 0].tolist()
                checksums += np.add.reduceat(stored.sum(axis=1, dtype=np.int64), edges[:-1])
                file.write(stored.T.tobytes())
        lines = [f"{path.stem} {len(picks)} {self.rate!r} {segment.length} {clock}"]
        for pick, coding, first, total in zip(
            picks, codings, firsts or (), checksums.astype(np.int16), strict=True
        ):
            name = self.repaired.original.channels[pick].name
            lines.append(
                _signal_line(data.name, width, self.sizes[pick], coding, first, int(total), name)
            )
        _write_lines(path, lines)

    def _values(self, picks: Sequence[int], segment: Segment) -> Iterator[list[np.ndarray]]:
        """Batches of (frame, sample) for each channel, with NaN where a gap was left."""
        width = sum(self.sizes[pick] for pick in picks)
        for first, last in batches(segment.start, segment.start + segment.length, width):
            progress.report("Writing", first / self.frames)
            rows: dict[int, np.ndarray] = {}
            for size in {self.sizes[pick] for pick in picks}:
                alike = [pick for pick in picks if self.sizes[pick] == size]
                values = self.repaired.blanked(alike, first * size, last * size)
                rows |= dict(zip(alike, values.reshape(len(alike), -1, size), strict=True))
            yield [rows[pick] for pick in picks]

    def _limits(self, picks: Sequence[int], segment: Segment) -> dict[int, np.ndarray]:
        """The least and greatest value of each channel whose format does not bound them."""
        picks = [
            pick
            for pick in picks
            if pick not in segment.signals
            or self.has_fill(pick, segment)
            or segment.header.fmt[segment.signals[pick]] not in BITS.keys() - {"8"}
        ]
        seconds = segment.start / self.rate, (segment.start + segment.length) / self.rate
        found = extremes(self.repaired.original, self.repaired.blanked, picks, seconds)
        return {pick: np.array([own.low, own.high], float) for pick, own in found.items()}

    def _coding(
        self, pick: int, segment: Segment, limits: np.ndarray | None
    ) -> tuple[_Coding, int]:
        """The coding, and the bits that hold the values in it. A fill is never clipped."""
        channel = self.repaired.original.channels[pick]
        if limits is None:
            header, row = segment.header, segment.signals[pick]
            bits = BITS[header.fmt[row]]
            coding = _stated(header, row)._replace(resolution=header.adc_res[row] or bits)
            return coding, 16 if bits <= 16 else 32
        if (own := pick if channel.like is None else channel.like) in segment.signals:
            coding = _stated(segment.header, segment.signals[own])
            if (largest := np.abs(_digital(limits, coding)).max()) < 2**31:
                return _resolving(coding, limits), 16 if largest < 2**15 else 32
        unit = _unit(channel)
        low, high = limits / (volts_per(unit) or 1.0)
        # A power of two stores whole numbers, such as trigger codes, exactly.
        finest = min(2**24 / (high - low or 1.0), 2**30 / (max(-low, high) or 1.0))
        finest = max(finest, 1.0) if max(-low, high) < 2**31 - 1 else finest
        if high > low and (high - low) * finest < 2**20:
            self.coarse.append(channel.name)
        return _resolving(_Coding(2.0 ** math.floor(math.log2(finest)), 0, unit, 0), limits), 32


def _stated(header: Any, row: int) -> _Coding:
    adc = header.adc_res[row] or 0, header.adc_zero[row] or 0
    return _Coding(header.adc_gain[row], header.baseline[row], header.units[row], *adc)


def _resolving(coding: _Coding, limits: np.ndarray) -> _Coding:
    """With a resolution that covers these values. Programs take it for the signal's range."""
    low, high = _digital(limits, coding) - coding.zero
    needed = min(1 + int(max(-low - 1, high, 0)).bit_length(), 32)
    return coding._replace(resolution=max(coding.resolution or _USUAL_RESOLUTION, needed))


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
    adc = f"{coding.resolution} {coding.zero}"
    return f"{file} {fmt} {scale} {adc} {first} {checksum} 0 {_BREAKS.sub(' ', name)}"


def _write_lines(path: Path, lines: Sequence[str]) -> None:
    path.write_text("".join(f"{line.rstrip()}\n" for line in lines), encoding="utf-8")
