"""The rows on the other ways in and out. Each side runs in a process of its own, from this file.

A door makes its input in a folder, and gives two pieces of work: its own, and the plainest way to
repair the same samples.
"""

import contextlib
import io
import json
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import recordings
from measure import Bench, Row, Run, seconds_of, timed
from recordings import EEG_SFREQ
from repair_rows import length

import jaxfill

_FILE_SECONDS, _PIECE_SECONDS, _PEOPLE = 15, 0.04, (1, 3, 4, 5, 6)

Sides = tuple[Callable[[], object], Callable[[], object]]


def study(data: Path, folder: Path, minutes: int) -> Sides:
    from jaxfill import cli

    (source := folder / "in").mkdir()
    bads = recordings.write_eeg(data, source / "0.edf", _FILE_SECONDS / 3600, dead=3)
    for number in range(1, 60 * minutes // _FILE_SECONDS):
        shutil.copy(source / "0.edf", source / f"{number}.edf")

    def command() -> None:
        flags = "--out", tempfile.mkdtemp(dir=folder), "--bads", ",".join(bads)
        with contextlib.redirect_stderr(io.StringIO()) as said:
            assert not cli.main(["repair", str(source), *flags]), said.getvalue()

    def loop() -> None:
        for path in source.iterdir():
            jaxfill.repair(path, bads=bads).save(folder / path.name, overwrite=True)

    return command, loop


def report(data: Path, folder: Path, minutes: int) -> Sides:
    bads = recordings.write_eeg(data, source := folder / "in.edf", minutes / 60, True, dead=3)
    result = jaxfill.repair(source, bads=bads)
    return (
        lambda: result.report(folder / "report.html", overwrite=True),
        lambda: jaxfill.repair(source, bads=bads),
    )


def cohort(data: Path, folder: Path, minutes: int) -> Sides:
    bads = recordings.write_eeg(data, source := folder / "in.edf", minutes / 60, dead=3)
    people = [data / "eegmmidb" / f"S{n:03}" / f"S{n:03}R03.edf" for n in _PEOPLE]
    return (
        lambda: jaxfill.repair(source, bads=bads, cohort=people),
        lambda: jaxfill.repair(source, bads=bads),
    )


def csv(data: Path, folder: Path, minutes: int) -> Sides:
    import pandas as pd

    (signal, names), source, out = _damaged(data, minutes), folder / "in.csv", folder / "out.csv"
    table = pd.DataFrame((1e6 * signal.T).round(2), columns=names)
    table.insert(0, "time", np.arange(len(table)) / EEG_SFREQ)
    table.to_csv(source, index=False)
    return (
        lambda: jaxfill.repair(source).save(out, overwrite=True),
        lambda: jaxfill.repair(pd.read_csv(source)).data.round(5).to_csv(out, index=False),
    )


def sklearn(data: Path, folder: Path, minutes: int) -> Sides:
    signal, names = _damaged(data, minutes)
    rows, step = signal.T.copy(), jaxfill.Repairer(EEG_SFREQ, ch_names=names)

    def plain() -> object:
        model = jaxfill.fit(signal, EEG_SFREQ, ch_names=names)
        return jaxfill.repair(signal, method=model, estimate="mean", min_confidence=0).data

    return lambda: step.fit_transform(rows), plain


def stream(data: Path, folder: Path, minutes: int) -> Sides:
    signal, names = _damaged(data, minutes)
    model, size = jaxfill.fit(signal, EEG_SFREQ, ch_names=names), round(_PIECE_SECONDS * EEG_SFREQ)

    def pushed() -> None:
        live = jaxfill.Stream(model)
        for start in range(0, signal.shape[1], size):
            live.push(signal[:, start : start + size])

    return pushed, lambda: jaxfill.repair(signal, method=model)


def _damaged(data: Path, minutes: int) -> tuple[np.ndarray, list[str]]:
    """Three dead channels, and one more that is out for a second in every ten."""
    signal, names = recordings.long_eeg(data, minutes)
    signal[recordings.dead_rows(names, 3)] = np.nan
    signal[recordings.unevenly(len(names), 60 * minutes, 6 * minutes).repeat(EEG_SFREQ, 1)] = np.nan
    return signal, names


# With the words for both sides, and the minutes of the small and of the large input.
DOORS = {
    study: (f"a study of {_FILE_SECONDS} s files", "A loop over the files", 5, 50),
    report: ("the report", "The repair itself", 5, 60),
    cohort: (f"with a cohort of {len(_PEOPLE)}", "Without one", 2, 20),
    csv: ("CSV, file to file", "pandas, around our repair", 2, 20),
    sklearn: ("`Repairer.fit_transform`", "`fit` and `repair`", 2, 20),
    stream: (f"a stream of {1000 * _PIECE_SECONDS:g} ms pieces", "Its model, on the file", 1, 3),
}


def row(door: Callable[..., Sides], bench: Bench, minutes: int) -> Iterator[Row]:
    def side(index: int) -> Run:
        words = door.__name__, bench.data, minutes, index
        run, output = bench.process(sys.executable, __file__, *words)
        return Run(megabytes=run.megabytes, **json.loads(output.splitlines()[-1]))

    work, peer, *_ = DOORS[door]
    yield Row(f"{length(minutes)} of 64 channels with 3 dead: {work}", peer, side(0), side(1))


if __name__ == "__main__":
    name, data, minutes, index = sys.argv[1:]
    with tempfile.TemporaryDirectory() as scratch:
        work = globals()[name](Path(data), Path(scratch), int(minutes))[int(index)]
        is_long = name in ("study", "stream")
        print(json.dumps({"seconds": seconds_of(work)} if is_long else timed(work, repeats=1)))
