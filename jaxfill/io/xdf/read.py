"""Read one signal of an XDF file, with its marker streams as events."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np

from jaxfill.core.errors import InputError, listing
from jaxfill.core.events import Event
from jaxfill.core.recording import Channel, Recording
from jaxfill.io import guards, packets, timeline, units
from jaxfill.io.spool import Runs, Signal, SpooledSource
from jaxfill.io.timeline import Timeline
from jaxfill.io.xdf import chunks, description
from jaxfill.io.xdf.chunks import Stream

_RANKS = {"eeg": 4, "ieeg": 4, "ecg": 3, "ppg": 2, "abp": 2, "": 1}
_RATE_TOLERANCE = 0.01


def read(path: Path, wanted: str | int | None = None) -> Recording:
    guards.require_installed("pyxdf")
    streams, header, is_damaged = chunks.load(path, description.holds_markers)
    main = _choose(streams, wanted)
    stamps, nominal = main["time_stamps"], description.rate(main)
    guards.check_size(main["spool"].width, len(stamps), nominal)
    if not np.all(np.abs(stamps) < 1e12):
        raise InputError("some of its timestamps are no times")
    line = timeline.of(packets.stamped(stamps, 1 / nominal), nominal)
    line = line.with_rate(nominal, _RATE_TOLERANCE)
    channels, source, notes = _signals(main, line)
    events, outside = [], 0
    for marks in (list(_markers(each)) for each in streams if description.holds_markers(each)):
        samples = line.samples_at(np.array([time for time, _ in marks]))
        pairs = zip(samples.tolist(), marks, strict=True)
        events += [Event(at / line.sfreq, 0.0, text) for at, (_, text) in pairs if at >= 0]
        outside += int(np.sum(samples < 0))
    if left := [s for s in streams if s is not main and not description.holds_markers(s)]:
        how = " --stream (stream= of jaxfill.read) chooses another." * (wanted is None)
        notes.append(f"The stream {_titles([main])} was read. Left out: {_titles(left)}.{how}")
    if outside:
        notes.append(f"Markers outside the recorded signal are left out: {outside}.")
    if line.sfreq != nominal:
        notes.append(f"The stream states {nominal:g} Hz, but its times show {line.sfreq:g} Hz.")
    if is_damaged:
        notes.append(f"{path.name} is cut short or damaged in places. Its whole chunks were read.")
    return Recording(
        tuple(channels),
        source,
        tuple(sorted(events, key=lambda event: event.onset)),
        tuple((line.breaks / line.sfreq).tolist()),
        start_time=_start_time(header),
        path=path,
        notes=tuple(notes),
        losses=tuple(notes[-1:]) if is_damaged else (),
    )


def _choose(streams: list[Stream], wanted: str | int | None) -> Stream:
    """Each stream has a clock of its own, so they do not make one recording."""
    signals = [s for s in streams if "spool" in s and description.rate(s) and len(s["time_stamps"])]
    if not signals:
        rest = f". It has {_titles(streams)}" if streams else ""
        raise InputError(f"none of its streams holds numbers at a regular rate{rest}")
    if wanted is None:
        return max(signals, key=_rank)
    for field in range(3):
        found = [s for s in signals if _names(s)[field].lower() == str(wanted).strip().lower()]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{wanted!r} fits {_titles(found)}. Choose one by its number")
    raise InputError(f"it has no signal {wanted!r}. Choose among {_titles(signals)}")


def _rank(stream: Stream) -> tuple[int, int]:
    channels = [channel for channel, _ in description.channels(stream, 1, 1)]
    # A stream of impedances has the type and the labels of its signals.
    kinds = [each.kind or each.hint for each in channels if "ohm" not in each.unit.lower()]
    best = max((_RANKS.get(kind, 0) for kind in kinds), default=0)
    return best, len(channels) * len(stream["time_stamps"])


def _signals(stream: Stream, line: Timeline) -> tuple[list[Channel], SpooledSource, list[str]]:
    """The format asks for EEG in microvolts, and many headers rely on that."""
    described, rows = description.channels(stream, line.sfreq, line.length), np.arange(line.count)
    channels = [channel for channel, _ in described]
    signals = [Signal(at, gain, c.kind == "stim") for at, (c, gain) in enumerate(described)]
    source = SpooledSource(stream["spool"], signals, Runs.of(rows, line.samples_of(rows)))
    bare = [
        at
        for at, (channel, gain) in enumerate(described)
        if not channel.unit and (channel.kind or channel.hint) in description.VOLTAGES
        if source.spool.dtype.kind == "f" or gain != 1  # whole numbers are an amplifier's counts
    ]
    if not bare:
        return channels, source, []
    names = [channels[at].name for at in bare]
    volts, note = units.volts_by_size(partial(source.read, bare), line.length, names)
    for at in bare:
        channels[at] = replace(channels[at], unit="V")
        signals[at] = Signal(at, signals[at].gain * volts)
    return channels, replace(source, signals=signals), [note]


def _markers(stream: Stream) -> Iterator[tuple[float, str]]:
    """A stream with a rate repeats its level, so there only a change is a marker."""
    is_regular, previous = bool(description.rate(stream)), None
    is_text = isinstance(stream["time_series"], list)
    for time, row in zip(stream["time_stamps"], stream["time_series"], strict=True):
        cells = [cell if is_text else np.format_float_positional(cell, trim="-") for cell in row]
        text = "/".join(filter(None, cells))
        is_level = is_regular and not is_text and (text == previous or not row.any())
        if text and not is_level:
            yield float(time), text
        previous = text


def _names(stream: Stream) -> tuple[str, str, str]:
    """Its number, name and type. The user may choose it by any of them."""
    name, kind = (description.text(stream, "info", key) for key in ("name", "type"))
    return str(stream["info"]["stream_id"]), name, kind


def _titles(streams: list[Stream]) -> str:
    names = map(_names, streams)
    return listing((f"{name} ({kind or 'no type'}, no. {at})" for at, name, kind in names), 20)


def _start_time(header: Stream) -> datetime | None:
    try:
        return datetime.fromisoformat(description.text(header, "info", "datetime"))
    except ValueError:
        return None
