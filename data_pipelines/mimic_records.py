"""Finding the records of a WFDB database, and the unbroken stretches of each of their signals."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.data_pipelines import remote
from jaxfill.data_pipelines.files import Files, beside
from jaxfill.data_pipelines.staging import Tally
from jaxfill.io.text import decode

_SEGMENT = re.compile(r"_(\d{4}|layout)$")
_NUMERICS = re.compile(r"\dn$")


class Segment(NamedTuple):
    record: str
    length: int


@dataclass
class Stretch:
    """One signal, for as long as consecutive segments have it at one rate.

    Places and lengths count frames. In MIMIC-IV, a frame has four samples of ECG and two of PPG.
    """

    name: str
    frame_rate: float
    start: int  # in the record
    segments: list[Segment] = field(default_factory=list)

    @property
    def length(self) -> int:
        return sum(segment.length for segment in self.segments)

    def read(self, files: Files, start: int, stop: int) -> np.ndarray:
        """Each segment has its own gain and order of signals, so each is read by itself."""
        parts = []
        for record, length in self.segments:
            if start < length and stop > 0:
                parts.append(
                    files.samples(record, [self.name], max(start, 0), min(stop, length))[0][0]
                )
            start, stop = start - length, stop - length
        return np.concatenate(parts)


def entries(files: Files, folder: str = "") -> list[str]:
    """What `RECORDS` lists, where a slash ends a folder. Without that file, every header."""
    try:
        return [folder + line for line in decode(files.read(f"{folder}RECORDS")).split()]
    except remote.Unreachable:
        raise
    except InputError:
        if files.is_remote or not Path(files.root, folder).is_dir():
            raise
    headers = sorted(Path(files.root, folder).rglob("*.hea"))
    return [path.relative_to(files.root).with_suffix("").as_posix() for path in headers]


def is_waveform(name: str) -> bool:
    return not _NUMERICS.search(name)


def records_among(files: Files, names: Sequence[str], tally: Tally) -> list[str]:
    """Leaves out numerics, and the segments that belong to a record's master header."""
    waveforms = [name for name in names if is_waveform(name)]
    parts = {name for name in waveforms if _SEGMENT.search(name)}
    claimed: set[str] = set()
    masters = [name for name in waveforms if parts and name not in parts]
    for name, header in remote.in_parallel(files.header, masters):
        with tally.skipping(name):
            listed = getattr(header.result(), "seg_name", ())
            claimed |= {beside(name, segment) for segment in listed}
    return [name for name in waveforms if name not in claimed and not name.endswith("_layout")]


def stretches(
    files: Files, record: str, header: Any, is_wanted: Callable[[str], bool], tally: Tally
) -> Iterator[Stretch]:
    segments = [Segment(record, header.sig_len)]
    if hasattr(header, "seg_name"):
        listed = zip(header.seg_name, header.seg_len, strict=True)
        segments = [Segment(beside(record, name), int(length)) for name, length in listed if length]

    def wanted_in(segment: Segment) -> list[tuple[str, int]]:
        """Each name with its samples in a frame."""
        if segment.record.endswith("~"):  # a gap
            return []
        own = header if segment.record == record else files.header(segment.record)
        names = own.sig_name or []
        wanted = filter(is_wanted, dict.fromkeys(names))
        return [(name, own.samps_per_frame[names.index(name)]) for name in wanted]

    running: dict[tuple[str, int], Stretch] = {}
    start = 0
    for segment, outcome in remote.in_parallel(wanted_in, segments):
        signals: list[tuple[str, int]] = []
        with tally.skipping(segment.record):
            signals = outcome.result()
        yield from [running.pop(each) for each in list(running) if each not in signals]
        for each in signals:
            running.setdefault(each, Stretch(each[0], header.fs, start)).segments.append(segment)
        start += segment.length
    yield from running.values()
