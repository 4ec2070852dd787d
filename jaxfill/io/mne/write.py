"""Write a repair as FIF."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne
import numpy as np

from jaxfill.core import progress
from jaxfill.core.errors import listing
from jaxfill.core.labels import REPAIRED_KINDS
from jaxfill.core.recording import Recording, Repaired
from jaxfill.io.marks import Marks
from jaxfill.io.mne import added, marks, objects
from jaxfill.io.mne.info import has_unit, new_info
from jaxfill.io.mne.numbering import event_ids, input_ids, renumbering_notes
from jaxfill.io.mne.objects import MneSource


def write_fif(path: Path, repaired: Repaired) -> list[str]:
    recording, notes = repaired.original, []
    with mne.use_log_level("error"):
        if len(recording.shape) == 3:
            instance = objects.to_mne(repaired)
            if instance.annotations is not None:  # the file will not tell of a `shift_time`
                stored = round(instance.tmin * recording.sfreq) / recording.sfreq
                instance.annotations.onset += stored - marks.first_time(instance)
        else:
            instance = _Streamed.of(repaired)
            notes = _annotate(instance, repaired)
            instance.annotations.description = np.array(
                marks.escaped(instance.annotations.description), str
            )
        original = recording.stored.instance if isinstance(recording.stored, MneSource) else None
        is_single = (
            isinstance(original, mne.io.Raw)
            and not original.preload
            and original.orig_format == "single"
            and all(entry["range"] == 1 for entry in original.info["chs"])
        )
        for entry in () if is_single else instance.info["chs"]:
            entry["cal"] = entry["range"] = 1.0  # a factor is stored in single precision
        for compensation in instance.info["comps"]:
            compensation["save_calibrated"] = True  # and not in terms of the old factors
        if (date := instance.info["meas_date"]) and abs(date.timestamp()) >= 2**31:
            instance.set_meas_date(None)
            notes.append(f"FIF holds dates from 1902 to 2037, so {date:%Y-%m-%d} is not stored.")
        instance.save(path, fmt="single" if is_single else "double")
    return [*notes, *_unit_notes(recording)]


def output_info(recording: Recording) -> mne.Info:
    if not isinstance(recording.stored, MneSource):
        return new_info(recording)
    info = added.widened_info(recording.stored.instance.info, recording)
    # MNE-Python calls every channel of many formats EEG. In FIF or in memory, the user chose.
    rows = zip(info["ch_names"], info.get_channel_types(), recording.channels, strict=True)
    others = {
        name: channel.kind
        for name, mne_type, channel in rows
        if mne_type == "eeg" and channel.kind not in REPAIRED_KINDS
    }
    if others and recording.format not in ("", "fif"):
        units = [entry["unit"] for entry in info["chs"]]
        info.set_channel_types(others, on_unit_change="ignore", verbose="error")
        for entry, unit in zip(info["chs"], units, strict=True):
            entry["unit"] = unit
    return info


def _annotate(raw: mne.io.BaseRaw, repaired: Repaired) -> list[str]:
    """Adds the events and our marks, unless marks of fills alone would renumber the events."""
    recording, ours = repaired.original, Marks(repaired)
    new, own = ours.new(), [event.description for event in (*ours.own(), *ours.joins())]
    before = input_ids(recording).items()
    would_renumber = (
        not any(mark.is_bad for mark in new)
        and before <= event_ids(own, "fif").items()
        and not before <= event_ids([*own, *(mark.description for mark in new)], "fif").items()
    )
    of_lost = set(ours.new(with_lost=True)) - set(new)
    if isinstance(recording.stored, MneSource):
        marks.annotate(raw, ours.joins(), recording)
    objects.annotate(raw, repaired, lambda mark: not would_renumber and mark not in of_lost)
    objects.update_bads(raw, repaired)
    if not would_renumber:
        return renumbering_notes(recording, map(str, raw.annotations.description), "fif")
    return [
        "The marks are listed in info['description'], and are no annotations. With any other "
        "annotation, MNE-Python would no longer give BrainVision's markers their numbers."
    ]


def _unit_notes(recording: Recording) -> list[str]:
    lost = [f"{c.name} ({c.unit})" for c in recording.channels if c.unit and not has_unit(c)]
    note = f"FIF cannot state the unit of {listing(lost)}. The values are stored as they are."
    return [note] if lost else []


class _Streamed(mne.io.BaseRaw):
    """Lets MNE-Python save a repair buffer by buffer."""

    @classmethod
    def of(cls, repaired: Repaired) -> "_Streamed":
        recording = repaired.original
        source, length = recording.stored, recording.channels[0].n_samples
        original = source.instance if isinstance(source, MneSource) else None
        first = original.first_samp if original else 0

        def read(start: int, stop: int) -> np.ndarray:
            progress.report("Writing", (start - first) / length)
            return repaired.source.read(range(len(recording.channels)), start - first, stop - first)

        raw = cls(
            output_info(recording),
            first_samps=[first],
            last_samps=[first + length - 1],
            filenames=[None],
            raw_extras=[{"read": read}],
            buffer_size_sec=10.0,
        )
        if original:
            notes = original.annotations
            raw.annotations.append(
                notes.onset, notes.duration, notes.description, notes.ch_names, extras=notes.extras
            )
        return raw

    def _read_segment_file(
        self, data: np.ndarray, idx: Any, fi: int, start: int, stop: int, *_: Any
    ) -> None:
        read: Callable[[int, int], np.ndarray] = self._raw_extras[fi]["read"]
        data[:] = read(start, stop)[idx]
