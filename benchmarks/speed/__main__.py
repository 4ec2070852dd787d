"""Times jaxfill beside its peers: the table of `docs/speed.md`. `make bench` runs it.

python benchmarks/speed DATA_FOLDER PEERS_PYTHON [ROW ...]
"""

import sys
import tempfile
from pathlib import Path

import input_rows
import repair_rows
import table
import training_rows
from measure import Bench

ROWS = {
    "optspace": repair_rows.optspace,
    "edf": repair_rows.dead_channels,
    "start": repair_rows.short_file,
    "spans": repair_rows.bad_spans,
    "dense": repair_rows.dense_and_fast,
    "ecg": repair_rows.day_of_ecg,
    "bdc": training_rows.bdc,
    "brits": training_rows.brits,
    "ragged": training_rows.ragged,
    "input": input_rows.batches,
    "help": repair_rows.help_text,
}


def main(data: str, peers_python: str, *names: str) -> int:
    if unknown := set(names) - set(ROWS):
        sys.exit(f"There is no row {', '.join(unknown)}. Choose from {', '.join(ROWS)}.")
    if not Path(data, "eegmmidb").is_dir():
        sys.exit(f"{data} has no folder eegmmidb. docs/speed.md says which recordings are needed.")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(data).resolve(), Path(scratch), peers_python)
        rows = {name: ROWS[name] for name in names or ROWS}
        return 0 if table.run(bench, rows, bench.ours("device").facts["about"]) else 1


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    sys.exit(main(*sys.argv[1:]))
