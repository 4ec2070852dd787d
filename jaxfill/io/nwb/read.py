"""Read the main ElectricalSeries of an NWB file. h5py also opens old schemas that pynwb refuses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxfill.core import labels, spans
from jaxfill.core.errors import InputError, listing
from jaxfill.core.events import Event
from jaxfill.core.recording import Channel, Recording, batches, marked_by
from jaxfill.io import guards, hdf5, units
from jaxfill.io.positions import as_position

MARKS = "jaxfill"  # a table under /intervals

_NAME_COLUMNS = ("label", "channel_name", "name", "id")
_MOST_ROWS = 10**6  # of a table


@dataclass(frozen=True)
class NwbSource:
    path: Path
    series: str
    gains: np.ndarray
    offset: float
    # For each stretch between pauses: its first sample, and that sample's time in the session.
    starts: np.ndarray
    onsets: np.ndarray
    sfreq: float
    stamps: guards.Stamps

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        self.stamps.check()
        values = np.empty((len(picks), stop - start))
        with guards.reading(self.path, "NWB"), h5py.File(self.path) as file:
            for low, high in batches(start, stop, len(self.gains)):
                stored = file[self.series]["data"][low:high].reshape(high - low, -1)
                values[:, low - start : high - start] = stored.T[list(picks)]
        return values * self.gains[list(picks), None] + self.offset

    def to_session(self, seconds: float) -> float:
        at = max(int(np.searchsorted(self.starts, seconds * self.sfreq + 0.5)) - 1, 0)
        return float(self.onsets[at] + seconds - self.starts[at] / self.sfreq)

    def from_session(self, seconds: float) -> float:
        at = max(int(np.searchsorted(self.onsets, seconds + 0.5 / self.sfreq)) - 1, 0)
        return float(self.starts[at] / self.sfreq + seconds - self.onsets[at])


def read(path: Path) -> Recording:
    with h5py.File(path) as file:
        hdf5.refuse_outside_links(file)
        series, *others = _electrical_series(file)
        data = series["data"]
        length, count = data.shape[0], data.shape[1] if data.ndim > 1 else 1
        guards.check_size(count, length, 1)
        if data.id.get_storage_size() * 10**4 < data.nbytes > 1 << 28:
            raise InputError(f"its {data.name} claims {data.nbytes:g} bytes, and holds almost none")
        sfreq, starts, onsets = _clock(series, length)
        guards.check_size(count, length, sfreq)
        gains = float(data.attrs.get("conversion", 1)) * np.ones(count)
        gains *= series["channel_conversion"][:count] if "channel_conversion" in series else 1
        volts = units.volts_per(hdf5.text(data.attrs.get("unit", "volts"))) or 1.0
        gains, offset = volts * gains, volts * float(data.attrs.get("offset", 0))
        if not (np.isfinite([*gains, offset]).all() and gains.all()):
            raise InputError(f"the conversion of {data.name} is zero or no number")
        source = NwbSource(
            path, series.name, gains, offset, starts, onsets, sfreq, guards.Stamps.of(path)
        )
        table = _electrodes(file, series, count)
        channels = _channels(table, sfreq, length, count)
        events = tuple(_events(file, source, channels))
        zero = file.get("timestamps_reference_time", file["session_start_time"])
        began = datetime.fromisoformat(hdf5.text(zero[()]))
        note = (
            f"{series.name} was read. {listing(other.name for other in others)} stay as they are."
        )
    is_bad = np.asarray(table.get("bad", False), bool) | ~np.asarray(table.get("good", True), bool)
    whole = {int(row): spans.as_spans([0, length]) for row in np.flatnonzero(is_bad)}
    return Recording(
        channels,
        source,
        events,
        tuple((starts[1:] / sfreq).tolist()),
        marked_by(events, channels) | whole,
        began + timedelta(seconds=float(onsets[0])),
        path=path,
        notes=(note,) if others else (),
    )


def _electrical_series(file: h5py.File) -> list[h5py.Group]:
    """What was acquired comes before what was processed, and then the largest."""
    found = []

    def visit(_: str, item: Any) -> None:
        is_series = hdf5.text(item.attrs.get("neurodata_type", "")) == "ElectricalSeries"
        if is_series and "data" in item and item["data"].ndim in (1, 2):
            found.append(item)

    file.visititems(visit)
    if not found:
        raise InputError("it holds no ElectricalSeries")
    return sorted(found, key=lambda s: (not s.name.startswith("/acquisition"), -s["data"].size))


def _clock(series: h5py.Group, length: int) -> tuple[float, np.ndarray, np.ndarray]:
    if "timestamps" not in series:
        start = series["starting_time"]
        return float(start.attrs["rate"]), np.zeros(1, int), np.array([float(start[()])])
    stamps = series["timestamps"]
    if len(stamps) != length or length < 2:
        raise InputError(f"{series.name} has {length} samples and {len(stamps)} timestamps")
    period, starts = np.median(np.diff(stamps[:100_000])), [0]
    for low, high in batches(1, length, 1):
        starts += (low + np.flatnonzero(np.diff(stamps[low - 1 : high]) > 1.9 * period)).tolist()
    if len(starts) > length / 4 or not period > 0:
        raise InputError(f"the timestamps of {series.name} follow no regular rate")
    onsets, ends = stamps[starts], stamps[[start - 1 for start in [*starts[1:], length]]]
    return float(f"{(length - len(starts)) / np.sum(ends - onsets):.9g}"), np.array(starts), onsets


def _electrodes(file: h5py.File, series: h5py.Group, count: int) -> dict[str, np.ndarray]:
    """The columns that we use, in the order of the channels. Empty if they do not match up."""
    if "electrodes" not in series or series["electrodes"].shape != (count,):
        return {}
    rows, table = series["electrodes"][()], file[series["electrodes"].attrs["table"]]
    wanted = [name for name in (*_NAME_COLUMNS, *"xyz", "good", "bad") if name in table]
    return {name: table[name][:_MOST_ROWS][rows] for name in wanted}


def _channels(
    table: dict[str, np.ndarray], sfreq: float, length: int, count: int
) -> tuple[Channel, ...]:
    column = next((table[name] for name in _NAME_COLUMNS if name in table), range(count))
    names = [hdf5.text(name) for name in column]
    places = np.array([table.get(axis, np.full(count, np.nan)) for axis in "xyz"], float).T
    kinds = labels.kinds_of(names)
    # A few contacts may be named like scalp electrodes by chance.
    neural = "eeg" if kinds.count("eeg") > kinds.count(None) else "ieeg"
    return tuple(
        Channel(name, "", sfreq, length, "V", as_position(place), hint=neural)
        for name, place in zip(names, places, strict=True)
    )


def _events(file: h5py.File, source: NwbSource, channels: Sequence[Channel]) -> Iterator[Event]:
    known = {channel.name for channel in channels}
    for title, table in file.get("intervals", {}).items():
        starts, stops = (table[name][:_MOST_ROWS] for name in ("start_time", "stop_time"))
        is_ours = title.startswith(MARKS)
        texts = table["label"].asstr()[: len(starts)] if is_ours else [title] * len(starts)
        names = table["channel"].asstr()[: len(starts)] if is_ours else [""] * len(starts)
        for start, stop, text, name in zip(starts, stops, texts, names, strict=True):
            if np.isfinite(stop - start):
                yield Event(
                    source.from_session(start),
                    float(stop - start),
                    text,
                    (name,) if name in known else (),
                )
