"""The `mimic` data set: five clean minutes of ECG or PPG, curated as in PulseImpute."""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from scipy import signal as dsp

from jaxfill.core.corpus import Layout, Participant, Window
from jaxfill.core.errors import InputError
from jaxfill.data_pipelines import ecg_quality, mimic_records, ppg_quality
from jaxfill.data_pipelines.builder import Plan, WindowBuilder
from jaxfill.data_pipelines.files import Files
from jaxfill.data_pipelines.mimic_records import Stretch
from jaxfill.data_pipelines.staging import Tally, Task

PHYSIONET = "https://physionet.org/files/mimic3wdb/1.0"
SFREQ, SECONDS = 100, 300
LAYOUTS = {kind: Layout(kind, float(SFREQ), SECONDS * SFREQ, "own", ()) for kind in ("ecg", "ppg")}
PARTICIPANTS = {kind: Participant("everybody", (kind.upper(),), (None,)) for kind in LAYOUTS}

_NAMES = {"ecg": r"(ML)?I{1,3}\+?|AV[RLF]|V[1-6]?\+?|MCL1?\+?|ECG", "ppg": r"PLETH ?[LR]?|PPG"}
_ENTRIES_PER_TASK = 16
_MOST_UNUSABLE = 0.2


def split_of_patient(patient: str) -> str:
    """80, 10 and 10 in a hundred, by the name alone: no other record can move a patient."""
    tenth = _number(patient) % 10
    return "train" if tenth < 8 else "validation" if tenth == 8 else "test"


def curate(raw: np.ndarray, kind: str) -> np.ndarray | str:
    """Five minutes at 100 Hz with NaN where they were invalid, or the reason to reject them."""
    invalid, time = ~np.isfinite(raw), np.arange(len(raw))
    if invalid.mean() > _MOST_UNUSABLE:
        return "over a fifth invalid"
    whole = np.interp(time, time[~invalid], raw[~invalid])
    lag = round(0.16 * len(raw) / SECONDS)
    if np.mean(np.abs(whole[lag:] - whole[:-lag]) < 1e-8) > _MOST_UNUSABLE:
        return "over a fifth flat"
    signal = dsp.resample(whole, SECONDS * SFREQ)
    if fault := (ecg_quality if kind == "ecg" else ppg_quality).fault(signal):
        return fault
    was_invalid = np.interp(np.arange(len(signal)) * len(raw) / len(signal), time, invalid) > 0
    return np.where(was_invalid, np.nan, signal)


@dataclass(frozen=True)
class _Entries(Task):
    files: Files
    entries: tuple[str, ...]
    kind: str
    most: int

    def windows(self, tally: Tally) -> Iterator[tuple[str, Window]]:
        for entry in self.entries:
            records = [] if entry.endswith("/") else [entry]
            if not records:
                with tally.skipping(entry):
                    listed = mimic_records.entries(self.files, entry)
                    records = mimic_records.records_among(self.files, listed, tally)
            for record in records:
                with tally.skipping(record):
                    yield from self._of_record(record, tally)

    def _of_record(self, record: str, tally: Tally) -> Iterator[tuple[str, Window]]:
        def is_wanted(name: str) -> bool:
            return bool(re.fullmatch(_NAMES[self.kind], name.strip(" ,").upper()))

        header = self.files.header(record)
        patient = mimic_records.patient_of(record, header)
        found = list(mimic_records.stretches(self.files, record, header, is_wanted, tally))
        if not found:
            tally.rejected[f"records without {self.kind.upper()}"] += 1
        for stretch in found:
            labels = f"patient:{patient}", f"signal:{stretch.name}"
            for start, signal in self._curated(record, stretch, tally):
                window = Window(signal[None], np.ones(1, bool), record, start, labels)
                yield split_of_patient(patient), window

    def _curated(self, record: str, stretch: Stretch, tally: Tally) -> Iterator[tuple[float, Any]]:
        size = round(SECONDS * stretch.sfreq)
        slots, spare = divmod(stretch.length, size)
        if not slots:
            tally.rejected["signals shorter than five minutes"] += 1
            return
        rng = np.random.default_rng(
            _number(f"{record.rpartition('/')[2]} {stretch.name} {stretch.start}")
        )
        starts = rng.integers(spare + 1) + size * np.sort(rng.permutation(slots)[: self.most])
        for start in starts.tolist():
            seconds = (stretch.start + start) / stretch.sfreq
            with tally.skipping(f"{record}, {stretch.name} at {seconds:.0f} s"):
                signal = curate(stretch.read(self.files, start, start + size), self.kind)
                if isinstance(signal, str):
                    tally.rejected[f"windows with {signal}"] += 1
                else:
                    yield seconds, signal


class Mimic(WindowBuilder):
    """Five-minute signals at 100 Hz from the MIMIC-III Waveform Database, or any like it."""

    CREDIT = "Moody et al. (2020), MIMIC-III Waveform Database. PhysioNet, ODbL."
    BUILDER_CONFIGS = [  # noqa: RUF012
        tfds.core.BuilderConfig(name=kind, description=f"Clean {kind.upper()}.") for kind in LAYOUTS
    ]

    def __init__(self, *, windows: int = 1, **common: Any) -> None:
        """`windows` is the most that are tried in each unbroken stretch of a signal."""
        if windows < 1:
            raise InputError(f"windows must be at least 1, not {windows}.")
        self._most = windows
        super().__init__(**common)

    def _plan(self) -> Plan:
        files, kind, tally = Files.at(self.source, PHYSIONET), self.builder_config.name, Tally()
        listed = mimic_records.entries(files)
        # A folder is left for its task to list: the database has tens of thousands.
        entries = [entry for entry in listed if entry.endswith("/")]
        entries += mimic_records.records_among(files, [e for e in listed if e[-1] != "/"], tally)
        if not entries:
            raise InputError(f"{self.source} has no WFDB record of waveforms. Check the path.")
        parts = (
            entries[i : i + _ENTRIES_PER_TASK] for i in range(0, len(entries), _ENTRIES_PER_TASK)
        )
        tasks = [
            _Entries(f"{part[0]} onward", PARTICIPANTS[kind], files, tuple(part), kind, self._most)
            for part in parts
        ]
        return Plan(LAYOUTS[kind], tasks, tally.skipped)


def _number(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8])
