"""The `mimic` data set: five clean minutes of ECG or PPG, curated as in PulseImpute."""

import hashlib
import os
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow_datasets as tfds
from scipy import signal as dsp

from jaxfill.core import spans
from jaxfill.core.corpus import Layout, Participant, Window
from jaxfill.core.errors import InputError
from jaxfill.data_pipelines import ecg_quality, mimic_patients, mimic_records, ppg_quality, remote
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
_HELD_SECONDS = 2.0  # longer than the pause between two beats


def split_of_patient(patient: str) -> str:
    """80, 10 and 10 in a hundred, by the name alone: no other record can move a patient."""
    tenth = _number(mimic_patients.canonical(patient)) % 10
    return "train" if tenth < 8 else "validation" if tenth == 8 else "test"


def curate(raw: np.ndarray, kind: str, keep_coarse: bool = False) -> np.ndarray | str:
    """Five minutes at 100 Hz with NaN where they were invalid, or the reason to reject them."""
    invalid, time = ~np.isfinite(raw), np.arange(len(raw))
    if invalid.mean() > _MOST_UNUSABLE:
        return "over a fifth invalid"
    whole = np.interp(time, time[~invalid], raw[~invalid])
    lag = round(0.16 * len(raw) / SECONDS)
    if np.mean(np.abs(whole[lag:] - whole[:-lag]) < 1e-8) > _MOST_UNUSABLE:
        lengths = np.diff(spans.find(np.abs(np.diff(whole)) < 1e-8)).ravel()
        held = lengths[lengths >= _HELD_SECONDS * len(raw) / SECONDS].sum()
        if held > _MOST_UNUSABLE * len(raw):
            return "over a fifth flat"
        if not keep_coarse:
            return "over a fifth flat in short runs, as in coarse steps (see --keep_coarse)"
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
    keep_coarse: bool
    patients: tuple[tuple[str, str], ...]  # of the record sets, where the matched subset tells

    @property
    def key(self) -> str:
        """Work from before revision 1 is kept only for MIMIC-III, which that did not change."""
        if all(map(mimic_patients.is_of_mimic_3, self.entries)):
            return super().key
        return hashlib.sha256(f"{self!r}, revision 1".encode()).hexdigest()[:24]

    @property
    def is_throttled(self) -> bool:
        return self.files.is_remote

    def windows(self, tally: Tally) -> Iterator[tuple[str, Window]]:
        # An entry waits for requests in the shared pool, so it cannot run there itself.
        with ThreadPoolExecutor(_ENTRIES_PER_TASK) as threads:
            for _, outcome in remote.in_parallel(self._of_entry, self.entries, threads):
                windows, own = outcome.result()
                tally.add(own)
                yield from windows

    def _of_entry(self, entry: str) -> tuple[list[tuple[str, Window]], Tally]:
        windows: list[tuple[str, Window]] = []
        records, tally = [] if entry.endswith("/") else [entry], Tally()
        if not records:
            with tally.skipping(entry):
                listed = mimic_records.entries(self.files, entry)
                records = mimic_records.records_among(self.files, listed, tally)
        for record in records:
            with tally.skipping(record):
                windows += self._of_record(record, tally)
        return windows, tally

    def _of_record(self, record: str, tally: Tally) -> Iterator[tuple[str, Window]]:
        def is_wanted(name: str) -> bool:
            return bool(re.fullmatch(_NAMES[self.kind], name.strip(" ,").upper()))

        header = self.files.header(record)
        number = mimic_patients.record_set(record)
        patient = mimic_patients.named(record, header) or dict(self.patients).get(number, number)
        found = list(mimic_records.stretches(self.files, record, header, is_wanted, tally))
        if not found:
            tally.rejected[f"records without {self.kind.upper()}"] += 1
        for stretch in found:
            labels = f"patient:{patient}", f"signal:{stretch.name}"
            for start, signal in self._curated(record, stretch, tally):
                window = Window(
                    signal[None].astype(np.float32), np.ones(1, bool), record, start, labels
                )
                yield split_of_patient(patient), window

    def _curated(self, record: str, stretch: Stretch, tally: Tally) -> Iterator[tuple[float, Any]]:
        size = round(SECONDS * stretch.frame_rate)
        slots, spare = divmod(stretch.length, size)
        if not slots:
            tally.rejected["signals shorter than five minutes"] += 1
            return
        rng = np.random.default_rng(
            _number(f"{record.rpartition('/')[2]} {stretch.name} {stretch.start}")
        )
        starts = rng.integers(spare + 1) + size * np.sort(rng.permutation(slots)[: self.most])

        def curated(start: int) -> np.ndarray | str:
            return curate(
                stretch.read(self.files, start, start + size), self.kind, self.keep_coarse
            )

        for start, outcome in remote.in_parallel(curated, starts.tolist()):
            seconds = (stretch.start + start) / stretch.frame_rate
            with tally.skipping(f"{record}, {stretch.name} at {seconds:.0f} s"):
                signal = outcome.result()
                if isinstance(signal, str):
                    tally.rejected[f"windows with {signal}"] += 1
                else:
                    yield seconds, signal


class Mimic(WindowBuilder):
    """Five-minute signals at 100 Hz from MIMIC-III's or MIMIC-IV's waveforms, or any like them."""

    CREDIT = "Moody et al. (2020), MIMIC-III Waveform Database. PhysioNet, ODbL."
    BUILDER_CONFIGS = [  # noqa: RUF012
        tfds.core.BuilderConfig(name=kind, description=f"Clean {kind.upper()}.") for kind in LAYOUTS
    ]

    def __init__(
        self,
        *,
        windows: int = 1,
        keep_coarse: bool = False,
        patients: str | os.PathLike[str] | None = None,
        **common: Any,
    ) -> None:
        """`windows` is the most that are tried in each unbroken stretch of a signal.

        `keep_coarse` keeps signals that the paper takes for flat because their steps are coarse.
        `patients` is the matched subset, which tells whose the numbered records are. It is
        PhysioNet's if the source is, and "" does without.
        """
        if windows < 1:
            raise InputError(f"windows must be at least 1, not {windows}.")
        self._most, self._keep_coarse = windows, keep_coarse
        self._patients = None if patients is None else os.fspath(patients)
        remote.refuse_password(self._patients or "")
        super().__init__(**common)

    def _plan(self) -> Plan:
        files, kind, tally = Files.at(self.source, PHYSIONET), self.builder_config.name, Tally()
        listed = mimic_records.entries(files)
        # A folder is left for its task to list: the database has tens of thousands.
        entries = [entry for entry in listed if entry.endswith("/")]
        entries += mimic_records.records_among(files, [e for e in listed if e[-1] != "/"], tally)
        if not entries:
            raise InputError(f"{self.source} has no WFDB record of waveforms. Check the path.")
        matched = (
            "physionet" if self._patients is None and files.root == PHYSIONET else self._patients
        )
        known = {}
        if matched:
            known = mimic_patients.of_record_sets(Files.at(matched, mimic_patients.MATCHED))
        tasks = []
        for first in range(0, len(entries), _ENTRIES_PER_TASK):
            part = tuple(entries[first : first + _ENTRIES_PER_TASK])
            numbers = sorted(known.keys() & set(map(mimic_patients.record_set, part)))
            patients = tuple((number, known[number]) for number in numbers)
            options = kind, self._most, self._keep_coarse, patients
            tasks.append(_Entries(f"{part[0]} onward", PARTICIPANTS[kind], files, part, *options))
        notes = []
        if not matched and any(map(mimic_patients.is_anonymous, entries)):
            notes.append(
                "Numbered records name no patient, so one patient may lie in two splits. Give the "
                "matched subset as --patients."
            )
        return Plan(LAYOUTS[kind], tasks, tally.skipped, notes)


def _number(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8])
