"""The `ptbxl` data set."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import tensorflow_datasets as tfds

from jaxfill.core.corpus import Layout, Window
from jaxfill.core.errors import InputError
from jaxfill.data_pipelines import ptbxl_table, remote
from jaxfill.data_pipelines.builder import Plan, WindowBuilder
from jaxfill.data_pipelines.files import Files
from jaxfill.data_pipelines.ptbxl_table import DATABASE, EVERYBODY, FOLDS, LEADS, STATEMENTS, Row
from jaxfill.data_pipelines.staging import Tally, Task
from jaxfill.numerics.signals import Signal

PHYSIONET = "https://physionet.org/files/ptb-xl"
# Later versions drop duplicates, which moves the rows that PulseImpute's masks are seeded by.
VERSIONS = {"official": "1.0.3", "pulseimpute": "1.0.1"}

_PULSEIMPUTE_RECORDS = 21_837
_SECONDS = 10
_RECORDS_PER_TASK = 128


@dataclass(frozen=True)
class _Records(Task):
    files: Files
    rows: tuple[Row, ...]
    sfreq: int

    @property
    def is_throttled(self) -> bool:
        return self.files.is_remote

    def windows(self, tally: Tally) -> Iterator[tuple[str, Window]]:
        for row, read in remote.in_parallel(lambda row: self._read(row.record), self.rows):
            with tally.skipping(row.record):
                signal = read.result()
                yield (
                    row.split,
                    Window(signal, np.ones(len(LEADS), bool), row.record, 0, row.labels),
                )

    def _read(self, record: str) -> Signal:
        signal, sfreq = self.files.samples(record, list(LEADS))
        if (sfreq, signal.shape[1]) != (self.sfreq, _SECONDS * self.sfreq):
            raise InputError(f"it has {signal.shape[1]} samples at {sfreq:g} Hz")
        return signal


class Ptbxl(WindowBuilder):
    """PTB-XL: clinical twelve-lead ECGs of ten seconds, in mV, with their statements."""

    CREDIT = "Wagner et al. (2020), PTB-XL. PhysioNet, CC BY 4.0."
    BUILDER_CONFIGS = [  # noqa: RUF012
        tfds.core.BuilderConfig(name=f"{folds}_{sfreq}", description=f"{folds} folds, {sfreq} Hz.")
        for folds in FOLDS
        for sfreq in (100, 500)
    ]

    def _plan(self) -> Plan:
        folds, _, rate = self.builder_config.name.partition("_")
        files = Files.at(self.source, f"{PHYSIONET}/{VERSIONS[folds]}")
        sfreq = int(rate)
        rows, skipped = ptbxl_table.rows(files.read(DATABASE), files.read(STATEMENTS), folds, sfreq)
        parts = [rows[i : i + _RECORDS_PER_TASK] for i in range(0, len(rows), _RECORDS_PER_TASK)]
        tasks = [
            _Records(f"{part[0].record} onward", EVERYBODY, files, tuple(part), sfreq)
            for part in parts
        ]
        notes = []
        if folds == "pulseimpute" and (count := len(rows) + len(skipped)) != _PULSEIMPUTE_RECORDS:
            notes.append(
                f"The table has {count:,} records, and PulseImpute's has {_PULSEIMPUTE_RECORDS:,}. "
                f"For the paper's data, give version {VERSIONS[folds]} or --source physionet."
            )
        return Plan(Layout("ecg", float(sfreq), _SECONDS * sfreq, "own", ()), tasks, skipped, notes)
