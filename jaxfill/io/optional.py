"""Readers that are not installed with jaxfill."""

import importlib.util

from jaxfill.core.errors import InputError


def require(*packages: str) -> None:
    absent = [name for name in packages if importlib.util.find_spec(name) is None]
    if absent:
        raise InputError(
            f"that needs {' and '.join(absent)}. Install with `pip install {' '.join(absent)}`"
        )
