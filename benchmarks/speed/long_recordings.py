"""Time and peak memory of `jaxfill repair` on long recordings: the table of `docs/studies.md`.

python benchmarks/speed/long_recordings.py DATA_FOLDER [eeg] [ecg]
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import recordings
from measure import process
from repair_rows import repair_command

HOURS = {"eeg": 10, "ecg": 24}


def written(data: Path, out: Path, kind: str, hours: float) -> list[object]:
    """The command that repairs a new recording."""
    if kind == "eeg":
        bads = recordings.write_eeg(data, out / "in.edf", hours, dropouts=True)
        return repair_command(out / "in.edf", "--bads", ",".join(bads))
    recordings.write_ecg(data, out / "in.hea", hours, recordings.one_gap)
    return repair_command(out / "in.hea")


def rows(data: Path, out: Path, kind: str) -> Iterator[str]:
    for hours in (HOURS[kind] / 10, HOURS[kind]):
        run = process(*written(data, out, kind, hours), cache=out)[0]
        yield f"| {kind.upper()} | {hours:g} h | {run.seconds:.0f} s | {run.megabytes:.0f} MB |"


if __name__ == "__main__":
    print("| Signal | Length | Time | Peak memory |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for kind in sys.argv[2:] or HOURS:
            for row in rows(Path(sys.argv[1]), Path(folder), kind):
                print(row, flush=True)
