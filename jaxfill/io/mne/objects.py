"""MNE-Python's `Raw` and `Epochs`, in and out."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import TypeAlias

import mne
import numpy as np

from jaxfill.core import labels, spans
from jaxfill.core.events import Event
from jaxfill.core.recording import Channel, Recording, Repaired, marked_by, restore_shape
from jaxfill.io.arrays import epoch_breaks
from jaxfill.io.guards import Stamps
from jaxfill.io.mne.info import new_info
from jaxfill.io.positions import as_position

Instance: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs

_KINDS = {"ecog": "ieeg", "seeg": "ieeg", "dbs": "ieeg"} | {k: k for k in labels.KINDS}


@dataclass(frozen=True)
class MneSource:
    instance: Instance  # our own copy
    stamps: Stamps

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        self.stamps.check()
        if isinstance(self.instance, mne.io.BaseRaw):
            samples = self.instance.get_data(list(picks), start, stop, verbose="error")
            return np.array(samples, np.float64)
        size = len(self.instance.times)
        first = start // size
        epochs = self.instance.get_data(copy=False)[first : -(-stop // size), list(picks)]
        joined = np.concatenate(epochs, axis=1, dtype=np.float64)
        return joined[:, start - first * size : stop - first * size]


def from_mne(original: Instance, stamps: Stamps | None = None) -> Recording:
    with mne.use_log_level("error"):
        instance = original.copy()
        is_raw = isinstance(instance, mne.io.BaseRaw)
        layout = None if is_raw else instance.load_data().get_data(copy=False).shape
    info = instance.info
    length = instance.n_times if layout is None else layout[0] * layout[2]
    channels = tuple(
        _channel(entry, kind, info["sfreq"], int(length))
        for entry, kind in zip(info["chs"], instance.get_channel_types(), strict=True)
    )
    events = _events(instance) if is_raw else ()
    joins = [event.onset for event in events if event.is_boundary]
    whole = {info["ch_names"].index(name): spans.as_spans([0, length]) for name in info["bads"]}
    files = instance.filenames if is_raw else [instance.filename]
    return Recording(
        channels,
        MneSource(instance, stamps or Stamps({})),
        events,
        breaks=epoch_breaks(layout, info["sfreq"]) if layout else tuple(sorted(set(joins))),
        marked=marked_by(events, channels) | whole,
        start_time=_start_time(instance),
        head_origin=_head_origin(info) if any(channel.position for channel in channels) else None,
        path=Path(files[0]) if files and files[0] else None,
        layout=layout,
    )


def to_mne(repaired: Repaired, blank: bool = False) -> Instance:
    """A copy of the user's object where there was one, with the fills and our marks."""
    recording = repaired.original
    length = round(recording.duration * recording.sfreq)
    read = repaired.blanked if blank else repaired.source.read
    data = read(range(len(recording.channels)), 0, length)
    is_epochs = len(recording.shape) == 3
    data = restore_shape(data, recording.shape) if is_epochs else data
    with mne.use_log_level("error"):
        if isinstance(recording.source, MneSource):
            instance = recording.source.instance.copy().load_data()
            instance.apply_function(lambda _: data, picks="all", channel_wise=False)
        elif is_epochs:
            instance = mne.EpochsArray(data, new_info(recording))
        else:
            instance = mne.io.RawArray(data, new_info(recording))
        add_marks(instance, repaired)
    return instance


def add_marks(instance: Instance, repaired: Repaired) -> None:
    """Our annotations, the events that the instance lacks, and its `bads`."""
    recording = repaired.original
    is_epochs, length = len(recording.shape) == 3, recording.channels[0].n_samples
    if not is_epochs:
        events = [] if isinstance(recording.source, MneSource) else repaired.portable_events()
        _annotate(instance, [*events, *repaired.marks()], recording)
    # Epochs have no marks, so there a channel with any sample left stays bad.
    instance.info["bads"] = [
        name
        for name, left in zip(instance.ch_names, repaired.left, strict=True)
        if spans.total(left) == length
        or (len(left) and is_epochs and name in instance.info["bads"])
    ]


def _channel(entry: dict, mne_type: str, sfreq: float, length: int) -> Channel:
    kind = _KINDS.get(mne_type, "misc")
    # MNE-Python calls every channel of many formats EEG, and has no type for PPG.
    kind, hint = ("", kind) if mne_type in ("eeg", "misc", "bio") else (kind, "")
    position = as_position(entry["loc"][:3]) if entry["loc"][:3].any() else None
    unit = "V" if entry["unit"] == mne.io.constants.FIFF.FIFF_UNIT_V else ""
    return Channel(entry["ch_name"], kind, sfreq, length, unit, position, hint)


def _events(raw: mne.io.BaseRaw) -> tuple[Event, ...]:
    notes = raw.annotations
    rows = zip(
        notes.onset - raw.first_time, notes.duration, notes.description, notes.ch_names, strict=True
    )
    return tuple(
        Event(float(at), float(span), str(text), tuple(names)) for at, span, text, names in rows
    )


def _start_time(instance: Instance) -> datetime | None:
    date = instance.info["meas_date"]
    return date and date + timedelta(seconds=float(getattr(instance, "first_time", 0)))


def _head_origin(info: mne.Info) -> tuple[float, float, float] | None:
    try:
        return as_position(mne.bem.fit_sphere_to_headshape(info, units="m", verbose="error")[1])
    except (RuntimeError, ValueError):  # too few digitised points
        return None


def _annotate(raw: mne.io.BaseRaw, events: Sequence[Event], recording: Recording) -> None:
    # MNE-Python numbers names that repeat.
    renamed = dict(zip(recording.ch_names, raw.ch_names, strict=True))
    if events:
        raw.annotations.append(
            [event.onset + raw.first_time for event in events],
            [event.duration for event in events],
            [event.description for event in events],
            [tuple(renamed[name] for name in event.ch_names) for event in events],
        )
