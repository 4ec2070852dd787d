"""Several renames as one step, which neither a signal nor another run can divide."""

import contextlib
import errno
import os
import shutil
import signal
import sys
import threading
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from jaxfill.core.errors import InputError

LOCK = ".jaxfill-lock"

_SIGNALS = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGHUP")]
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)
_ABANDONED_SECONDS = 30.0


def hidden_beside(path: Path, ending: str) -> Path:
    return path.with_name(f".jaxfill-{uuid.uuid4().hex[:12]}.{ending}")


def swap(new: Mapping[Path, Path], old: Sequence[Path]) -> None:
    """Takes `old` away and moves each scratch path in `new` to its target, or changes nothing.

    Both happen in the given order. The caller holds the lock of each folder.
    """
    shelves = {path.parent: hidden_beside(path, "replaced") for path in old}
    moves = [*((path, shelves[path.parent] / path.name) for path in old), *new.items()]
    begun = []
    with _signals_deferred():
        try:
            for shelf in shelves.values():
                shelf.mkdir()
            for source, target in moves:
                begun.append((source, target))
                source.replace(target)
        except BaseException:
            _undo(begun, list(shelves.values()))
            raise
        for shelf in shelves.values():
            shutil.rmtree(shelf, ignore_errors=True)


def _undo(moves: Sequence[tuple[Path, Path]], shelves: Sequence[Path]) -> None:
    try:
        for source, target in reversed(moves):
            if not os.path.lexists(source):
                target.rename(source)
    except OSError as error:
        raise InputError(
            f"Cannot replace the output, nor put the earlier one back: {error.strerror}. Its "
            f"files are kept in {' and '.join(map(str, shelves)) or 'their place'}."
        ) from error
    for shelf in filter(Path.exists, shelves):
        shelf.rmdir()


@contextlib.contextmanager
def _signals_deferred() -> Iterator[None]:
    """Ctrl-C and its kin take effect after the block. Only the main thread can arrange that."""
    caught: list[int] = []

    def deliver() -> None:
        for number in caught:
            signal.raise_signal(number)

    with contextlib.ExitStack() as stack:
        stack.callback(deliver)
        for each in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if (handler := signal.getsignal(each)) is not None:
                stack.callback(signal.signal, each, handler)
                signal.signal(each, lambda number, _: caught.append(number))
        yield


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Waits until no other process or thread holds `path`, a file that exists only meanwhile."""
    with contextlib.ExitStack() as stack:
        if not _take_system_lock(path, stack):
            _take_by_folder(path.with_name(f"{path.name}-held"), stack)
        yield


def _take_system_lock(path: Path, stack: contextlib.ExitStack) -> bool:
    """The system lets go of such a lock when its process is killed. False if there are none."""
    if sys.platform == "win32":
        return False
    import fcntl

    while True:
        # In a shared folder the file may be another user's.
        is_foreign = path.exists() and not os.access(path, os.W_OK)
        with contextlib.ExitStack() as attempt:
            file = os.open(path, os.O_CREAT | (os.O_RDONLY if is_foreign else os.O_RDWR), 0o666)
            attempt.callback(os.close, file)
            try:
                fcntl.flock(file, fcntl.LOCK_EX)
            except OSError as error:
                if error.errno not in _NO_LOCKS:
                    raise
                _remove(path)
                return False
            # The last holder has removed the file that we waited for.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(file), path.stat()):
                    attempt.callback(_remove, path)
                    stack.push(attempt.pop_all())
                    return True


def _take_by_folder(folder: Path, stack: contextlib.ExitStack) -> None:
    """On every file system, only one of two attempts to make a folder succeeds."""
    holder, since = None, time.monotonic()
    while True:
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            return
        with contextlib.suppress(FileNotFoundError):
            if holder != (made := folder.stat().st_mtime_ns):
                holder, since = made, time.monotonic()
            elif time.monotonic() - since > _ABANDONED_SECONDS:
                folder.rmdir()
        time.sleep(0.02)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
