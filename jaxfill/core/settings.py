"""Numbers from the environment, which describe a machine and not an experiment."""

import os

from jaxfill.core.errors import InputError


def number(name: str, default: float) -> float:
    text = os.environ.get(name, "").strip()
    if text and not text.replace(".", "", 1).isdecimal():
        raise InputError(f"{name} is {text!r}. Set it to a number without a unit, or unset it.")
    return float(text or default)


def megabytes(name: str, default_bytes: float) -> int:
    """In bytes."""
    return round(1e6 * number(name, default_bytes / 1e6))
