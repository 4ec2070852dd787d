"""A checkpoint in a bucket, from the local folders of all processes."""

import contextlib
import shutil
import time
from pathlib import Path

import jax

from jaxfill.io import buckets
from jaxfill.io.buckets import Place

MARK = "_CHECKPOINT_METADATA"  # Orbax's. It comes last and goes first, and so marks a whole one.

_WAIT_SECONDS, _POLL_SECONDS = 600.0, 0.5


def upload(local: Path, target: Place) -> None:
    """The processes meet in the bucket, since the training thread has the devices' links."""
    names, own = buckets.files_in(local), jax.process_index()
    receipts = [f"uploaded_by_{process}" for process in range(1, jax.process_count())]
    if own:
        # Zarr names a shard by its indices. The other files are the same in every process.
        buckets.copy_files(local, target, [n for n in names if Path(n).name[0].isdigit()])
        with buckets.explained(target):
            (target / receipts[own - 1]).write_bytes(b"")
        return
    buckets.copy_files(local, target, [name for name in names if name != MARK])
    deadline = time.monotonic() + _WAIT_SECONDS
    while receipts and not set(receipts) <= set(buckets.names_in(target)):
        if time.monotonic() > deadline:
            raise buckets.Unreachable(f"Another process has not written its part of {target}.")
        time.sleep(_POLL_SECONDS)
    buckets.copy_file(local / MARK, target / MARK)


def delete(folder: Place) -> None:
    with buckets.explained(folder), contextlib.suppress(NotADirectoryError):
        (folder / MARK).unlink(missing_ok=True)
        if isinstance(folder, Path):
            shutil.rmtree(folder)
            return
        for name in buckets.files_in(folder):
            (folder / name).unlink(missing_ok=True)
