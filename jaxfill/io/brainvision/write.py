"""Write a repair as BrainVision. From BrainVision, the header and the markers keep their text."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxfill.core.events import Event
from jaxfill.core.recording import Recording, Repaired
from jaxfill.io import units, writing
from jaxfill.io.binary import Matrix
from jaxfill.io.brainvision.read import BAD, COMMENT, BrainVisionSource
from jaxfill.io.text import decode_exactly

_COMMON = "[Common Infos]\nCodepage=UTF-8\nDataFile=\n"
_NO_MARKERS = f"Brain Vision Data Exchange Marker File, Version 1.0\n\n{_COMMON}\n[Marker Infos]\n"


def write(path: Path, repaired: Repaired) -> list[str]:
    recording, source = repaired.original, repaired.original.source
    data, events = path.with_suffix(".eeg"), repaired.marks()
    if isinstance(source, BrainVisionSource):
        header, notes = _copy(data, repaired, source)
        markers = decode_exactly(source.markers) or _NO_MARKERS
    else:
        header, notes = _convert(data, repaired)
        markers, events = _segments(recording), [*repaired.events(), *events]
    for target, text in (
        (path, header),
        (path.with_suffix(".vmrk"), _with(markers, events, recording)),
    ):
        entries = {"Codepage": "UTF-8", "DataFile": data.name}
        entries |= {"MarkerFile": f"{path.stem}.vmrk"} if target == path else {}
        for key, value in entries.items():
            text = _set(text, key, value)
        target.write_bytes(text.encode())
    return notes


def _set(text: str, key: str, value: str) -> str:
    changed, count = re.subn(rf"(?im)^{key}\s*=[^\r\n]*", lambda _: f"{key}={value}", text, count=1)
    section = r"(?im)^\[Common Infos\][ \t]*(\r?\n)"
    return (
        changed if count else re.sub(section, lambda m: f"{m[0]}{key}={value}{m[1]}", text, count=1)
    )


def _copy(data: Path, repaired: Repaired, source: BrainVisionSource) -> tuple[str, list[str]]:
    header = decode_exactly(source.header)
    if re.search(r"(?im)^DataPoints\s*=", header):
        header = _set(header, "DataPoints", str(source.matrix.length))
    patcher = writing.Patcher(repaired, source.gains, blank=False)
    patcher.copy(source, data, source.matrix)
    if not patcher.clipped or source.matrix.dtype.itemsize > 2:
        return header, writing.clipping_notes(repaired.original, patcher.clipped)
    patcher.copy(source, data, replace(source.matrix, dtype=np.dtype("<f4")))
    header = re.sub(r"(?im)^(UseBigEndianOrder\s*=\s*)YES", r"\1NO", header)
    note = "A fill does not fit 16 bits, so the samples are stored as floats. None has changed."
    return _set(header, "BinaryFormat", "IEEE_FLOAT_32"), [note]


def _convert(data: Path, repaired: Repaired) -> tuple[str, list[str]]:
    channels = repaired.original.channels
    names, gains = zip(*map(units.stored_as, channels), strict=True)
    matrix, rounding = (
        Matrix(np.dtype("<f4"), len(channels), channels[0].n_samples),
        writing.Rounding(len(channels)),
    )
    with data.open("wb") as file:
        for start, stored in writing.as_float32(repaired, np.array(gains), rounding):
            matrix.write(file, start, stored)
    lines = [
        f"Brain Vision Data Exchange Header File Version 1.0\n\n{_COMMON}MarkerFile=",
        "DataFormat=BINARY\nDataOrientation=MULTIPLEXED",
        f"NumberOfChannels={len(channels)}\nSamplingInterval={1e6 / channels[0].sfreq!r}",
        "\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n\n[Channel Infos]",
    ]
    for number, (channel, unit) in enumerate(zip(channels, names, strict=True), 1):
        lines.append(
            f"Ch{number}={_escaped(channel.name)},,1,{_escaped(unit.replace('uV', 'µV')) or 'n/a'}"
        )
    if any(channel.position for channel in channels):
        lines.append("\n[Coordinates]")
        for number, (x, y, z) in enumerate((c.position or (0, 0, 0) for c in channels), 1):
            theta, phi = np.degrees([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)])
            lines.append(f"Ch{number}={1000 * np.linalg.norm([x, y, z]):.6f},{theta:.6f},{phi:.6f}")
    return "\n".join([*lines, ""]), [rounding.note("BrainVision stores 32-bit floats")]


def _segments(recording: Recording) -> str:
    date = f",{recording.start_time:%Y%m%d%H%M%S%f}" if recording.start_time else ""
    starts = recording.segments(0)[:, 0] + 1
    return _NO_MARKERS + "".join(
        f"Mk{number}=New Segment,,{start},1,0{date if number == 1 else ''}\n"
        for number, start in enumerate(starts, 1)
    )


def _with(markers: str, events: Iterable[Event], recording: Recording) -> str:
    """The events go behind the last marker, since another section may follow it."""
    found = list(re.finditer(r"(?im)^(?:Mk(\d+)\s*=|\[Marker Infos\])[^\r\n]*", markers))
    if not found:
        return _with(f"{markers}\n[Marker Infos]\n", events, recording)
    number, lines = max(int(each[1] or 0) for each in found), []
    ending, sfreq = "\r\n" if "\r\n" in markers else "\n", recording.sfreq
    numbers = {name: index for index, name in enumerate(recording.ch_names, 1)}
    for event in events:
        kind, slash, text = event.description.partition("/")
        if not slash:
            kind, text = (
                BAD if kind.upper().startswith("BAD") else COMMENT,
                kind.removeprefix("BAD_"),
            )
        place = f"{round(event.onset * sfreq) + 1},{round(event.duration * sfreq)}"
        for channel in [numbers[name] for name in event.ch_names] or [0]:
            number += 1
            lines.append(f"{ending}Mk{number}={_escaped(kind)},{_escaped(text)},{place},{channel}")
    return markers[: found[-1].end()] + "".join(lines) + (markers[found[-1].end() :] or ending)


def _escaped(text: str) -> str:
    return " ".join(text.replace(",", r"\1").splitlines())
