"""Read FIF, and whatever else MNE-Python reads."""

import gzip
import struct
from dataclasses import replace
from pathlib import Path

import mne

from jaxfill.core.errors import InputError
from jaxfill.core.recording import Recording
from jaxfill.io import guards
from jaxfill.io.mne import objects


def read_raw(path: Path) -> Recording:
    return opened(path, mne.io.read_raw(path, verbose="error"))


def read_fif(path: Path) -> Recording:
    _refuse_a_circle_of_tags(path)
    try:
        instance = mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error")
    except ValueError as error:
        if "No raw data" not in str(error):
            raise
        instance = mne.read_epochs(path, proj=False, preload=False, verbose="error")
        guards.check_fits_memory((len(instance), len(instance.ch_names), len(instance.times)))
    return opened(path, instance)


def _refuse_a_circle_of_tags(path: Path) -> None:
    """Each tag says where the next is. MNE-Python would follow a circle until memory runs out."""
    place, visited = 0, set()
    with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
        while place >= 0:
            if place in visited:
                raise InputError(f"it is damaged: its tags lead back to byte {place}")
            visited.add(place)
            file.seek(place)
            if len(header := file.read(16)) < 16:
                return
            size, onward = struct.unpack(">8xii", header)
            place = onward or place + 16 + size


def opened(path: Path, instance: objects.Instance) -> Recording:
    files = [Path(file) for file in getattr(instance, "filenames", ()) if file]
    for file in files:
        if not file.parent.resolve().is_relative_to(path.parent):
            raise InputError(f"it names {file}, which is not in its own folder")
    guards.check_size(
        len(instance.ch_names), getattr(instance, "n_times", 1), instance.info["sfreq"]
    )
    recording = objects.from_mne(instance, guards.Stamps.of(path, *files))
    # Fails now, not in the middle of a repair, if the file is cut short.
    length = recording.channels[0].n_samples
    recording.source.read([0], length - 1, length)
    return replace(recording, path=path, companions=tuple(files))
