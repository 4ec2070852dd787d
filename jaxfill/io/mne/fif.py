"""Read FIF."""

import contextlib
from functools import partial
from io import BufferedIOBase
from pathlib import Path

import mne

from jaxfill.core.errors import InputError
from jaxfill.core.recording import Recording, Repaired
from jaxfill.io import guards
from jaxfill.io.mne import evoked, files, tags, write

_BLOCK_START, _REFERENCE_ROLE, _REFERENCE_NAME = 104, 115, 118  # kinds of tags
_NEXT_FILE = 2  # a role
_RAW_BLOCKS, _EPOCHS_BLOCK, _EVOKED_BLOCK = {102, 112, 119}, 373, 104


def read(path: Path) -> Recording:
    blocks = {_number(file) for kind, _, file in tags.walk(path) if kind == _BLOCK_START}
    if not blocks & {*_RAW_BLOCKS, _EPOCHS_BLOCK}:
        if _EVOKED_BLOCK not in blocks:
            raise InputError("it holds no continuous recording, no epochs and no averages")
        with guards.library("MNE-Python"):
            averages = mne.read_evokeds(path, proj=False, allow_maxshield="yes", verbose="error")
        return evoked.recording_of(averages, partial(files.opened, path))
    with guards.library("MNE-Python"):
        if blocks & _RAW_BLOCKS:
            instance = mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error")
        else:
            instance = mne.read_epochs(path, proj=False, preload=False, verbose="error")
            guards.check_fits_memory((len(instance), len(instance.ch_names), len(instance.times)))
            with mne.use_log_level("error"):
                instance.load_data()
    return files.opened(path, instance)


def save(path: Path, repaired: Repaired) -> list[str]:
    return (evoked.write if evoked.holds(repaired.original) else write.write_fif)(path, repaired)


def later_pieces(path: Path) -> list[Path]:
    """The existing files in which a split recording goes on."""
    pieces = [path]
    with contextlib.suppress(InputError, OSError):  # a damaged piece leads no further
        while (name := _next_name(pieces[-1])) and (piece := guards.beside(path, name)).is_file():
            # A copy under another name still leads to the pieces of its original.
            if piece in pieces or not piece.name.startswith(_common_stem(path)):
                break
            pieces.append(piece)
    return pieces[1:]


def _common_stem(path: Path) -> str:
    before, split, _ = path.name.partition("_split-")
    return before + split if split else f"{path.stem}-"


def _next_name(path: Path) -> str | None:
    role = None
    for kind, size, file in tags.walk(path):
        if kind == _REFERENCE_ROLE:
            role = _number(file)
        elif kind == _REFERENCE_NAME and role == _NEXT_FILE:
            return file.read(min(size, 4096)).decode(errors="replace")
    return None


def _number(file: BufferedIOBase) -> int:
    return int.from_bytes(file.read(4))
