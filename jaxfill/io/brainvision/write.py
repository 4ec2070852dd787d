"""Write a repair as BrainVision. From BrainVision, the header and the markers keep their text."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxfill.core.errors import listing
from jaxfill.core.events import Event, is_ours, without_prefix
from jaxfill.core.recording import Recording, Repaired
from jaxfill.io import units, writing
from jaxfill.io.binary import Matrix
from jaxfill.io.brainvision import added
from jaxfill.io.brainvision.read import BAD, COMMENT, MARKER, BrainVisionSource, event_of
from jaxfill.io.marks import Marks, without_lines
from jaxfill.io.mne.numbering import renumbering_notes
from jaxfill.io.text import decode_exactly

_EDGE = "Edge"  # MNE-Python filters up to such a marker, and takes it for no event
_COMMON = "[Common Infos]\nCodepage=UTF-8\nDataFile=\n"
_NO_MARKERS = f"Brain Vision Data Exchange Marker File, Version 1.0\n\n{_COMMON}\n[Marker Infos]\n"


def write(path: Path, repaired: Repaired) -> list[str]:
    recording, source = repaired.original, repaired.original.stored
    data, ours = path.with_suffix(".eeg"), Marks(repaired)
    events = ours.new()
    if isinstance(source, BrainVisionSource):
        header, notes = _copy(data, repaired, source)
        markers = _renamed(decode_exactly(source.markers), ours) or _NO_MARKERS
    else:
        header, notes = _convert(data, repaired)
        markers, events = _segments(recording), [*ours.own(), *events]
        texts = [event.description for event in events]
        notes += renumbering_notes(recording, texts, "brainvision", lambda t: "/".join(_typed(t)))
    header = re.sub(
        r"(?im)^[ \t]*\[Common Infos\][ \t]*(\r?\n)",
        lambda title: title[0] + "".join(f"; {line}{title[1]}" for line in ours.lines()),
        without_lines(header),
        count=1,
    )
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
    recording = repaired.original
    gains = np.r_[source.gains, [source.gains[like] for _, like in recording.added]]
    matrix = replace(source.matrix, channels=len(gains))
    if recording.added:
        header = added.widened(header, source.header, recording)
        header = _set(header, "NumberOfChannels", str(len(gains)))
    patcher = writing.Patcher(repaired, gains, blank=False)
    patcher.copy(source, data, matrix)
    if not patcher.clipped or source.matrix.dtype.itemsize > 2:
        return header, writing.clipping_notes(repaired.original, patcher.clipped)
    patcher.copy(source, data, replace(matrix, dtype=np.dtype("<f4")))
    header = re.sub(r"(?im)^(UseBigEndianOrder\s*=\s*)YES", r"\1NO", header)
    note = "A fill does not fit 16 bits, so the samples are stored as floats. None has changed."
    return _set(header, "BinaryFormat", "IEEE_FLOAT_32"), [note]


def _convert(data: Path, repaired: Repaired) -> tuple[str, list[str]]:
    channels = repaired.original.channels
    codes = writing.trigger_codes(repaired)
    # MNE-Python takes a channel in volts for EEG, and codes have no unit.
    stored_as = (("", 1.0) if i in codes else units.stored_as(c) for i, c in enumerate(channels))
    names, gains = zip(*stored_as, strict=True)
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
        for number, channel in enumerate(channels, 1):
            lines.append(f"Ch{number}={added.coordinates(channel.position or (0, 0, 0))}")
    notes = [rounding.note("BrainVision stores 32-bit floats")]
    if long := [channels[i].name for i, own in codes.items() if np.any(np.float32(own) != own)]:
        notes.append(
            f"The codes of {listing(long)} need more than 24 bits, and are rounded. Save as .fif "
            "to keep them."
        )
    return "\n".join([*lines, ""]), notes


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
        kind, text = _typed(event.description)
        place = f"{round(event.onset * sfreq) + 1},{round(event.duration * sfreq)}"
        # A marker names one channel. To repeat the user's event for each would multiply it.
        repeats = len(event.ch_names) == 1 or event.is_bad or is_ours(event.description)
        for channel in [numbers[name] for name in event.ch_names if repeats] or [0]:
            number += 1
            lines.append(f"{ending}Mk{number}={_escaped(kind)},{_escaped(text)},{place},{channel}")
    return markers[: found[-1].end()] + "".join(lines) + (markers[found[-1].end() :] or ending)


def _typed(description: str) -> tuple[str, str]:
    """A marker's type and text. MNE-Python skips, sorts and numbers markers by their type first."""
    description = " ".join(description.splitlines())
    kind, slash, text = description.partition("/")
    if slash:
        return kind, text
    if Event(0, 0, kind).is_bad:
        return BAD, kind.removeprefix("BAD_")
    if kind.lower().startswith("edge"):
        return _EDGE, kind
    prefix = kind.removesuffix(without_prefix(kind)) if is_ours(kind) else ""
    return prefix + COMMENT, kind


def _renamed(markers: str, ours: Marks) -> str:
    """With new texts for the bad intervals that were filled."""

    def line(found: re.Match[str]) -> str:
        event = event_of(found[2], ours.repaired.original.channels)
        if (text := ours.description(event)) == event.description:
            return found[0]
        fields = [*map(_escaped, _typed(text)), *found[2].split(",")[2:]]
        return markers[found.start() : found.start(2)] + ",".join(fields)

    return MARKER.sub(line, markers)


def _escaped(text: str) -> str:
    return " ".join(text.replace(",", r"\1").splitlines())
