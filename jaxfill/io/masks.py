"""Which samples of an output are estimates, and their error bars, as an `.npz` beside it."""

import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from jaxfill.core import spans
from jaxfill.core.errors import InputError
from jaxfill.core.recording import Repaired, batches
from jaxfill.io import guards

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


def write(path: Path, repaired: Repaired, extension: str = "") -> None:
    recording, channels = repaired.original, repaired.original.channels
    rows: dict[str, tuple[str, Callable[[int, int, int], np.ndarray]]] = {
        "filled": ("|b1", lambda pick, *ends: spans.to_mask(repaired.filled[pick], *ends)),
        "missing": ("|b1", lambda pick, *ends: spans.to_mask(repaired.left[pick], *ends)),
    }
    if repaired.std:
        rows["std"] = ("<f4", repaired.std)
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
