"""An EEGLAB structure in either kind of MAT file, changed in a few fields and kept in the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

Value = str | float | np.ndarray


@dataclass(frozen=True)
class RowChanges:
    added: Sequence[Mapping[str, Value]] = ()
    texts: Mapping[tuple[int, str], str] = field(
        default_factory=dict
    )  # by row and field, once added

    def __bool__(self) -> bool:
        return bool(self.added or self.texts)


class Structure(Protocol):
    def get(self, name: str) -> Any:
        """Text, an array with MATLAB's order of axes, or None if there is no such field."""

    def rows(self, name: str) -> list[dict[str, Any]]:
        """The rows of an array of structures such as `event`, with values as `get` gives them."""

    def save(
        self, path: Path, changes: Mapping[str, Value], events: RowChanges, chanlocs: RowChanges
    ) -> None:
        """A copy, in which the fields that it has are changed."""


def structures(rows: Sequence[Mapping[str, Any]]) -> np.ndarray:
    """An array of structures for SciPy to save. A field that a row lacks is empty."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    array = np.empty((1, len(rows)), [(name, object) for name in names])
    for index, row in enumerate(rows):
        array[0, index] = tuple(row.get(name, np.zeros((0, 0))) for name in names)
    return array if rows else np.zeros((0, 0))
