"""Which samples of an output are estimates, and their error bars, as an `.npz` beside it."""

import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from jaxfill.core import labels, spans
from jaxfill.core.errors import InputError
from jaxfill.core.recording import Recording, Repaired, batches
from jaxfill.io import guards
from jaxfill.io.numpy.npy import header

FORMAT_VERSION = 1
ENDING = "_masks.npz"


def owner(path: Path) -> str | None:
    """The extension of the output that these masks belong to.

    It is "" for those of the first release, which name none, and None for any other file.
    """
    try:
        with guards.library("NumPy"), path.open("rb") as file, np.load(file) as stored:
            if not {"format_version", "ch_names"} <= set(stored):
                return None
            return str(stored.get("extension", ""))
    except (InputError, MemoryError, OSError):
        return None


def applied(recording: Recording, path: Path) -> Recording:
    """With the fills that these masks show."""
    with guards.reading(path, "masks"), guards.library("NumPy"), np.load(path) as stored:
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError("a later jaxfill wrote it. Upgrade jaxfill")
        names = stored["ch_names"].tolist()
        keys = ["filled"] if "filled" in stored else [f"filled_{i}" for i in range(len(names))]
        found = [row for key in keys for row in _runs(stored.zip, key)]
    # An array has no names, and a table may have respelt them.
    own = recording.ch_names
    picks = labels.indices_of(names, own)
    if None in picks and len(names) == len(own):
        picks = list(range(len(own)))
    filled = [(pick, *row) for pick, row in zip(picks, found, strict=False) if len(row[1])]
    if not filled:
        return recording
    fills = {
        pick: rows
        for pick, length, rows in filled
        if pick is not None and length == recording.channels[pick].n_samples
    }
    note = f"{path.name} says which samples an earlier repair has filled."
    if len(fills) < len(filled):
        fills, note = {}, f"{path.name} does not fit the recording, whose fills count as observed."
    return replace(
        recording,
        fills=fills,
        notes=(*recording.notes, note),
        companions=(*recording.companions, path),
    )


def _runs(archive: zipfile.ZipFile, key: str) -> list[tuple[int, spans.Spans]]:
    """For each channel of a mask, its length and its runs of True."""
    with archive.open(f"{key}.npy") as file:
        shape, is_fortran, dtype = header(file)
        epochs, count, length = (1, 1, *shape)[-3:]
        guards.check_size(count, epochs * length, 1)
        held = archive.getinfo(f"{key}.npy").file_size
        if is_fortran or dtype.kind != "b" or held < epochs * count * length:
            raise InputError(f"its array {key} is not as jaxfill writes it")
        runs: list[list[spans.Spans]] = [[] for _ in range(count)]
        for start in range(0, epochs * length, length):
            for own in runs:
                for low, high in batches(start, start + length, 1):
                    own.append(low + spans.find(np.frombuffer(file.read(high - low), bool)))
    return [(epochs * length, spans.union(*own)) for own in runs]


def write(path: Path, repaired: Repaired, extension: str = "") -> None:
    recording, channels = repaired.original, repaired.original.channels
    rows: dict[str, tuple[str, Callable[[int, int, int], np.ndarray]]] = {
        "filled": ("|b1", lambda pick, *ends: spans.to_mask(repaired.estimated[pick], *ends)),
        "missing": ("|b1", lambda pick, *ends: spans.to_mask(repaired.left[pick], *ends)),
    }
    if own_std := repaired.std:

        def std(pick: int, start: int, stop: int) -> np.ndarray:
            """That of an earlier repair is not known."""
            earlier = spans.difference(repaired.estimated[pick], repaired.filled[pick])
            return np.where(spans.to_mask(earlier, start, stop), np.nan, own_std(pick, start, stop))

        rows["std"] = ("<f4", std)
    everything = list(range(len(channels)))
    layouts = {f"_{pick}": ([pick], (channels[pick].n_samples,)) for pick in everything}
    is_one_array = len({channel.sfreq for channel in channels}) == 1
    plain = {
        "format_version": FORMAT_VERSION,
        "extension": extension,
        "ch_names": recording.ch_names,
        "sfreq": [channel.sfreq for channel in channels],
    }
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for key, value in plain.items():
            with archive.open(f"{key}.npy", "w") as file:
                npy.write_array(file, np.array(value))
        for ending, (picks, shape) in (
            {"": (everything, recording.shape)} if is_one_array else layouts
        ).items():
            # Epochs are stored first, and each has every channel.
            length = shape[-1]
            starts = range(0, channels[picks[0]].n_samples, length)
            for key, (dtype, read) in rows.items():
                with archive.open(f"{key}{ending}.npy", "w", force_zip64=True) as file:
                    npy.write_array_header_1_0(
                        file, {"descr": dtype, "fortran_order": False, "shape": shape}
                    )
                    for start in starts:
                        for pick in picks:
                            for ends in batches(start, start + length, 1):
                                file.write(read(pick, *ends).astype(dtype).tobytes())
