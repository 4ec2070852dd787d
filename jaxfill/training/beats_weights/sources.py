"""The recordings that the shipped weights may see. PTB-XL fold 10 and BIDMC 33 on are for tests."""

from pathlib import Path

import pandas as pd

from jaxfill import io
from jaxfill.core.errors import InputError
from jaxfill.numerics.signals import Signal

PTBXL_SFREQ, BIDMC_SFREQ = 100.0, 125.0

_FOLDS = {"train": range(1, 9), "validation": range(9, 10)}
_BIDMC = {"train": range(1, 29), "validation": range(29, 33)}
_LAST_RECORD = 1699  # of PTB-XL; the shipped weights saw none after it
_PULSEIMPUTE_RECORDS = (7, 8, 9, 10, 12, 14, 16, 17, 18, 19)  # of PTB-XL


def ptbxl(folder: Path, split: str) -> list[Signal]:
    """Twelve leads each."""
    table = pd.read_csv(folder / "ptbxl_database.csv")
    # The signals that the PulseImpute authors published are a test, too.
    published = table.patient_id[table.ecg_id.isin(_PULSEIMPUTE_RECORDS)]
    table = table[table.strat_fold.isin(_FOLDS[split]) & ~table.patient_id.isin(published)]
    names = table.filename_lr[table.ecg_id <= _LAST_RECORD]
    return [_read(folder / f"{name}.hea", None) for name in names]


def bidmc(folder: Path, split: str) -> list[Signal]:
    """ECG and PPG each."""
    return [_read(folder / f"bidmc{number:02}.hea", ("II", "PLETH")) for number in _BIDMC[split]]


def _read(header: Path, names: tuple[str, ...] | None) -> Signal:
    recording = io.read(header)
    present = [name.strip(", ") for name in recording.ch_names]
    if names and not set(names) <= set(present):
        raise InputError(f"{header} lacks one of the signals {', '.join(names)}.")
    return recording.get_data()[
        [present.index(name) for name in names] if names else slice(None)
    ].astype(float)
