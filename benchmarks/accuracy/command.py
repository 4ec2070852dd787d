"""Prints the tables of `docs/accuracy.md` and `docs/resting.md`. `make accuracy` runs it.

python benchmarks/accuracy DATA_FOLDER [TABLE ...]
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from accuracy import eeg_tables, heart_tables, resting_tables
from accuracy.bench import Bench
from jaxfill import InputError

# A table yields its headings, and then its rows.
TABLES: dict[str, Callable[[Bench], Iterator[list[str]]]] = {
    "scalp": eeg_tables.scalp,
    "caps": eeg_tables.caps,
    "bipolar": eeg_tables.bipolar,
    "intracranial": eeg_tables.intracranial,
    "references": eeg_tables.references,
    "resting": resting_tables.resting,
    "electrodes": resting_tables.electrodes,
    "published": heart_tables.published,
    "hearts": heart_tables.hearts,
    "leads": heart_tables.leads,
}
CACHE = Path(__file__).resolve().parents[2] / "build" / "accuracy"


def markdown(rows: Iterator[list[str]]) -> Iterator[str]:
    for index, cells in enumerate(rows):
        yield f"| {' | '.join(cells)} |"
        if not index:
            yield "|---" * len(cells) + "|"


def main(arguments: Sequence[str], cache: Path = CACHE) -> None:
    if not arguments or arguments[0] in ("", "-h", "--help"):
        sys.exit(f"{__doc__}\nThe tables are {', '.join(TABLES)}.")
    data, *names = arguments
    if unknown := [name for name in names if name not in TABLES]:
        sys.exit(f"There is no table {', '.join(unknown)}. Choose from {', '.join(TABLES)}.")
    bench, failed = Bench(Path(data), cache), []
    for name in names or TABLES:
        print(f"## {name}\n")
        try:
            for line in markdown(TABLES[name](bench)):
                print(line, flush=True)
        except InputError as error:  # The other tables may need other data sets.
            print(error, file=sys.stderr)
            failed.append(name)
        print()
    if failed:
        sys.exit(f"These tables are incomplete: {', '.join(failed)}.")
