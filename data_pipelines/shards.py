"""The second half of preparing: the staged examples are joined into shards, in order.

A participant's windows lie together, which lets training draw from each evenly.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from jaxfill.core.corpus import SPLITS
from jaxfill.data_pipelines import records, runner, staging
from jaxfill.data_pipelines.staging import Report, Task
from jaxfill.io import atomic, buckets
from jaxfill.io.buckets import Place

_LEAST_BYTES = 32 << 20
# TFDS's own reader keeps every shard open, and a process may usually have 1,024 files.
_MOST_SHARDS = 256
_BYTES_AT_ONCE = 8 << 20
_CONTENTS = "shards.sha256"


@dataclass(frozen=True)
class Piece:
    file: str  # among the staged ones
    rows: range
    row_bytes: int


@dataclass(frozen=True)
class Shard:
    name: str
    split: str
    pieces: tuple[Piece, ...]

    @property
    def length(self) -> int:
        return sum(len(piece.rows) for piece in self.pieces)


def divide(
    done: Sequence[tuple[Task, Report]], window: int, name_of: Callable[[str, int, int], str]
) -> list[Shard]:
    """`name_of` takes the split, the shard's number and their count."""
    files = {
        split: [
            Piece(
                f"{task.key}.{split}",
                range(report.counts.get(split, 0)),
                4 * window * len(task.participant.ch_names),
            )
            for task, report in done
        ]
        for split in SPLITS
    }
    total = sum(len(file.rows) * file.row_bytes for own in files.values() for file in own)
    shards = []
    for split, own in files.items():
        groups = _grouped(own, max(_LEAST_BYTES, -(-total // _MOST_SHARDS)))
        shards += [
            Shard(name_of(split, number, len(groups)), split, tuple(pieces))
            for number, pieces in enumerate(groups)
        ]
    return shards


def write_all(
    shards: Sequence[Shard], staged: Place, folder: Place, beam_options: Sequence[str] | None
) -> None:
    """Keeps the whole shards of a stopped run, if that run was writing the same ones."""
    contents = hashlib.sha256(repr(shards).encode()).hexdigest().encode()
    with buckets.explained(folder):
        if _CONTENTS not in buckets.names_in(staged) or (
            (staged / _CONTENTS).read_bytes() != contents
        ):
            for name in buckets.names_in(folder):
                if ".array_record-" in name:
                    (folder / name).unlink()
            atomic.write_bytes(staged / _CONTENTS, contents)
    runner.run("Writing", _write_unless_whole, shards, [str(staged), str(folder)], beam_options)


def write(shard: Shard, staged: str, folder: str) -> None:
    with records.writing(buckets.locate(folder), buckets.locate(staged), compressed=True) as writer:
        for piece in shard.pieces:
            at_once = max(_BYTES_AT_ONCE // piece.row_bytes, 1)
            for record in records.read(f"{staged}/{piece.file}", piece.rows, at_once):
                writer.write(shard.name, record)
        writer.keep()
    # The staged files are about to go, and the description to say that this is whole.
    if isinstance(path := buckets.locate(folder) / shard.name, Path):
        atomic.flush(path)


def _write_unless_whole(shard: Shard, staged: str, folder: str) -> None:
    if not staging.is_whole(buckets.locate(folder) / shard.name, shard.length):
        write(shard, staged, folder)


def _grouped(files: Sequence[Piece], size: int) -> list[list[Piece]]:
    groups: list[list[Piece]] = []
    room = 0
    for file in files:
        rows = file.rows
        while rows:
            if room <= 0:
                groups.append([])
                room = size
            taken = rows[: -(-room // file.row_bytes)]
            groups[-1].append(Piece(file.file, taken, file.row_bytes))
            rows, room = rows[len(taken) :], room - file.row_bytes * len(taken)
    return groups
