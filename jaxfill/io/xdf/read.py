"""Read the main signal of an XDF file, with its marker streams as events."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from jaxfill.core.errors import InputError, listing
from jaxfill.core.events import Event
from jaxfill.core.recording import Channel, Recording, batches
from jaxfill.io import guards, units
from jaxfill.io.xdf import chunks, description, timeline
from jaxfill.io.xdf.chunks import Spool, Stream
from jaxfill.io.xdf.timeline import Timeline

_RANKS = {"eeg": 4, "ieeg": 4, "ecg": 3, "ppg": 2, "abp": 2, "": 1}
_LARGEST_VOLTS = 0.05  # no EEG varies by as much


@dataclass(frozen=True)
class _XdfSource:
    spool: Spool
    line: Timeline
    gains: np.ndarray
    is_trigger: np.ndarray

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        values, picks, line = np.empty((len(picks), stop - start)), list(picks), self.line
        for low, high in batches(start, stop, self.spool.width):
            places = np.arange(low, high)
            runs = np.searchsorted(line.places, places, "right") - 1
            wanted = line.rows[runs] + places - line.places[runs]
            rows = np.minimum(wanted, line.rows[runs + 1] - 1)
            part = values[:, low - start : high - start]
            part[:] = self.spool.read(rows[0], rows[-1] + 1).T[picks][:, rows - rows[0]]
            # A trigger keeps its level through a loss, so that no event appears there.
            part[np.ix_(~self.is_trigger[picks], rows != wanted)] = np.nan
        return values * self.gains[picks, None]


def read(path: Path) -> Recording:
    guards.require_installed("pyxdf")
    streams, header, is_damaged = chunks.load(path, description.holds_markers)
    main = _main(streams)
    spool, nominal = main["spool"], description.rate(main)
    guards.check_size(spool.width, len(main["time_stamps"]), nominal)
    line = timeline.of(main["time_stamps"], nominal)
    stated = description.channels(main, spool.width, line.sfreq, line.length)
    gains, notes = _gains(stated, spool.read(0, min(line.rows[-1], 4096)))
    channels = [replace(c, unit="V") if gain else c for c, gain in zip(stated, gains, strict=True)]
    is_trigger = np.array([channel.kind == "stim" for channel in channels])
    markers = [stream for stream in streams if description.holds_markers(stream)]
    placed = [(line.place_of(time), text) for each in markers for time, text in _markers(each)]
    events = [Event(place / line.sfreq, 0.0, text) for place, text in placed if place is not None]
    if left := [s for s in streams if s is not main and not description.holds_markers(s)]:
        notes.append(f"The stream {_titles([main])} was read. Left out: {_titles(left)}.")
    if outside := len(placed) - len(events):
        notes.append(f"Markers outside the recorded signal are left out: {outside}.")
    if line.sfreq != nominal:
        notes.append(f"The stream states {nominal:g} Hz, but its times show {line.sfreq:g} Hz.")
    if is_damaged:
        notes.append(f"{path.name} is cut short or damaged in places. Its whole chunks were read.")
    return Recording(
        tuple(channels),
        _XdfSource(spool, line, np.array([gain or 1.0 for gain in gains]), is_trigger),
        tuple(sorted(events, key=lambda event: event.onset)),
        tuple(place / line.sfreq for place in line.breaks),
        start_time=_start_time(header),
        path=path,
        notes=tuple(notes),
        losses=tuple(notes[-1:]) if is_damaged else (),
    )


def _main(streams: list[Stream]) -> Stream:
    """Each stream has a clock of its own, so they do not make one recording."""
    signals = [s for s in streams if "spool" in s and description.rate(s) and len(s["time_stamps"])]
    if not signals:
        rest = f". It has {_titles(streams)}" if streams else ""
        raise InputError(f"none of its streams holds numbers at a regular rate{rest}")

    def rank(stream: Stream) -> tuple[int, int]:
        width = stream["spool"].width
        own = description.channels(stream, width, 1, 1)
        # A stream of impedances has the type and the labels of its signals.
        kinds = [
            channel.kind or channel.hint for channel in own if "ohm" not in channel.unit.lower()
        ]
        best = max((_RANKS.get(kind, 0) for kind in kinds), default=0)
        return best, width * len(stream["time_stamps"])

    return max(signals, key=rank)


def _gains(channels: list[Channel], first: np.ndarray) -> tuple[list[float | None], list[str]]:
    """Volts for each unit. The format asks for EEG in microvolts, and many headers rely on that."""
    gains = [units.volts_per(channel.unit) for channel in channels]
    bare = [
        pick
        for pick, channel in enumerate(channels)
        if not channel.unit and (channel.kind or channel.hint) in ("eeg", "ieeg", "eog", "emg")
    ]
    if not bare or first.dtype.kind != "f":
        return gains, []
    is_micro = np.nanmedian(np.nanstd(first[:, bare], axis=0)) > _LARGEST_VOLTS
    unit = "µV" if is_micro else "V"
    for pick in bare:
        gains[pick] = 1e-6 if is_micro else 1.0
    names = listing((channels[pick].name for pick in bare), 4)
    return gains, [f"No unit is stated for {names}. By their size, it is {unit}."]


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


def _titles(streams: list[Stream]) -> str:
    pairs = ([description.text(s, "info", key) for key in ("name", "type")] for s in streams)
    return listing(f"{name} ({kind or 'no type'})" for name, kind in pairs)


def _start_time(header: Stream) -> datetime | None:
    try:
        return datetime.fromisoformat(description.text(header, "info", "datetime"))
    except ValueError:
        return None
