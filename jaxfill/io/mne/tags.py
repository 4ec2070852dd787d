"""Walk through the tags of a FIF file, which may be packed or damaged."""

import contextlib
import gzip
import struct
import zlib
from collections.abc import Iterator
from io import BufferedIOBase
from pathlib import Path

from jaxfill.core.errors import InputError

_FILE_ID, _DATA_BUFFER = 100, 300  # kinds of tags
_MOST_BLANK = 64  # tags of nothing but zeros; some writers end a file with one


def walk(path: Path) -> Iterator[tuple[int, int, BufferedIOBase]]:
    """The kind and size of each, and the file at its content."""
    place, visited, blank = 0, set(), []
    with (
        _gzip_errors(),
        gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file,
    ):
        while place >= 0:
            # Each tag says where the next is. MNE-Python would follow a circle without end.
            if place in visited:
                raise InputError(f"it is damaged: its tags lead back to byte {place}")
            visited.add(place)
            file.seek(place)
            header = file.read(16)
            file.peek(4)
            if not place and header[:4] != _FILE_ID.to_bytes(4):
                raise InputError("it does not begin as a FIF file does")
            if len(header) < 16:
                return
            blank += [place] * (not any(header))
            if len(blank) > _MOST_BLANK:
                raise InputError(
                    f"it holds zeros from byte {blank[0]} on, as a copy that was cut short does. "
                    "Copy it again"
                )
            kind, size, onward = struct.unpack(">i4xii", header)
            if size < 0:
                raise InputError(f"it is damaged: the tag at byte {place} has a negative size")
            yield kind, size, file
            place = onward or place + 16 + size


def unpack_samples(packed: Path, target: Path) -> None:
    """Writes the samples at the places that they have in the unpacked file, and nothing else."""
    with _gzip_errors(), target.open("wb") as out:
        for kind, size, file in walk(packed):
            if kind == _DATA_BUFFER:
                out.seek(file.tell())
                out.write(file.read(size))


@contextlib.contextmanager
def _gzip_errors() -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"gzip reports: {error}") from error
