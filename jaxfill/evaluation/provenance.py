"""Which code made a stored result. The version cannot tell, since code changes between releases."""

import functools
import hashlib
import importlib.resources
from pathlib import Path

# In a checkout the last two lie outside the package's folder.
_PACKAGES = ("jaxfill", "jaxfill.configs", "jaxfill.data_pipelines")


@functools.cache
def code_digest() -> str:
    """Of the package's source and shipped weights, wherever and however it is installed."""
    return digest(_folders())


def is_ours(file: Path) -> bool:
    return file.resolve().is_relative_to(_folders()["jaxfill"].resolve())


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


def _folders() -> dict[str, Path]:
    return {name: Path(str(importlib.resources.files(name))) for name in _PACKAGES}
