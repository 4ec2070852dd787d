"""Read FIF."""

import contextlib
import gzip
import struct
import zlib
from collections.abc import Iterator
from io import BufferedIOBase
from pathlib import Path

import mne

from jaxfill.core.errors import InputError
from jaxfill.core.recording import Recording
from jaxfill.io import guards
from jaxfill.io.mne import files

_FILE_ID, _BLOCK_START, _REFERENCE_ROLE, _REFERENCE_NAME = 100, 104, 115, 118  # kinds of tags
_NEXT_FILE = 2  # a role
_RAW_BLOCKS, _EPOCHS_BLOCK, _EVOKED_BLOCK = {102, 112, 119}, 373, 104


def read(path: Path) -> Recording:
    blocks = {_number(file) for kind, _, file in _tags(path) if kind == _BLOCK_START}
    if not blocks & {*_RAW_BLOCKS, _EPOCHS_BLOCK}:
        raise InputError(
            "it holds averages. Repair the recording or the epochs that they came from"
            if _EVOKED_BLOCK in blocks
            else "it holds neither a continuous recording nor epochs"
        )
    with guards.library("MNE-Python"):
        if blocks & _RAW_BLOCKS:
            instance = mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error")
        else:
            instance = mne.read_epochs(path, proj=False, preload=False, verbose="error")
            guards.check_fits_memory((len(instance), len(instance.ch_names), len(instance.times)))
            with mne.use_log_level("error"):
                instance.load_data()
    return files.opened(path, instance)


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
    for kind, size, file in _tags(path):
        if kind == _REFERENCE_ROLE:
            role = _number(file)
        elif kind == _REFERENCE_NAME and role == _NEXT_FILE:
            return file.read(min(size, 4096)).decode(errors="replace")
    return None


def _tags(path: Path) -> Iterator[tuple[int, int, BufferedIOBase]]:
    """The kind and size of each, and the file at its content."""
    place, visited = 0, set()
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        while place >= 0:
            # Each tag says where the next is. MNE-Python would follow a circle without end.
            if place in visited:
                raise InputError(f"it is damaged: its tags lead back to byte {place}")
            visited.add(place)
            try:
                file.seek(place)
                header = file.read(16)
                file.peek(4)
            except (EOFError, zlib.error, gzip.BadGzipFile) as error:
                raise InputError(f"gzip reports: {error}") from error
            if not place and header[:4] != _FILE_ID.to_bytes(4):
                raise InputError("it does not begin as a FIF file does")
            if len(header) < 16:
                return
            kind, size, onward = struct.unpack(">i4xii", header)
            if size < 0:
                raise InputError(f"it is damaged: the tag at byte {place} has a negative size")
            yield kind, size, file
            place = onward or place + 16 + size


def _number(file: BufferedIOBase) -> int:
    return int.from_bytes(file.read(4))
