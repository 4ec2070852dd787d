"""Load an XDF file with pyxdf, with its samples in temporary files rather than in memory."""

import contextlib
import gzip
import logging
import mmap
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.io import guards
from jaxfill.io.spool import Spool

Stream = dict[str, Any]

_MAGIC = b"XDF:"
_BOUNDARY = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")
_SAMPLES, _CLOCK_OFFSET = 3, 4  # tags
_MOST_PACKING, _SMALL = 100, 32 << 20  # signals pack a few times over; bytes that do no harm


def load(path: Path, is_small: Callable[[Stream], bool]) -> tuple[list[Stream], Stream, bool]:
    """The streams, the file's header, and whether parts of the file had to be skipped.

    Timestamps are on the recorder's clock, and not smoothed, which would hide the losses. A stream
    of numbers has a `spool` in place of its samples, unless `is_small` holds for its header.
    """
    import pyxdf

    failures: list[OSError] = []

    def on_chunk(values: Any, stamps: np.ndarray, stream: Stream, _: int) -> tuple[Any, ...]:
        if not isinstance(values, np.ndarray) or is_small(stream):
            return values, stamps, stream
        try:
            if "spool" not in stream:
                stream["spool"] = Spool(values.dtype, values.shape[1])
            stream["spool"].append(values)
        except OSError as error:  # which pyxdf would take for damage
            failures.append(error)
        return np.empty((len(values), 0)), stamps, stream

    with _sound(path) as (file, is_damaged), _errors() as errors, guards.library("pyxdf"):
        streams, header = pyxdf.load_xdf(file, on_chunk=on_chunk, dejitter_timestamps=False)
    if failures:
        raise failures[0]
    return streams, header or {}, is_damaged or bool(errors)


@contextlib.contextmanager
def _sound(path: Path) -> Iterator[tuple[IO[bytes], bool]]:
    """The file, or a copy of its whole chunks. pyxdf fails on some ends that a crash leaves."""
    with contextlib.ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        is_cut = False
        if path.suffix.lower() == ".xdf":
            _check_start(file)
        else:
            file, is_cut = _unpacked(gzip.GzipFile(fileobj=file), path.stat().st_size, stack)
        content = stack.enter_context(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
        is_whole = len(_MAGIC) + sum(map(len, _chunks(content))) == len(content)
        if not is_whole:
            file = stack.enter_context(tempfile.TemporaryFile())
            file.write(_MAGIC)
            file.writelines(content[each.start : each.stop] for each in _chunks(content))
        file.seek(0)
        yield file, is_cut or not is_whole


def _check_start(file: IO[bytes] | gzip.GzipFile) -> None:
    if file.read(len(_MAGIC)) != _MAGIC:
        raise InputError("it does not begin as an XDF file does")


def _unpacked(
    packed: gzip.GzipFile, size: int, stack: contextlib.ExitStack
) -> tuple[IO[bytes], bool]:
    """A temporary copy, and whether the file is cut short. It is judged before any is written."""
    most, is_cut = max(_MOST_PACKING * size, _SMALL), True
    with guards.library("gzip"):
        _check_start(packed)
        with contextlib.suppress(EOFError):
            if packed.seek(most) == most:
                raise InputError(
                    f"it unpacks to over {_MOST_PACKING} times its size, which no signal does. If "
                    "it is a recording, unpack it with gzip first"
                )
            is_cut = False
        packed.rewind()
    file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    with contextlib.suppress(EOFError):
        file.writelines(iter(packed.read1, b""))
    file.flush()
    return file, is_cut


def _chunks(content: mmap.mmap) -> Iterator[range]:
    """The bytes of each plausible chunk. After damage, the next boundary chunk is a new start."""
    start = len(_MAGIC)
    while start < len(content):
        size, body = _number(content, start)
        tag = int.from_bytes(content[body : body + 2], "little")
        is_sound = size >= 2 and body + size <= len(content)
        if is_sound and tag == _SAMPLES:
            is_sound = 0 <= _number(content, body + 6)[0] < size
        if is_sound and (tag != _CLOCK_OFFSET or size == 22):
            yield range(start, start := body + size)
        elif (found := content.find(_BOUNDARY, start)) >= 0:
            start = found + len(_BOUNDARY)
        else:
            return


def _number(content: mmap.mmap, start: int) -> tuple[int, int]:
    """One whose first byte gives its width, or -1; and the place after it."""
    width = int.from_bytes(content[start : start + 1])
    stop = start + 1 + width
    return int.from_bytes(content[start + 1 : stop], "little") if width in (1, 4, 8) else -1, stop


@contextlib.contextmanager
def _errors() -> Iterator[list[logging.LogRecord]]:
    """pyxdf logs the damage that it skips. The user gets a note of ours."""
    logger, found = logging.getLogger("pyxdf.pyxdf"), []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            found.append(record)
        return False

    logger.addFilter(keep)
    try:
        yield found
    finally:
        logger.removeFilter(keep)
