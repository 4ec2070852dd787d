"""MNE-Python's `Raw` and `Epochs`, in and out."""

import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, TypeAlias

import mne
import numpy as np
from mne.io.brainvision.brainvision import RawBrainVision
from mne.io.constants import FIFF

from jaxfill.core import labels, spans
from jaxfill.core.events import FILLED, MISSING, RECORD, SHARE_LEFT, Event
from jaxfill.core.recording import (
    Channel,
    Recording,
    Repaired,
    by_channel,
    marked_by,
    merged,
    restore_shape,
)
from jaxfill.io import guards
from jaxfill.io.arrays import epoch_breaks
from jaxfill.io.guards import Stamps
from jaxfill.io.marks import Marks
from jaxfill.io.mne import added, marks, record
from jaxfill.io.mne.info import TYPES, new_info
from jaxfill.io.positions import as_position

Instance: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs

_MAY_BE_SHIFTED = (
    "The annotations were placed in the epochs by their times. If `shift_time` was called before "
    "the epochs were saved or resampled, they are off by that shift, and nothing shows it."
)
_KINDS = {"ecog": "ieeg", "seeg": "ieeg", "dbs": "ieeg"} | {k: k for k in labels.KINDS}


@dataclass(frozen=True)
class MneSource:
    instance: Instance  # our own copy
    stamps: Stamps

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        self.stamps.check()
        if isinstance(self.instance, mne.io.BaseRaw):
            samples = self.instance.get_data(list(picks), start, stop, verbose="error")
            return np.require(samples, np.float64, ["OWNDATA"])
        size = len(self.instance.times)
        first = start // size
        epochs = self.instance.get_data(copy=False)[first : -(-stop // size)].swapaxes(0, 1)
        joined = epochs[list(picks)].reshape(len(picks), -1).astype(np.float64, copy=False)
        return joined[:, start - first * size : stop - first * size]


def from_mne(original: Instance, stamps: Stamps | None = None) -> Recording:
    """`stamps` are given by a reader of ours, which sees to the file's header itself."""
    with mne.use_log_level("error"):
        instance = original.copy()
        is_raw = isinstance(instance, mne.io.BaseRaw)
        layout = None if is_raw else instance.load_data().get_data(copy=False).shape
    info = instance.info
    length = instance.n_times if layout is None else layout[0] * layout[2]
    guards.check_in_memory("recording", info["nchan"], length, info["sfreq"])
    channels = tuple(
        _channel(entry, kind, info["sfreq"], int(length))
        for entry, kind in zip(info["chs"], instance.get_channel_types(), strict=True)
    )
    events = marks.events_of(instance) if is_raw else ()
    joins = [event.onset for event in events if event.is_boundary]
    earlier = record.of_raw(instance, joins, not stamps) if is_raw else _in_epochs(instance)
    joins += record.pauses_in_files(instance) if is_raw else ()
    fills = by_channel([mark for mark in earlier.marks if mark.word == FILLED], channels)
    marked = marked_by([*events, *earlier.marks], channels)
    if not is_raw:  # their annotations still call a repaired span bad
        marked = {i: spans.difference(rows, fills.get(i, rows[:0])) for i, rows in marked.items()}
    whole = {info["ch_names"].index(name): spans.as_spans([0, length]) for name in info["bads"]}
    named = instance.filenames if is_raw else [instance.filename]
    files = [Path(file) for file in named if file]
    return Recording(
        channels,
        MneSource(instance, stamps or Stamps({})),
        events,
        breaks=epoch_breaks(layout, info["sfreq"]) if layout else tuple(sorted(set(joins))),
        marked=merged(marked, whole),
        start_time=_start_time(instance),
        head_origin=_head_origin(info) if any(channel.position for channel in channels) else None,
        path=files[0] if files else None,
        companions=tuple(files[1:]),
        layout=layout,
        baseline=None if is_raw else _baseline(instance),
        conditions=() if is_raw else conditions(instance),
        reference=_reference(info),
        was_rereferenced=bool(info["custom_ref_applied"]),
        notes=tuple(earlier.notes),
        fills=fills,
        repaired_marks=tuple(mark for mark in earlier.marks if is_raw and not mark.word),
    )


def to_mne(repaired: Repaired, marks: bool | None = None) -> Instance:
    """A copy of the user's object where there was one, with the fills and their record.

    Of our marks, True makes all annotations, None those that reject trials, and False none.
    """
    recording = repaired.original
    length = round(recording.duration * recording.sfreq)
    data = repaired.source.read(range(len(recording.channels)), 0, length)
    is_epochs = len(recording.shape) == 3
    data = restore_shape(data, recording.shape) if is_epochs else data
    with mne.use_log_level("error"):
        if isinstance(recording.stored, MneSource):
            instance = recording.stored.instance.copy().load_data()
            added.widen(instance, recording)
            instance.apply_function(lambda _: data, picks="all", channel_wise=False)
        elif is_epochs:
            instance = mne.EpochsArray(data, new_info(recording))
        else:
            instance = mne.io.RawArray(data, new_info(recording))
        is_brainvision = not is_epochs and (
            recording.format == "brainvision" or _is_numbered_as_brainvision(instance)
        )
        if not is_epochs:
            annotate(instance, repaired, lambda mark: mark.is_bad if marks is None else marks)
        elif marks is not False and repaired.trials:
            own = record.column(instance, _recorded(Marks(repaired).new(with_lost=True), repaired))
            instance.metadata = with_columns(instance, repaired.trials).assign(**{RECORD: own})
        update_bads(instance, repaired)
    if is_brainvision:
        # MNE-Python takes `Stimulus/S  7` for event 7 only in this class, or if all are like it.
        instance.__class__ = RawBrainVision
    return instance


def annotate(raw: mne.io.BaseRaw, repaired: Repaired, is_shown: Callable[[Event], bool]) -> None:
    """Each mark of ours becomes an annotation if it is to be shown, and else joins the record."""
    recording, ours = repaired.original, Marks(repaired)
    new = ours.new(with_lost=True)
    if not isinstance(recording.stored, MneSource):
        marks.annotate(raw, [*recording.events, *ours.joins()], recording)
    # The annotations may spell a channel otherwise, since MNE-Python numbers names that repeat.
    spelt = dict(zip(raw.ch_names, recording.ch_names, strict=True))
    own = [replace(e, ch_names=tuple(spelt[n] for n in e.ch_names)) for e in marks.events_of(raw)]
    texts, hidden = [ours.description(event) for event in own], {}
    for index, (event, text) in enumerate(zip(own, texts, strict=True)):
        if text != event.description and not is_shown(renamed := replace(event, description=text)):
            hidden[index] = renamed
    if texts != list(raw.annotations.description):
        raw.annotations.description = np.array(texts)
        raw.annotations.delete(list(hidden))
    marks.annotate(raw, list(filter(is_shown, new)), recording)
    rest = [*hidden.values(), *(mark for mark in new if not is_shown(mark))]
    record.put(raw, _recorded(rest, repaired))


def update_bads(instance: Instance, repaired: Repaired) -> None:
    """And the projector that has left them out."""
    recording = repaired.original
    is_epochs, length = len(recording.shape) == 3, recording.channels[0].n_samples
    were_bad = {*instance.info["bads"], *instance.ch_names[recording.n_stored :]}
    # Epochs have no marks, so there a channel with any sample left stays bad.
    instance.info["bads"] = [
        name
        for name, left in zip(instance.ch_names, repaired.left, strict=True)
        if spans.total(left) == length or (len(left) and is_epochs and name in were_bad)
    ]
    _widen_average_reference(instance, were_bad - set(instance.info["bads"]))


def type_of(recording: Recording, kind: str) -> str:
    """What `to_mne` calls most of the channels of this kind."""
    if not isinstance(source := recording.stored, MneSource):
        return TYPES.get(kind, kind)
    pairs = zip(source.instance.get_channel_types(), recording.channels, strict=False)
    return statistics.mode([own for own, channel in pairs if channel.kind == kind] or [kind])


def conditions(epochs: mne.BaseEpochs) -> tuple[str, ...]:
    names = {code: name for name, code in epochs.event_id.items()}
    return tuple(names.get(code, str(code)) for code in epochs.events[:, 2].tolist())


def with_columns(epochs: mne.BaseEpochs, columns: Mapping[str, np.ndarray]) -> Any:
    """Its metadata with these. What an earlier repair has filled stays filled."""
    import pandas as pd

    frame = pd.DataFrame(index=epochs.selection) if epochs.metadata is None else epochs.metadata
    earlier = {name: frame[name].to_numpy() for name in columns if name in frame}
    earlier.pop(SHARE_LEFT, None)
    return frame.assign(**{k: np.maximum(x, earlier.get(k, x)) for k, x in columns.items()})


def windows(epochs: mne.BaseEpochs, recording: Recording) -> np.ndarray:
    """Where each epoch starts and stops in the recording that it was cut from, in seconds."""
    source = recording.stored
    first = float(getattr(source.instance, "first_time", 0)) if isinstance(source, MneSource) else 0
    starts = marks.epoch_starts(epochs) - first
    return np.c_[starts, starts + len(epochs.times) / epochs.info["sfreq"]]


def _recorded(events: Sequence[Event], repaired: Repaired) -> list[Event]:
    """Without the channels that were wholly left. They are in `bads`, which the user may change."""
    left = {(lost.name,) for lost in Marks(repaired).lost if lost.word == MISSING}
    return [event for event in events if event.word != MISSING or event.ch_names not in left]


def _in_epochs(epochs: mne.BaseEpochs) -> record.Found:
    """Their record, and what their annotations say of a channel."""
    notes = epochs.annotations
    events = () if notes is None else marks.events_in(notes, 0.0, epochs.ch_names)
    found = record.of_epochs(epochs, events)
    own = [e for e in marks.within_epochs(epochs, events) if e.word or e.declares_a_gap]
    found.marks += own
    if own and (epochs.filename or epochs._raw_sfreq != epochs.info["sfreq"]):
        found.notes.append(_MAY_BE_SHIFTED)
    return found


def _widen_average_reference(instance: Instance, restored: set[str]) -> None:
    """A projector from when a channel was bad or absent would leave it in the old reference."""
    types = dict(zip(instance.ch_names, instance.get_channel_types(), strict=True))
    for projector in instance.info["projs"]:
        if projector["kind"] == FIFF.FIFFV_PROJ_ITEM_EEG_AVREF and not projector["active"]:
            old = set(projector["data"]["col_names"])
            averaged = {types[name] for name in old & set(types)}
            names = [n for n in types if n in old or (n in restored and types[n] in averaged)]
            if set(names) - old:
                weights = np.full((1, len(names)), len(names) ** -0.5)
                projector["data"].update(col_names=names, data=weights, ncol=len(names))


def _is_numbered_as_brainvision(raw: mne.io.BaseRaw) -> bool:
    if not len(raw.annotations):
        return False
    own, plain = (mne.events_from_annotations(raw, way, regexp=None)[1] for way in ("auto", None))
    return bool(own != plain)


def _baseline(epochs: mne.BaseEpochs) -> tuple[int, int] | None:
    """None also if the epochs were cropped since, so that it is no longer whole."""
    if epochs.baseline is None:
        return None
    times, step = epochs.times, 1 / epochs.info["sfreq"]
    low, high = epochs.baseline
    inside = np.flatnonzero((low <= times) & (times <= high))
    is_whole = times[0] - step < low and high < times[-1] + step
    return (int(inside[0]), int(inside[-1]) + 1) if is_whole and len(inside) else None


def _reference(info: mne.Info) -> str:
    """An EEG channel stores the position of its reference beside its own."""
    found = (e for e in info["chs"] if e["loc"][:3].any() and all(e["loc"][:3] == e["loc"][3:6]))
    return next((str(entry["ch_name"]) for entry in found), "")


def _channel(entry: dict, mne_type: str, sfreq: float, length: int) -> Channel:
    kind = _KINDS.get(mne_type, "misc")
    # MNE-Python calls every channel of many formats EEG, and has no type for PPG.
    kind, hint = ("", kind) if mne_type in ("eeg", "misc", "bio") else (kind, "")
    position = as_position(entry["loc"][:3]) if entry["loc"][:3].any() else None
    unit = "V" if entry["unit"] == FIFF.FIFF_UNIT_V else ""
    return Channel(entry["ch_name"], kind, sfreq, length, unit, position, hint)


def _start_time(instance: Instance) -> datetime | None:
    date = instance.info["meas_date"]
    return date and date + timedelta(seconds=float(getattr(instance, "first_time", 0)))


def _head_origin(info: mne.Info) -> tuple[float, float, float] | None:
    try:
        return as_position(mne.bem.fit_sphere_to_headshape(info, units="m", verbose="error")[1])
    except (RuntimeError, ValueError):  # too few digitised points
        return None
