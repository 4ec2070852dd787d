"""Copies of a bucket's files on the local disk, which a user's processes on one host share.

A copy is named after the file's address and version, and gets that name only when it is whole. The
process that writes one holds a lock on it, so what a killed process has left can be told apart.
"""

import contextlib
import hashlib
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, TypeVar

import filelock

from jaxfill.core import paths, settings
from jaxfill.core.errors import InputError
from jaxfill.io import buckets
from jaxfill.io.buckets import Version

FOLDER, DISK_MB = "JAXFILL_SHARD_DIR", "JAXFILL_SHARD_MB"

_NAME = re.compile(r"[0-9a-f]{32}\.(shard|part)")  # nothing else in the folder is ever deleted
_POLL_SECONDS = 0.05

Opened = TypeVar("Opened")


def opened(
    address: str, version: Version, opener: Callable[[str], Opened], release: Callable[[], None]
) -> Opened:
    """Opens the copy, which it makes or waits for. An open copy stays readable if it is deleted.

    `release` closes the caller's idle copies, which would otherwise keep their room on the disk.
    """
    with _explained(address):
        whole = _path(address, version)
        while True:
            with _folder_lock(whole.parent):
                if whole.exists() and whole.stat().st_size == version.size:
                    whole.touch()
                    return opener(str(whole))
                release()
                if part := _claim(whole, version.size):
                    break
            time.sleep(_POLL_SECONDS)
        with part:
            try:
                _fetch(address, version, part)
            except BaseException:
                with _folder_lock(whole.parent):
                    Path(part.name).unlink()
                raise
            with _folder_lock(whole.parent):
                return opener(str(Path(part.name).replace(whole)))


def discard(address: str, version: Version) -> None:
    with _explained(address):
        whole = _path(address, version)
        with _folder_lock(whole.parent):
            whole.unlink(missing_ok=True)


def _path(address: str, version: Version) -> Path:
    key = hashlib.sha256(repr((address, *version)).encode()).hexdigest()[:32]
    return _folder() / f"{key}.shard"


def _folder() -> Path:
    if named := os.environ.get(FOLDER):
        above = paths.local(named)
    else:
        # A home folder is often on the network, and /tmp in memory.
        is_on_disk = not os.environ.get("TMPDIR") and os.access("/var/tmp", os.W_OK)
        above = Path("/var/tmp" if is_on_disk else tempfile.gettempdir())
    folder = above / f"jaxfill-shards-{os.getuid()}"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():
        raise PermissionError(f"{folder} belongs to another user")
    return folder


def _folder_lock(folder: Path) -> filelock.BaseFileLock:
    """Copies are begun, named, opened and deleted only under this lock."""
    return filelock.FileLock(folder / "lock", poll_interval=0.005)


def _claim(whole: Path, size: int) -> BinaryIO | None:
    """The locked file to copy into. None while others copy the same, or take up the room."""
    folder, part = whole.parent, whole.with_suffix(".part")
    if part.exists() and _is_being_written(part):
        return None
    whole.unlink(missing_ok=True)
    found = {path: path.stat() for path in folder.iterdir() if _NAME.fullmatch(path.name)}
    room = shutil.disk_usage(folder).free + sum(512 * x.st_blocks for x in found.values())
    parts = [path for path in found if path.suffix == ".part"]
    busy = [path for path in parts if _is_being_written(path)]
    for path in set(parts) - set(busy):
        path.unlink()
        del found[path]
    most = min(settings.megabytes(DISK_MB, room / 2), room)
    if busy and size + sum(found[path].st_size for path in busy) > most:
        return None
    excess = size + sum(x.st_size for x in found.values()) - most
    for path in sorted(set(found) - set(busy), key=lambda path: found[path].st_mtime_ns):
        if excess > 0:
            path.unlink()
            excess -= found[path].st_size
    file = part.open("wb")
    filelock.lock_descriptor(file.fileno())
    file.truncate(size)  # so that others count it in full
    return file


def _is_being_written(part: Path) -> bool:
    with part.open("ab") as file:
        return not filelock.lock_descriptor(file.fileno(), blocking=False)


def _fetch(address: str, version: Version, part: BinaryIO) -> None:
    part.writelines(buckets.blocks_of(address, version.size))
    if buckets.version_of(address) != version:
        raise InputError(f"{address} was replaced while it was in use. Run the command again.")
    part.flush()
    os.fsync(part.fileno())


@contextlib.contextmanager
def _explained(address: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot keep a local copy of {address}: {error}. Set {FOLDER} to a folder of your own "
            "with room for a few such files."
        ) from error
