"""Time and peak memory of `jaxfill repair` on long recordings: the table of `docs/studies.md`.

    python benchmarks/long_recordings.py DATA_FOLDER OUT_FOLDER [eeg] [ecg]

The recordings are real ones, repeated, with simulated damage. The data folder holds `eegmmidb` and
`mitdb`.
"""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy import signal as dsp

import jaxfill
from jaxfill.io import edf_header


def write_eeg(data: Path, path: Path, hours: float) -> list[str]:
    """64 channels at 160 Hz. Seven are dead, and every minute one drops out for a second."""
    source, rng = data / "eegmmidb" / "S002" / "S002R03.edf", np.random.default_rng(0)
    recording = jaxfill.read(source)
    words = np.round(1e6 * recording.get_data()[:, : 120 * 160]).astype("<i2")
    ends = {
        f"{kind}_{end}": value
        for kind in ("physical", "digital")
        for end, value in (("minimum", "-8192"), ("maximum", "8191"))
    }
    signals = [
        edf_header.blank_signal(label=name, unit="uV", samples_per_record="160", **ends)
        for name in recording.ch_names
    ]
    fields = edf_header.file_fields(None, round(3600 * hours), 1, 2) | {"reserved": ""}
    with path.open("wb") as file:
        file.write(edf_header.Header(fields, tuple(signals)).to_bytes())
        for _ in range(round(30 * hours)):
            records = words.reshape(64, 120, 160).swapaxes(0, 1).copy()
            records[[30, 90], rng.integers(64, size=2)] = 0
            file.write(records.tobytes())
    return ["--bads", ",".join(recording.ch_names[4::9])]


def write_ecg(data: Path, path: Path, hours: float) -> list[str]:
    """One lead at 250 Hz, which drops out for 1 to 5 s in every five minutes."""
    lead = dsp.resample_poly(jaxfill.read(data / "mitdb" / "100.hea").get_data()[0], 25, 36)
    words, rng, size = np.round(2e5 * lead).astype("<i2"), np.random.default_rng(0), 300 * 250
    count = round(12 * hours)
    with path.with_suffix(".dat").open("wb") as file:
        for index in range(count):
            part, start = words[index % 6 * size :][:size].copy(), rng.integers(1000, size - 2000)
            part[start : start + rng.integers(250, 1250)] = -(2**15)
            file.write(part.tobytes())
    path.write_text(f"{path.stem} 1 250 {count * size}\n{path.stem}.dat 16 200/mV 16 0 0 0 0 II\n")
    return []


def measure(source: Path, flags: list[str]) -> tuple[float, float]:
    """Seconds and megabytes of the whole process."""
    command = [
        "repair",
        str(source),
        "--out",
        str(source.with_stem("fixed")),
        "--overwrite",
        *flags,
    ]
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "jaxfill", *command], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"jaxfill {' '.join(command)} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


Writer = Callable[[Path, Path, float], list[str]]
CASES: dict[str, tuple[Writer, str, float]] = {
    "eeg": (write_eeg, "in.edf", 10),
    "ecg": (write_ecg, "in.hea", 24),
}


def rows(data: Path, out: Path, kind: str) -> Iterator[str]:
    write, name, hours = CASES[kind]
    measure(out / name, write(data, out / name, hours / 40))  # compiles
    for length in (hours / 10, hours):
        seconds, megabytes = measure(out / name, write(data, out / name, length))
        yield f"| {kind.upper()} | {length:g} h | {seconds:.0f} s | {megabytes:.0f} MB |"


if __name__ == "__main__":
    Path(sys.argv[2]).mkdir(parents=True, exist_ok=True)
    print("| Signal | Length | Time | Peak memory |\n|---|---|---|---|")
    for kind in sys.argv[3:] or CASES:
        for row in rows(Path(sys.argv[1]), Path(sys.argv[2]), kind):
            print(row, flush=True)
