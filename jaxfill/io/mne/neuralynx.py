"""Read a folder of Neuralynx channels, or one `.ncs` file of it.

MNE-Python's reader takes one rate, no empty file and no events, and writes zeros for lost records.
"""

import glob
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from jaxfill.core import spans
from jaxfill.core.errors import InputError, listing
from jaxfill.core.events import PADDING
from jaxfill.core.recording import Recording
from jaxfill.io import guards, optional, signatures
from jaxfill.io.mne import files

_HEADER_BYTES = 16384
_RECORD = np.dtype(
    [("time", "<u8"), ("channel", "<u4"), ("rate", "<u4"), ("valid", "<u4"), ("data", "<i2", 512)]
)
_EVENT = np.dtype([("", "V6"), ("time", "<u8"), ("", "V42"), ("text", "S128")])
_LONGEST_LOSS = 10.0  # seconds; a longer silence is a pause
_LOST = "BAD_lost records"


def read(path: Path) -> Recording:
    optional.require("neo")
    folder = path if path.is_dir() else path.parent
    named = sorted(signatures.channel_files(path)) if path.is_dir() else [path]
    by_rate = defaultdict(list)
    for file in named:
        if file.stat().st_size >= _HEADER_BYTES + _RECORD.itemsize:
            by_rate[int(_record(file, 0)["rate"])].append(file)
    if not by_rate:
        raise InputError("it holds no samples")
    rate = max(by_rate, key=lambda rate: (len(by_rate[rate]), -rate))
    chosen = by_rate[rate]
    first, last = (int(_record(chosen[0], index)["time"]) for index in (0, -1))
    guards.check_fits_memory((len(chosen), (last - first) * 1e-6 * rate))
    skipped = [glob.escape(file.name) for file in folder.iterdir() if file not in chosen]
    with guards.library("MNE-Python"), mne.use_log_level("error"):
        # Each partial read would load all the samples anew.
        raw = mne.io.read_raw_neuralynx(folder, preload=True, exclude_fname_patterns=skipped)
    lost = _mark_silences(raw)
    logs = sorted(folder.glob("*.nev"))
    for log in logs:
        _add_events(raw, log, first)
    recording = files.opened(path, raw, [*chosen, *logs])
    # MNE-Python calls every channel a depth contact, also one named ECG.
    channels = tuple(replace(channel, kind="", hint="ieeg") for channel in recording.channels)
    left = listing(file.name for file in named if file not in chosen)
    note = f"The channels at {rate} Hz were read. {left} are empty or at another rate."
    return replace(
        recording,
        channels=channels,
        marked=dict.fromkeys(range(len(channels)), lost) if len(lost) else {},
        notes=(f"{note} Name such a file to read it alone.",) if left else (),
    )


def _record(file: Path, index: int) -> np.ndarray:
    count = (file.stat().st_size - _HEADER_BYTES) // _RECORD.itemsize
    offset = _HEADER_BYTES + index % count * _RECORD.itemsize
    return np.fromfile(file, _RECORD, 1, offset=offset)[0]


def _mark_silences(raw: mne.io.BaseRaw) -> spans.Spans:
    """Returns the short ones, which are losses. MNE-Python's marks end a sample early."""
    notes, sfreq = raw.annotations, raw.info["sfreq"]
    onsets, durations = notes.onset - raw.first_time, notes.duration + 1 / sfreq
    is_loss = durations <= _LONGEST_LOSS
    raw.set_annotations(mne.Annotations(onsets, durations, np.where(is_loss, _LOST, PADDING)))
    return spans.as_spans(np.round(np.c_[onsets, onsets + durations][is_loss] * sfreq))


def _add_events(raw: mne.io.BaseRaw, log: Path, first: int) -> None:
    count = max(log.stat().st_size - _HEADER_BYTES, 0) // _EVENT.itemsize
    rows = np.fromfile(log, _EVENT, count, offset=_HEADER_BYTES * bool(count))
    onsets = (rows["time"].astype(float) - first) * 1e-6
    inside = (onsets >= 0) & (onsets <= raw.times[-1])
    texts = [text.partition(b"\0")[0].decode("latin-1") for text in rows["text"][inside]]
    if texts:
        raw.annotations.append(onsets[inside] + raw.first_time, 0, texts)
