"""A recording from an array."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.core.recording import Channel, Recording, flatten_epochs
from jaxfill.io import guards


@dataclass(frozen=True)
class ArraySource:
    samples: np.ndarray  # (channel, time)

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        return self.samples[list(picks), start:stop].astype(np.float64, copy=False)


def from_array(data: Any, sfreq: float | None, ch_names: Sequence[str] | None) -> Recording:
    """Copies (time,), (channel, time) or (epoch, channel, time)."""
    array = _as_numbers(data)
    if sfreq is None:
        raise InputError("An array has no sampling rate. Pass it in Hz, as in sfreq=250.")
    _check_orientation(array, ch_names)
    count = array.shape[-2] if array.ndim > 1 else 1
    guards.check_in_memory("array", count, array.size // count, sfreq)
    array = array.astype(array.dtype if array.dtype.kind == "f" else np.float64)
    if np.ma.isMaskedArray(data):
        array[np.ma.getmaskarray(data)] = np.nan
    samples = flatten_epochs(array)
    names = [str(index) for index in range(len(samples))] if ch_names is None else ch_names
    if len(names) != len(samples):
        raise InputError(
            f"There are {len(samples)} channels but {len(names)} ch_names. Name each one."
        )
    channels = [Channel(name, "", sfreq, samples.shape[1], hint="eeg") for name in names]
    return Recording(
        tuple(channels),
        ArraySource(samples),
        breaks=epoch_breaks(array.shape, sfreq),
        layout=array.shape,
        dtype=array.dtype,
    )


def epoch_breaks(shape: tuple[int, ...], sfreq: float) -> tuple[float, ...]:
    return (
        tuple(epoch * shape[2] / sfreq for epoch in range(1, shape[0])) if len(shape) == 3 else ()
    )


def _as_numbers(data: Any) -> np.ndarray:
    if hasattr(data, "columns"):
        raise InputError("Of all tables, only a pandas DataFrame is taken. Convert it to one.")
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise InputError("The channels differ in length. Pad the shorter ones with NaN.") from error
    if array.dtype.kind not in "fiu":
        raise InputError(
            f"Cannot repair a {type(data).__name__} of {array.dtype} values. Pass a path, an MNE "
            "Raw, Epochs or Evoked, a DataFrame, or an array of real numbers."
        )
    if not 1 <= array.ndim <= 3 or not array.size:
        raise InputError(
            f"The array has shape {array.shape}. Pass samples as (channel, time), (time,) or "
            "(epoch, channel, time)."
        )
    return array


def _check_orientation(array: np.ndarray, ch_names: Sequence[str] | None) -> None:
    if array.ndim < 2:
        return
    channels, times = array.shape[-2:]
    if ch_names is None:
        transposed = channels > 2 * times or channels > max(times, 300)
    else:
        transposed = len(ch_names) == times != channels
    if transposed:
        raise InputError(
            f"The array looks transposed: its shape {array.shape} means {channels} channels of "
            f"{times} samples. Put time last, as in data.T. If it is right, pass "
            f"{channels} ch_names."
        )
