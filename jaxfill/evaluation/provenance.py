"""Which code made a stored result. The version cannot tell, since code changes between releases."""

import functools
import hashlib
import importlib.resources
import shutil
from pathlib import Path

from jaxfill.io import atomic

STAMP = "code_digest.txt"

# In a checkout the last two lie outside the package's folder.
_PACKAGES = ("jaxfill", "jaxfill.configs", "jaxfill.data_pipelines")


@functools.cache
def code_digest() -> str:
    """Of the package's source and shipped weights, wherever and however it is installed."""
    return digest({name: Path(str(importlib.resources.files(name))) for name in _PACKAGES})


def digest(packages: dict[str, Path]) -> str:
    files = {
        "/".join([*name.split("."), *file.relative_to(folder).parts]): file
        for name, folder in packages.items()
        for pattern in ("*.py", "weights/*")
        for file in folder.rglob(pattern)
        if file.is_file()
    }
    whole = hashlib.sha256()
    for name in sorted(files):
        whole.update(name.encode() + hashlib.sha256(files[name].read_bytes()).digest())
    return whole.hexdigest()


def stamp(folder: Path) -> None:
    """Notes that the present code makes what the folder holds."""
    atomic.make_folder(folder)
    atomic.write_text(folder / STAMP, code_digest())


def discard_if_stale(folder: Path) -> None:
    """Removes the folder, unless the present code has stamped it."""
    is_current = (folder / STAMP).is_file() and (folder / STAMP).read_text() == code_digest()
    if folder.is_symlink() and not is_current:
        folder.unlink()  # What it points to is not the benchmark's own.
    elif folder.exists() and not is_current:
        shutil.rmtree(folder)
