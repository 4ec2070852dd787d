"""One run of a protocol: its settings, the work that it has finished, and what it found."""

import hashlib
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxfill.core import progress
from jaxfill.evaluation import provenance
from jaxfill.evaluation.contestants import Contestant, Refusal
from jaxfill.evaluation.intervals import Estimate
from jaxfill.io import atomic, buckets

Item = TypeVar("Item")
Arrays = Mapping[str, Any]

_DIGEST = "code_digest"  # the array in a stored result that says which code made it


@dataclass(frozen=True)
class Settings:
    """Those that a figure depends on. A run resumes only with the same."""

    protocol: str
    data: str
    quick: bool = False
    seed: int = 0
    most: int | None = None
    classifier: str | None = None
    patterns: str | None = None
    events: tuple[str, ...] = ()
    channels: tuple[str, ...] = ()


class Row(NamedTuple):
    table: str
    condition: str
    method: str
    metric: str
    estimate: Estimate


@dataclass
class Benchmark:
    settings: Settings
    out: Path
    rows: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)  # by name, besides those of the tables

    @property
    def data(self) -> buckets.Place:
        return buckets.locate(self.settings.data)

    def rng(self, *unit: object) -> np.random.Generator:
        """The same for a unit of work, whatever else is run."""
        return np.random.default_rng([self.settings.seed, zlib.crc32(repr(unit).encode())])

    def count(self, full: int, quick: int) -> int:
        """How many people, signals or draws to take."""
        return min(self.settings.most or (quick if self.settings.quick else full), full)

    def add(self, table: str, condition: str, method: str, metric: str, estimate: Estimate) -> None:
        if not np.isnan(estimate.value):
            self.rows.append(Row(table, condition, method, metric, estimate))

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def once(self, unit: Sequence[object], work: Callable[[], Arrays]) -> Arrays:
        """Does the work, unless an earlier run of the same code has."""
        name = hashlib.sha256(repr(tuple(unit)).encode()).hexdigest()[:24]
        path = self.out / "finished" / f"{name}.npz"
        code = provenance.code_digest()
        stored = _read(path) if path.exists() else {}
        if str(stored.get(_DIGEST)) != code:
            arrays: dict[str, Any] = {**work(), _DIGEST: code}
            atomic.make_folder(path.parent)
            with atomic.appearing_whole(path) as scratch, scratch.open("wb") as file:
                np.savez(file, allow_pickle=False, **arrays)
            stored = _read(path)
        del stored[_DIGEST]
        return stored

    def by(
        self,
        contestant: Contestant,
        unit: Sequence[object],
        work: Callable[[Contestant], Arrays],
        participants: Collection[str] = ("",),
    ) -> Arrays | None:
        """None, and a note, if the contestant refuses. The work is on those `participants`."""
        identity = contestant.identity(participants)
        try:
            return self.once([contestant.name, identity, *unit], lambda: work(contestant))
        except Refusal as refusal:
            self.note(
                f"{contestant.name} is left out where it refused: {str(refusal).rstrip('.')}."
            )
            return None


def _read(path: Path) -> dict[str, Any]:
    with np.load(path) as stored:
        return dict(stored)


def in_turn(stage: str, items: Sequence[Item]) -> Iterator[Item]:
    for place, item in enumerate(items):
        progress.report(stage, place / len(items))
        yield item
