"""Times jaxfill beside its peers: the table of `docs/speed.md`. `make bench` runs it.

python benchmarks/speed DATA_FOLDER PEERS_PYTHON [ROW ...]

A ROW is a name such as `edf`, or a name with a size: `edf:small`, `edf:large`, or `edf:30` for so
many minutes. `small` and `large` alone stand for that size of every row that has sizes.
"""

import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import door_rows
import heart_rows
import input_rows
import repair_rows
import table
import training_rows
from measure import Bench, Row

# With the minutes of the small and of the large recording.
SIZED: dict[str, tuple[Callable[..., Iterator[Row]], int, int]] = {
    **{
        name: (partial(repair_rows.beside_raw, name), 5, 20)
        for name in ("epochs", "masked", "packets", "fit")
    },
    "wfdb": (repair_rows.wfdb, 5, 20),
    "beats": (heart_rows.beats, 10, 30),
    "draws": (heart_rows.draws, 10, 30),
    "edf": (repair_rows.dead_channels, 60, 600),
    "optspace": (repair_rows.optspace, 2, 10),
    "ecg": (heart_rows.long_ecg, 60, 24 * 60),
    "spans": (repair_rows.bad_spans, 2, 10),
    **{
        door.__name__: (partial(door_rows.row, door), small, large)
        for door, (_, _, small, large) in door_rows.DOORS.items()
    },
}
OTHERS: dict[str, table.Rows] = {
    "start": repair_rows.short_file,
    "dense": repair_rows.dense_and_fast,
    "bdc": training_rows.bdc,
    "brits": training_rows.brits,
    "ragged": training_rows.ragged,
    "input": input_rows.batches,
    "help": repair_rows.help_text,
}


def chosen(words: Sequence[str]) -> dict[str, table.Rows]:
    rows: dict[str, table.Rows] = {}
    for word in words or [*SIZED, *OTHERS]:
        name, _, size = word.partition(":")
        if word in OTHERS:
            rows[word] = OTHERS[word]
        elif word in ("small", "large"):
            rows |= chosen([f"{each}:{word}" for each in SIZED])
        elif name in SIZED and re.fullmatch(r"|small|large|[1-9]\d*", size):
            function, small, large = SIZED[name]
            named = {"": [small, large], "small": [small], "large": [large]}
            for minutes in named.get(size) or [int(size)]:
                rows[f"{name}:{minutes}"] = partial(function, minutes=minutes)
        else:
            sys.exit(
                f"There is no row {word}. Choose from {', '.join([*SIZED, *OTHERS])}.\n{__doc__}"
            )
    return rows


def main(data: str, peers_python: str, *words: str) -> int:
    rows = chosen(words)
    if not Path(data, "eegmmidb").is_dir():
        sys.exit(f"{data} has no folder eegmmidb. docs/speed.md says which recordings are needed.")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(data).resolve(), Path(scratch), peers_python)
        return 0 if table.run(bench, rows, bench.ours("device").facts["about"]) else 1


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    sys.exit(main(*sys.argv[1:]))
