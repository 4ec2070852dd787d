"""Faults that builders once had. A data set from before a fault was mended opens with a warning."""

import warnings
from collections.abc import Mapping
from typing import Any

# By data set, oldest first. A description's `revision` counts those that it is free of.
_FAULTS = {
    "mimic": [
        "If its source is not MIMIC-III, it may hold one patient in several splits, and signals "
        "that were read at a fraction of their rate."
    ]
}


def current(dataset: str) -> int:
    return len(_FAULTS.get(dataset, ()))


def doubts(dataset: str, description: Mapping[str, Any]) -> str:
    """Empty, if there are none."""
    return " ".join(_FAULTS.get(dataset, [])[description.get("revision", 0) :])


def warn(dataset: str, folder: object, description: Mapping[str, Any]) -> None:
    if found := doubts(dataset, description):
        warnings.warn(
            f"{folder} was prepared by an earlier jaxfill. {found} Run its `jaxfill prepare` "
            "command again, which confirms it or refuses it.",
            stacklevel=2,
        )
