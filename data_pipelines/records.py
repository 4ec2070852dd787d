"""ArrayRecord files, with few of them open at a time. A bucket's are read from local copies."""

import bisect
import contextlib
import functools
import itertools
import operator
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from array_record.python.array_record_module import ArrayRecordReader, ArrayRecordWriter

from jaxfill.core.errors import InputError
from jaxfill.data_pipelines import copies
from jaxfill.io import buckets
from jaxfill.io.buckets import Place, Version

_MOST_OPEN = 32  # files in a process, whatever the number of data sets


class Part(NamedTuple):
    """What a split takes of a shard."""

    path: str
    rows: range
    total: int  # records in the shard
    version: Version | None  # of a shard in a bucket


class Records(Sequence[bytes]):
    """Threads may share it, and it can be pickled."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts = list(parts)
        self.edges = [0, *itertools.accumulate(len(part.rows) for part in parts)]
        self._token = uuid.uuid4().hex  # a later data set may lie at the same path

    def __len__(self) -> int:
        return self.edges[-1]

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return self.__getitems__(range(len(self))[index])
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[bytes]:
        """Goes to each shard once."""
        wanted = [range(len(self))[operator.index(index)] for index in indices]
        in_order = sorted(set(wanted))
        found = dict(zip(in_order, self.each(in_order), strict=True))
        return [found[index] for index in wanted]

    def each(self, indices: Iterable[int]) -> Iterator[bytes]:
        """A shard stays open for as long as the indices stay within it."""
        for after, run in itertools.groupby(indices, functools.partial(bisect.bisect, self.edges)):
            part, first = self._parts[after - 1], self.edges[after - 1]
            with _explained(part.path, part.version):
                reader = _kept_open(part.path, part.version, self._token)
                if reader.num_records() != part.total:
                    raise RuntimeError(f"it has {reader.num_records()} records, not {part.total}")
                for index in run:
                    yield reader.read([part.rows[index - first]])[0]


def read(path: str, rows: range, at_once: int) -> Iterator[bytes]:
    """For files that are read once, in pieces. A bucket's is copied until its last row is read."""
    version = buckets.version_of(path) if buckets.is_remote(path) else None
    with _explained(path, version):
        reader = _open(path, version)
        for first in range(0, len(rows), at_once):
            yield from reader.read(list(rows[first : first + at_once]))
        if version and reader.num_records() - 1 in rows:
            copies.discard(path, version)


class Writer:
    """Writes files of a folder. None is there before `keep`, and then each is whole."""

    def __init__(self, folder: Place, scratch: Path, options: str) -> None:
        self._folder, self._scratch, self._options = folder, scratch, options
        self._writers: dict[str, ArrayRecordWriter] = {}

    def write(self, name: str, record: bytes) -> None:
        if name not in self._writers:
            self._writers[name] = ArrayRecordWriter(str(self._scratch / name), self._options)
        with _as_os_error():
            self._writers[name].write(record)

    def keep(self) -> None:
        for name in list(self._writers):
            with _as_os_error():
                self._writers.pop(name).close()
            if isinstance(self._folder, Path):
                (self._scratch / name).replace(self._folder / name)
            else:
                buckets.copy_file(self._scratch / name, self._folder / name)

    def abandon(self) -> None:
        for writer in self._writers.values():
            with contextlib.suppress(RuntimeError):
                writer.close()


@contextlib.contextmanager
def writing(folder: Place, work: Place, compressed: bool) -> Iterator[Writer]:
    """`work` takes the unfinished files of a local folder, and is on the same disk."""
    # A runner may try one job twice at once, so each attempt has files of its own.
    beside = work if isinstance(work, Path) else None
    with tempfile.TemporaryDirectory(prefix="jaxfill-", dir=beside) as scratch:
        options = "group_size:1" if compressed else "group_size:1,uncompressed"
        writer = Writer(folder, Path(scratch), options)
        try:
            yield writer
        finally:
            writer.abandon()


def _open(path: str, version: Version | None = None) -> ArrayRecordReader:
    if version:
        return copies.opened(path, version, _open, _kept_open.cache_clear)
    reader = ArrayRecordReader(path, "readahead_buffer_size:0", file_reader_buffer_size=1 << 15)
    if not reader.ok():
        reader.close()  # raises the cause
    return reader


@functools.lru_cache(_MOST_OPEN)
def _kept_open(path: str, version: Version | None, token: str) -> ArrayRecordReader:
    """A reader that drops out closes its file once the last thread has let go of it."""
    return _open(path, version)


@contextlib.contextmanager
def _explained(path: str, version: Version | None) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if version:  # the damage may be the copy's alone
            copies.discard(path, version)
            _kept_open.cache_clear()
        raise InputError(
            f"Cannot read {path}: {error}. Restore it, or prepare the data set again."
        ) from error


@contextlib.contextmanager
def _as_os_error() -> Iterator[None]:
    """ArrayRecord reports a full disk as a `RuntimeError`."""
    try:
        yield
    except RuntimeError as error:
        raise OSError(str(error)) from error
