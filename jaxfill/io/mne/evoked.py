"""MNE-Python's `Evoked`, in and out. The averages of one file are repaired together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import mne
import numpy as np

from jaxfill.core import spans
from jaxfill.core.errors import InputError
from jaxfill.core.recording import Recording, Repaired
from jaxfill.io.mne import objects


@dataclass(frozen=True)
class Averages(objects.MneSource):
    """Its `instance` is a `Raw` in which they lie end to end."""

    evokeds: Sequence[mne.Evoked]


def holds(recording: Recording) -> bool:
    return isinstance(recording.stored, Averages)


def recording_of(
    evokeds: Sequence[mne.Evoked], opened: Callable[[mne.io.BaseRaw], Recording]
) -> Recording:
    if any(each.kind != "average" for each in evokeds):
        raise InputError("Cannot repair a standard error. Give the averages alone.")
    first, lengths = evokeds[0], [len(each.times) for each in evokeds]
    joined = np.hstack([each.data for each in evokeds])
    recording = opened(mne.io.RawArray(joined, first.info, verbose="error"))
    source = recording.source
    assert isinstance(source, objects.MneSource)
    are_alike = len({(each.first, each.last, each.baseline) for each in evokeds}) == 1
    return replace(
        recording,
        source=Averages(source.instance, source.stamps, [each.copy() for each in evokeds]),
        breaks=tuple((np.cumsum(lengths[:-1]) / first.info["sfreq"]).tolist()),
        layout=(len(evokeds), *first.data.shape) if are_alike and evokeds[1:] else None,
        baseline=objects._baseline(first) if are_alike else None,
    )


def to_mne(repaired: Repaired) -> mne.Evoked | list[mne.Evoked]:
    """An average has no annotations, so a channel with any sample left is in `bads`."""
    recording, source = repaired.original, repaired.original.stored
    assert isinstance(source, Averages)
    raw = objects.to_mne(replace(repaired, original=replace(recording, layout=None), trials=None))
    lost = zip(raw.ch_names, recording.channels, repaired.left, strict=True)
    left = {name for name, channel, rows in lost if channel.may_change and spans.total(rows)}
    raw.info["bads"] = [name for name in raw.ch_names if name in {*left, *raw.info["bads"]}]
    evokeds, data = [each.copy() for each in source.evokeds], raw.get_data()
    for evoked, (start, stop) in zip(evokeds, recording.segments(0), strict=True):
        evoked.info, evoked.data = raw.info.copy(), data[:, start:stop].copy()
    return evokeds if evokeds[1:] else evokeds[0]


def write(path: Path, repaired: Repaired) -> list[str]:
    mne.write_evokeds(path, to_mne(repaired), verbose="error")
    return []
