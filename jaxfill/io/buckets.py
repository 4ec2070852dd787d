"""Folders that may lie in a bucket, at `gs://` or `s3://`, through `etils.epath`.

A bucket cannot rename a folder, append to a file or lock one, but each file appears whole. So a
folder is written locally and then copied, and the file that marks it as whole goes last.
"""

import contextlib
import functools
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from jaxfill.core import paths
from jaxfill.core.errors import InputError
from jaxfill.io import bucket_clients

if TYPE_CHECKING:
    from etils import epath

Place: TypeAlias = "Path | epath.Path"

TAKEN = "a local path, gs:// or s3://"

# `pathlib.Path` leaves one slash of the two.
_ADDRESS = re.compile(r"(gs|s3):/+([^/]*)/*(.*)", re.DOTALL)
_COPIES_AT_ONCE = 8
_BLOCK_BYTES = 8 << 20

# TFDS and JAX may open an address before `locate` has seen one.
bucket_clients.avoid_tensorflow()


class Unreachable(InputError):
    """A bucket has failed or refused. That may pass."""


class Version(NamedTuple):
    """What tells a file in a bucket from any other that has had its name."""

    size: int
    tag: str


def is_remote(name: object) -> bool:
    return bool(_ADDRESS.match(str(name)))


def locate(name: str | os.PathLike[str]) -> Place:
    """A local path, or one in a bucket that has answered.

    This sets up the process's client, so hand another process the address as text.
    """
    if not (found := _ADDRESS.match(str(name))):
        paths.refuse_address(name, TAKEN)
        return paths.local(name)
    scheme, bucket, key = found.groups()
    if not bucket:
        raise InputError(f"{name} names no bucket. Write it as {scheme}://BUCKET/FOLDER.")
    from etils import epath

    bucket_clients.client(scheme)
    place = epath.Path(f"{scheme}://{bucket}", key)
    _require_bucket(place, epath.Path(f"{scheme}://{bucket}"))
    return place


@functools.cache
def _require_bucket(place: "epath.Path", bucket: "epath.Path") -> None:
    """Asked whether a file exists, a client says no where it is refused. A listing tells."""
    if names_in(place):
        return
    # Credentials may hold for one folder alone.
    with explained(place), contextlib.suppress(PermissionError):
        try:
            next(bucket.iterdir(), None)
        except FileNotFoundError:
            raise InputError(
                f"There is no bucket {bucket}. Check the name, or create it."
            ) from None


@contextlib.contextmanager
def explained(place: object) -> Iterator[None]:
    """Turns a client's failure at an address into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each client has errors of its own
        if not is_remote(place):
            raise
        raise Unreachable(
            f"Cannot use {place}: {type(error).__name__}: {str(error).rstrip('.')}. Check the "
            "address, the network, and that your credentials may list, read, write and "
            "delete there."
        ) from error


def names_in(folder: Place) -> list[str]:
    """Empty, if there is no such folder."""
    with explained(folder):
        try:
            # A bucket may list a folder's own placeholder, which has no name.
            return sorted({path.name for path in folder.iterdir() if path != folder})
        except (FileNotFoundError, NotADirectoryError):
            return []
        except PermissionError as error:
            if is_remote(folder):
                raise
            raise InputError(f"Cannot read {folder}: {error.strerror}.") from error


def files_in(folder: Place) -> list[str]:
    """At any depth, as paths within `folder`."""
    if isinstance(folder, Path):
        files = (path for path in folder.rglob("*") if path.is_file())
        return sorted(path.relative_to(folder).as_posix() for path in files)
    # A walk would swallow errors, and its paths have lost their scheme.
    found = []
    with explained(folder):
        for name in names_in(folder):
            is_folder = (folder / name).is_dir()
            found += [f"{name}/{x}" for x in files_in(folder / name)] if is_folder else [name]
    return sorted(found)


def versions_in(folder: str) -> dict[str, Version]:
    """Of the files in a bucket's folder, by name, from one listing."""
    with explained(folder):
        entries = _client_of(folder).ls(folder, detail=True)
    return {x["name"].rpartition("/")[2]: _version(x) for x in entries if x["type"] == "file"}


def version_of(address: str) -> Version:
    with explained(address):
        return _version(_client_of(address).info(address))


def blocks_of(address: str, size: int) -> Iterator[bytes]:
    """The first `size` bytes of a file in a bucket. A request that fails repeats only its block."""
    for start in range(0, size, _BLOCK_BYTES):
        stop = min(start + _BLOCK_BYTES, size)
        with explained(address):
            block = _client_of(address).cat_file(address, start=start, end=stop)
            if len(block) != stop - start:
                raise OSError(f"{len(block)} bytes came instead of {stop - start}")
        yield block


def _client_of(address: str) -> Any:
    return bucket_clients.client(address.partition(":")[0])


def _version(entry: dict[str, Any]) -> Version:
    return Version(entry["size"], str(entry.get("generation") or entry["ETag"]).strip('"'))


def copy_file(source: Place, target: Place) -> None:
    with explained(source if is_remote(source) else target):
        if not is_remote(target):
            target.parent.mkdir(parents=True, exist_ok=True)
        with source.open("rb") as old, _written(target) as new:
            shutil.copyfileobj(old, new, _BLOCK_BYTES)


@contextlib.contextmanager
def _written(target: Place) -> Iterator[Any]:
    with target.open("wb") as file:
        try:
            yield file
        except BaseException:
            # Closing would publish the part that was written.
            if is_remote(target):
                with contextlib.suppress(Exception):
                    file.discard()  # type: ignore[union-attr]
                file.closed = True  # type: ignore[misc]
            raise


def copy_files(source: Place, target: Place, names: Iterable[str]) -> None:
    with ThreadPoolExecutor(_COPIES_AT_ONCE) as pool:
        list(pool.map(lambda name: copy_file(source / name, target / name), names))


def publish(folder: Path, target: Place, last: str) -> None:
    """Replaces a bucket's folder. Its file `last` is there only while all the others are."""
    with explained(target):
        (target / last).unlink(missing_ok=True)
        new = files_in(folder)
        for stale in set(files_in(target)) - set(new):
            (target / stale).unlink(missing_ok=True)
    copy_files(folder, target, [name for name in new if name != last])
    copy_file(folder / last, target / last)


@contextlib.contextmanager
def published(target: Place, last: str, check: Callable[[], None]) -> Iterator[Path]:
    """Yields a scratch folder, and publishes it if `check` then still allows that."""
    with tempfile.TemporaryDirectory(prefix="jaxfill-") as scratch:
        yield Path(scratch)
        check()
        publish(Path(scratch), target, last)


@contextlib.contextmanager
def local_copy(folder: Place, names: Iterable[str] | None = None) -> Iterator[Path]:
    """A local folder as it is, and of a bucket's a temporary copy: of all, or of these files."""
    if isinstance(folder, Path):
        yield folder
        return
    with tempfile.TemporaryDirectory(prefix="jaxfill-") as scratch:
        copy_files(folder, Path(scratch), files_in(folder) if names is None else names)
        yield Path(scratch)
