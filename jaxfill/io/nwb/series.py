"""The time series of an NWB file: which there are, how they are scaled, and their clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.core.recording import batches
from jaxfill.io import guards, hdf5, units
from jaxfill.io.pauses import Clock


@dataclass(frozen=True)
class Series:
    name: str
    length: int
    unit: str
    gains: np.ndarray  # for each column
    offset: float
    is_electrical: bool


@dataclass(frozen=True)
class NwbSource:
    path: Path
    series: tuple[Series, ...]
    columns: tuple[tuple[int, int], ...]  # each channel's series, and its column there
    clock: Clock
    stamps: guards.Stamps

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        self.stamps.check()
        values = np.empty((len(picks), stop - start))
        owners, columns = np.array([self.columns[pick] for pick in picks], int).reshape(-1, 2).T
        with guards.reading(self.path, "NWB"), opened(self.path) as file:
            for owner in np.unique(owners):
                series, rows = self.series[owner], owners == owner
                for low, high in batches(start, stop, len(series.gains)):
                    with guards.library("HDF5"):
                        stored = file[series.name]["data"][low:high].reshape(high - low, -1)
                    values[rows, low - start : high - start] = stored.T[columns[rows]]
                values[rows] = values[rows] * series.gains[columns[rows], None] + series.offset
        return values


def opened(path: Path) -> h5py.File:
    with guards.library("HDF5"):
        return h5py.File(path)


def candidates(file: h5py.File) -> list[str]:
    """Every ElectricalSeries, or else every other series of numbers.

    What was acquired comes before what was processed, and then the largest.
    """
    found: list[tuple[bool, bool, int, str]] = []

    def visit(name: str, item: Any) -> None:
        is_series = isinstance(item, h5py.Group) and {"starting_time", "timestamps"} & set(item)
        data = item.get("data") if is_series else None
        if isinstance(data, h5py.Dataset) and data.ndim in (1, 2) and data.dtype.kind in "fiu":
            is_snippets = hdf5.text(item.attrs.get("neurodata_type")) == "SpikeEventSeries"
            is_other = "electrodes" not in item or is_snippets
            found.append((is_other, not name.startswith("acquisition"), -data.size, f"/{name}"))

    with guards.library("HDF5"):
        file.visititems(visit)
    if not found:
        raise InputError("it holds no ElectricalSeries, and no other TimeSeries of numbers")
    found.sort()
    return [name for is_other, *_, name in found if is_other == found[0][0]]


def describe(file: h5py.File, name: str) -> Series:
    with guards.library("HDF5"):
        group = file[name]
        data, is_electrical = group["data"], "electrodes" in group
        (length, count), attributes = (*data.shape, 1)[:2], dict(data.attrs)
        claimed, held = data.nbytes, data.id.get_storage_size()
    guards.check_size(count, length, 1)
    if held * 10**4 < claimed > 1 << 28:
        raise InputError(f"its {name} claims {claimed:g} bytes, and holds almost none")
    unit = hdf5.text(attributes.get("unit", ""))
    volts = units.volts_per(unit) or (1.0 if is_electrical else None)
    own = column(group, "channel_conversion")
    gains = np.ones(count) if own is None else numbers(own, "channel_conversion")[:count]
    gains = gains * (volts or 1.0) * _number(attributes.get("conversion", 1), "conversion")
    offset = (volts or 1.0) * _number(attributes.get("offset", 0), "offset")
    if len(gains) != count or not (np.isfinite(gains).all() and gains.all()):
        raise InputError(f"the conversion of {name} is zero, or lacks for a channel")
    unit = "V" if volts else "" if unit.lower() in ("unknown", "n/a", "n.a.") else unit
    return Series(name, length, unit, gains, offset, is_electrical)


def clock_of(file: h5py.File, series: Series) -> tuple[float, Clock]:
    """With the rate."""
    length = series.length
    with guards.library("HDF5"):
        group = file[series.name]
        stamps = group.get("timestamps")
        if stamps is None:
            rate, start = group["starting_time"].attrs["rate"], group["starting_time"][()]
        else:
            shape, kind = stamps.shape, stamps.dtype.kind
    if stamps is None:
        onsets = np.array([_number(start, "starting_time")])
        return _number(rate, "rate"), Clock(np.zeros(1), onsets)
    if shape != (length,) or length < 2 or kind not in "fiu":
        raise InputError(f"{series.name} has {length} samples, and timestamps of shape {shape}")

    def times(where: Any) -> np.ndarray:
        with guards.library("HDF5"):
            return np.asarray(stamps[where], float)

    period, starts = np.median(np.diff(times(slice(100_000)))), [0]
    for low, high in batches(1, length, 1):
        steps = np.diff(times(slice(low - 1, high)))
        starts += (low + np.flatnonzero(steps > 1.9 * period)).tolist()
    if len(starts) > max(length / 4, 1) or not period > 0:
        raise InputError(f"the timestamps of {series.name} follow no regular rate")
    onsets, ends = times(starts), times([start - 1 for start in [*starts[1:], length]])
    sfreq = float(f"{(length - len(starts)) / np.sum(ends - onsets):.9g}")
    return sfreq, Clock(np.array(starts) / sfreq, onsets, 0.5 / sfreq)


def column(table: h5py.Group, name: str, most: int = 10**6) -> np.ndarray | None:
    """None if it is absent, or has not one value in each row."""
    with guards.library("HDF5"):
        item = table.get(name) if f"{name}_index" not in table else None
        return item[:most] if isinstance(item, h5py.Dataset) and item.ndim == 1 else None


def numbers(values: Any, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype.kind not in "fiub":
        raise InputError(f"its {name} is not a number")
    return array.astype(float)


def _number(value: Any, name: str) -> float:
    array = numbers(value, name)
    if array.size != 1 or not np.isfinite(array).all():
        raise InputError(f"its {name} is not a number")
    return float(array.item())
