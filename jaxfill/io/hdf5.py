"""What NWB and MAT files share as HDF5."""

import contextlib
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py

from jaxfill.core.errors import InputError


def refuse_outside_links(file: h5py.File) -> None:
    """HDF5 can keep a data set in any other file. A write would follow it there."""
    # An error inside h5py's walk over the links would come out as a SystemError.
    links: list[tuple[str, Any]] = []
    file.visititems_links(lambda name, link: links.append((name, link)))
    for name, link in links:
        item = file[name] if isinstance(link, h5py.HardLink) else None
        is_outside = isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
        if is_outside or isinstance(link, h5py.ExternalLink):
            raise InputError(f"its {name} lies in another file. Export it with all data inside")


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@contextlib.contextmanager
def writing(path: Path, mode: str) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """Opens as `h5py.File` does, but a full disk ends in a plain `OSError`.

    The second value raises that error as soon as there is one. Call it after each large write.
    """
    with _Cushioned(path, "w+" if mode == "w" else "r+") as stream:
        with h5py.File(stream, mode) as file:
            yield file, stream.check
        stream.check()


class _Cushioned(io.FileIO):
    """Keeps in memory what the disk refuses.

    After a failed write HDF5 cannot close its file, and may crash the process when it tries.
    """

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self._error: OSError | None = None
        self._refused: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self._error:
            raise self._error

    def write(self, data: Any) -> int:
        start, content, done = self.tell(), memoryview(data).cast("B"), 0
        try:
            while done < len(content) and not self._error:
                done += super().write(content[done:])
        except OSError as error:
            self._error = error.with_traceback(None)
        if self._error:
            self._refused.append((start, bytes(content)))
            self.seek(start + len(content))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        start, content = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(content) or 0
        content[count:] = bytes(len(content) - count)
        for place, kept in self._refused:
            low, high = max(place, start), min(place + len(kept), start + len(content))
            if low < high:
                content[low - start : high - start] = kept[low - place : high - place]
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self._error = self._error or error.with_traceback(None)
        return size or 0
