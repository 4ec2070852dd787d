"""Outputs that appear whole or not at all, and never in the input's place."""

import contextlib
import os
import tempfile
import uuid
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from jaxfill.core.errors import InputError


def check_not_input(path: Path, inputs: Iterable[Path | None]) -> None:
    with _explained(path):
        if path.exists() and any(
            source and source.exists() and path.samefile(source) for source in inputs
        ):
            raise InputError(
                f"The output {path} is an input, which is never changed. Choose another name."
            )


def check_target(path: Path, overwrite: bool) -> None:
    with _explained(path):
        if path.is_dir():
            raise InputError(f"The output {path} is a folder. Name a file inside it.")
        if path.exists() and not overwrite:
            raise InputError(
                f"The output {path} exists. Choose another name, or replace it with --overwrite "
                "(overwrite=True in Python)."
            )
        if not path.parent.is_dir():
            raise InputError(f"There is no folder {path.parent} for the output. Create it first.")
        if not os.access(path.parent, os.W_OK):
            raise InputError(f"The folder {path.parent} cannot be written to. Choose another.")


@contextlib.contextmanager
def appearing_whole(path: Path) -> Iterator[Path]:
    """Yields a scratch path, which becomes `path` if the block ends without an error."""
    scratch = path.with_name(f".jaxfill-{uuid.uuid4().hex[:12]}.partial")
    with _explained(path):
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with appearing_whole(path) as scratch:
        scratch.write_bytes(text.encode(errors="replace"))


def make_folder(folder: Path) -> None:
    with _explained(folder):
        folder.mkdir(parents=True, exist_ok=True)


@contextlib.contextmanager
def appearing_together(
    path: Path, inputs: Collection[Path | None], overwrite: bool, stale: Iterable[Path] = ()
) -> Iterator[Path]:
    """Yields a path of that name in a scratch folder. All that is written there moves beside it.

    `path` itself comes last, so it never points to files that are not whole. `stale` files belong
    to an earlier output of that name, and go with it.
    """
    with (
        _explained(path),
        tempfile.TemporaryDirectory(".partial", ".jaxfill-", path.parent) as folder,
    ):
        yield Path(folder, path.name)
        written = sorted(Path(folder).iterdir(), key=lambda file: file.name == path.name)
        targets = [path.with_name(file.name) for file in written]
        for target in (*targets, *stale):
            check_not_input(target, inputs)
            check_target(target, overwrite)
        for file in written:
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())
        # One file alone replaces its old self in one step.
        for old in (*[path] * (len(written) > 1), *stale):
            old.unlink(missing_ok=True)
        for file, target in zip(written, targets, strict=True):
            file.replace(target)


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Make room there, or choose "
            "another place."
        ) from error
