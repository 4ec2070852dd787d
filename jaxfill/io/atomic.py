"""Outputs that appear whole or not at all, and never in an input's place."""

import contextlib
import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path

from jaxfill.core import paths
from jaxfill.core.errors import InputError, listing
from jaxfill.io import buckets, swap
from jaxfill.io.buckets import Place

_NO_ROOM = [os.strerror(number) for number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)]


def check_not_input(path: Path, inputs: Iterable[Path | None]) -> None:
    """An input may be a folder, and either may be reached through a link."""
    with explained(path):
        for source in filter(None, inputs):
            if source.is_dir() and path.parent.resolve().is_relative_to(source.resolve()):
                raise InputError(
                    f"The output {path} lies in {source}, which is an input and is never changed. "
                    "Choose another folder."
                )
            if path.exists() and source.exists() and path.samefile(source):
                raise InputError(
                    f"The output {path} is an input, which is never changed. Choose another name."
                )


def check_target(path: Path, overwrite: bool) -> None:
    paths.refuse_address(path)
    with explained(path):
        if path.is_dir():
            raise InputError(f"The output {path} is a folder. Name a file inside it.")
        # A link counts even if its file is absent, as in a DataLad data set.
        if os.path.lexists(path) and not overwrite:
            raise InputError(
                f"The output {path} exists. Choose another name, or replace it with --overwrite "
                "(overwrite=True in Python)."
            )
        if not path.parent.is_dir():
            raise InputError(f"There is no folder {path.parent} for the output. Create it first.")
        if not os.access(path.parent, os.W_OK):
            raise InputError(f"The folder {path.parent} cannot be written to. Choose another.")


def check(targets: Iterable[Path], inputs: Collection[Path | None], overwrite: bool) -> None:
    targets = list(targets)
    # This comes first, so that no message suggests --overwrite where that would not help.
    for target in targets:
        check_not_input(target, inputs)
    for target in targets:
        check_target(target, overwrite)


@contextlib.contextmanager
def appearing_whole(path: Path) -> Iterator[Path]:
    """Yields a scratch path, which becomes `path` if the block ends without an error."""
    scratch = swap.hidden_beside(path, "partial")
    with explained(path):
        try:
            yield scratch
            flush(scratch)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def check_folder(folder: Place, own: Collection[str], what: str, overwrite: bool) -> None:
    """Refuses to replace a folder that holds anything but the `own` files of `what`."""
    if isinstance(folder, Path):
        paths.refuse_address(folder)
        if folder.exists() and not folder.is_dir():
            raise InputError(f"The output {folder} is a file. Name a folder.")
    names = set(buckets.names_in(folder))
    if foreign := sorted(names - set(own)):
        raise InputError(f"The output {folder} holds {listing(foreign, 3)}. Name a new folder.")
    if names and not overwrite:
        raise InputError(f"{folder} holds {what}. Name another, or replace it with --overwrite.")


@contextlib.contextmanager
def folder_appearing_whole(folder: Path, check: Callable[[], None]) -> Iterator[Path]:
    """Yields a scratch folder, which replaces `folder` if `check` then still allows that."""
    folder = folder.resolve()
    scratch = swap.hidden_beside(folder, "partial")
    with explained(folder):
        try:
            scratch.mkdir(parents=True)
            yield scratch
            for file in scratch.iterdir():
                flush(file)
            with swap.locked(folder.with_name(swap.LOCK)):
                check()
                swap.swap({scratch: folder}, [folder] if folder.exists() else [])
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def write_text(path: Place, text: str) -> None:
    write_bytes(path, text.encode(errors="replace"))


def write_bytes(path: Place, content: bytes) -> None:
    if isinstance(path, Path):
        with appearing_whole(path) as scratch:
            scratch.write_bytes(content)
    else:
        with buckets.explained(path):
            path.write_bytes(content)


def make_folder(folder: Path) -> None:
    paths.refuse_address(folder)
    with explained(folder):
        folder.mkdir(parents=True, exist_ok=True)


def flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


class Staging:
    """The files of one output, written in hidden folders beside their places."""

    def __init__(self, path: Path, stack: contextlib.ExitStack) -> None:
        self._path, self._stack = path, stack
        self._folders: dict[Path, Path] = {}

    def place(self, target: Path) -> Path:
        """Where to write `target`. Whatever is written beside that moves with it."""
        if (parent := target.parent.resolve()) not in self._folders:
            folder = self._folders[parent] = swap.hidden_beside(parent / target.name, "partial")
            self._stack.callback(shutil.rmtree, folder, ignore_errors=True)
            folder.mkdir()
        return self._folders[parent] / target.name

    def write_text(self, target: Path, text: str | bytes) -> None:
        content = text.encode(errors="replace") if isinstance(text, str) else text
        with explained(target):
            self.place(target).write_bytes(content)

    def lock(self) -> None:
        """Ends the writing. From now on, no other run changes what lies in these folders."""
        for file in self._written():
            flush(file)
        # One order for all runs, so that two never wait for each other.
        for parent in sorted(self._folders):
            self._stack.enter_context(swap.locked(parent / swap.LOCK))

    def commit(
        self, inputs: Collection[Path | None], overwrite: bool, stale: Iterable[Path] = ()
    ) -> None:
        """After `lock`. `stale` files belong to an earlier output of that name, and go with it.

        The output's own path leaves first and comes last, so it never points to a mixture.
        """
        main, new = _in_real_folder(self._path), self._written()
        new = dict(sorted(new.items(), key=lambda move: move[1] == main))
        touched = dict.fromkeys([main, *new.values(), *map(_in_real_folder, stale)])
        check(touched, inputs, overwrite)
        # One file alone replaces its old self in one step.
        old = list(filter(os.path.lexists, touched)) if len(touched) > 1 else []
        swap.swap(new, old)

    def _written(self) -> dict[Path, Path]:
        return {
            file: parent / file.name
            for parent, folder in self._folders.items()
            for file in folder.iterdir()
        }


@contextlib.contextmanager
def staging(path: Path) -> Iterator[Staging]:
    with explained(path), contextlib.ExitStack() as stack:
        yield Staging(path, stack)


@contextlib.contextmanager
def appearing_together(
    path: Path, inputs: Collection[Path | None], overwrite: bool, stale: Iterable[Path] = ()
) -> Iterator[Path]:
    """Yields a path of that name in a scratch folder. All that is written there moves beside it."""
    with staging(path) as staged:
        yield staged.place(path)
        staged.lock()
        staged.commit(inputs, overwrite, stale)


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turns a failure to write at `path` into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if not (cause := lack_of_room(error)) and not isinstance(error, OSError):
            raise
        cause = cause or getattr(error, "strerror", None) or str(error)
        raise InputError(
            f"Cannot write {path}: {cause}. Make room there, or choose another place."
        ) from error


def lack_of_room(error: BaseException | None) -> str:
    """The system's words, if a full disk is behind this error. Libraries keep only those."""
    if error is None:
        return ""
    own = next((words for words in _NO_ROOM if words in str(error)), "")
    return own or lack_of_room(error.__cause__ or error.__context__)


def temporary_folder_is_full(cause: str) -> InputError:

    folder = tempfile.tempdir or os.environ.get("TMPDIR", "the temporary folder")
    return InputError(
        f"Cannot write a temporary file in {folder}: {cause}. Make room there, or set TMPDIR to "
        "another folder."
    )


def _in_real_folder(path: Path) -> Path:
    return path.parent.resolve() / path.name
