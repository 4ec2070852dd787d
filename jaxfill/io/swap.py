"""Several renames as one step, which neither a signal nor another run can divide."""

import contextlib
import errno
import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from jaxfill.core.errors import InputError

LOCK = ".jaxfill-lock"

_SIGNALS = [each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGHUP")]
# The file system has no locks, or the file is another user's and cannot be locked.
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL, errno.EACCES)
_LEASE_SECONDS = 30.0


def hidden_beside(path: Path, ending: str) -> Path:
    return path.with_name(f".jaxfill-{uuid.uuid4().hex[:12]}.{ending}")


def swap(new: Mapping[Path, Path], old: Sequence[Path]) -> None:
    """Takes `old` away and moves each scratch path in `new` to its target, or changes nothing.

    Both happen in the given order. The caller holds the lock of each folder.
    """
    backups = {path.parent: hidden_beside(path, "replaced") for path in old}
    moves = [*((path, backups[path.parent] / path.name) for path in old), *new.items()]
    begun = []
    with _signals_deferred():
        try:
            for backup in backups.values():
                backup.mkdir()
            for source, target in moves:
                begun.append((source, target))
                source.replace(target)
        except BaseException:
            _undo(begun, list(backups.values()))
            raise
        for backup in backups.values():
            shutil.rmtree(backup, ignore_errors=True)


def _undo(moves: Sequence[tuple[Path, Path]], backups: Sequence[Path]) -> None:
    try:
        for source, target in reversed(moves):
            if not os.path.lexists(source):
                target.rename(source)
    except OSError as error:
        raise InputError(
            f"Cannot replace the output, nor put the earlier one back: {error.strerror}. Its "
            f"files are kept in {' and '.join(map(str, backups)) or 'their place'}."
        ) from error
    for backup in filter(Path.exists, backups):
        backup.rmdir()


@contextlib.contextmanager
def _signals_deferred() -> Iterator[None]:
    """SIGINT, SIGTERM and SIGHUP take effect after the block, if it runs in the main thread."""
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
    import filelock

    with contextlib.ExitStack() as stack:
        try:
            # In a shared folder, the next to wait may be another user.
            stack.enter_context(filelock.FileLock(path, mode=0o666, fallback_to_soft=False))
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            # A lease needs no system lock, and expires if its holder is killed.
            lease = filelock.SoftFileLease(f"{path}-lease", lease_duration=_LEASE_SECONDS)
            stack.enter_context(lease)
        stack.callback(_remove, path)
        yield


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()
