"""Where an amplifier was stopped and started again, and MNE-Python marks no boundary."""

from dataclasses import replace

import mne
import numpy as np

from jaxfill.core import spans
from jaxfill.core.events import Event
from jaxfill.core.recording import Recording, samples_of
from jaxfill.io.mne import marks
from jaxfill.io.mne.objects import MneSource

# ANT Neuro measures the impedances at each stop and start. The number is GDF's for a new run.
_SIGNS = ("impedance", "BAD_disconnection", "Amplifier reconnected", "32766")
_REACH = 5  # samples by which such a mark may miss the join


def of(recording: Recording) -> list[float]:
    """In seconds. The join is the largest step near the marks."""
    first, picks = recording.channels[0], range(len(recording.channels))
    signs = [event for event in recording.events if event.description in _SIGNS]
    joins = []
    for start, stop in spans.union(
        samples_of(signs, first)[:, [1, 1]] + [-_REACH, _REACH]
    ).tolist():
        is_known = any(start <= at * first.sfreq <= stop for at in recording.breaks)
        if start > 0 and stop < first.n_samples and not is_known:
            steps = np.abs(np.nan_to_num(np.diff(recording.source.read(picks, start, stop))))
            shares = steps / steps.sum(axis=1, keepdims=True).clip(1e-300)
            joins.append((start + 1 + int(shares.sum(axis=0).argmax())) / first.sfreq)
    return joins


def marked(recording: Recording) -> Recording:
    """With MNE-Python's pair of marks at each, so that an output has them too."""
    assert isinstance(recording.source, MneSource)
    raw = recording.source.instance
    events = [Event(at, 0, f"{kind} boundary") for at in of(recording) for kind in ("BAD", "EDGE")]
    if not events or not isinstance(raw, mne.io.BaseRaw):
        return recording
    marks.annotate(raw, events, recording)
    return replace(recording, events=marks.events_of(raw))
