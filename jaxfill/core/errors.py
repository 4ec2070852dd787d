"""The error for a user's mistake, and the wording that its messages share."""

import difflib
from collections.abc import Collection, Iterable


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the way out."""


def listing(names: Iterable[object], most: int = 12) -> str:
    """Joins names with commas, and counts those beyond the first `most`."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def require_choice(what: str, value: object, choices: Collection[str]) -> None:
    """Refuses a value that is none of `choices`, and suggests the nearest."""
    if isinstance(value, str) and value in choices:
        return
    near = difflib.get_close_matches(str(value).lower(), list(choices), n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise InputError(f"Unknown {what} {value!r}.{hint} Choose from: {listing(choices, 20)}.")
