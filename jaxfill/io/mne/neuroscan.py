"""Open Neuroscan's `.cnt`, whose header does not say how wide its samples are."""

import inspect
import struct
from pathlib import Path

import mne
import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.io import guards

_HEADER_BYTES, _CHANNEL_BYTES = 900, 75
_SIZES = struct.Struct("<370xH492xi18xI")  # channels, samples, and the place of the events
_FRAMES = 20_000  # that decide the width


def read(path: Path) -> mne.io.BaseRaw:
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if len(header) < _HEADER_BYTES:
            raise InputError("it is shorter than a header")
        count, length, end = _SIZES.unpack_from(header)
        guards.check_size(count, 1, 1)
        start, size = file.seek(_HEADER_BYTES + _CHANNEL_BYTES * count), path.stat().st_size
        if size < 2e9 and not start < end < size:
            raise InputError(
                f"its header puts the events at byte {end}, and it has {size} bytes. It is cut "
                "short, or the recording was never closed"
            )
        # The place of the events overflows in a large file.
        room = ((end if size < 2e9 else size) - start) // count
        width = _width(file.read(min(room, 2 * _FRAMES) * count), count, room, length)
    # Earlier versions of MNE-Python always count the samples themselves.
    options = {"recompute_n_samples": True} if length * width > room else {}
    if "recompute_n_samples" not in inspect.signature(mne.io.read_raw_cnt).parameters:
        options = {}
    with guards.library("MNE-Python"):
        raw = mne.io.read_raw_cnt(path, data_format=f"int{8 * width}", **options)
        # Its positions only tell where each trace is drawn on the screen.
        return raw.set_montage(None)


def _width(content: bytes, count: int, room: int, length: int) -> int:
    """In bytes. `room` is what the file has for each channel, and `length` may be wrong."""
    if room in (2 * length, 4 * length) and length:
        return room // length
    frames = np.frombuffer(content, "<i2", len(content) // (2 * count) * count).reshape(-1, count)
    frames = frames.astype(float)
    # Read as 16 bits, a frame of 32 bits makes two, so frames are most alike at a lag of two.
    one, two = (np.abs(frames[lag:] - frames[:-lag]).mean() for lag in (1, 2))
    return 4 if two < 0.8 * one else 2
