"""Where an amplifier was stopped and started again, and MNE-Python marks no boundary."""

from dataclasses import replace

import mne
import numpy as np
from mne.io.ctf import RawCTF

from jaxfill.core import spans
from jaxfill.core.recording import Recording, samples_of
from jaxfill.io.marks import boundaries
from jaxfill.io.mne import marks
from jaxfill.io.mne.objects import MneSource

# ANT Neuro measures the impedances at each stop and start. The number is GDF's for a new run.
_SIGNS = ("impedance", "BAD_disconnection", "Amplifier reconnected", "32766")
_REACH = 5  # samples by which such a mark may miss the join


def of(recording: Recording) -> list[float]:
    """In seconds. The join is the largest step near the marks."""
    first, picks = recording.channels[0], range(len(recording.channels))
    signs = [event for event in recording.events if event.description in _SIGNS]
    joins = _of_trials(recording)
    for start, stop in spans.union(
        samples_of(signs, first)[:, [1, 1]] + [-_REACH, _REACH]
    ).tolist():
        is_known = any(start <= at * first.sfreq <= stop for at in recording.breaks)
        if start > 0 and stop < first.n_samples and not is_known:
            steps = np.abs(np.nan_to_num(np.diff(recording.source.read(picks, start, stop))))
            shares = steps / steps.sum(axis=1, keepdims=True).clip(1e-300)
            joins.append((start + 1 + int(shares.sum(axis=0).argmax())) / first.sfreq)
    return joins


def _of_trials(recording: Recording) -> list[float]:
    """CTF stores trials end to end, and a continuous run in the same way. Only trials jump."""
    raw = getattr(recording.source, "instance", None)
    if not isinstance(raw, RawCTF) or len(raw.filenames) > 1:
        return []
    size = raw._raw_extras[0]["res4_nsamp"]
    starts = np.arange(size - raw.first_samp % size, raw.n_times - _REACH, size)
    if not len(starts := starts[starts >= _REACH]):
        return []
    near = recording.source.read(range(len(raw.ch_names)), starts[0] - _REACH, starts[0] + _REACH)
    steps = np.abs(np.diff(near))
    jumps = np.mean(steps[steps.any(axis=1)].argmax(axis=1) == _REACH - 1) > 0.5
    return (starts / raw.info["sfreq"]).tolist() if jumps else []


def marked(recording: Recording) -> Recording:
    """With MNE-Python's pair of marks at each, so that an output has them too."""
    assert isinstance(recording.source, MneSource)
    raw = recording.source.instance
    events = boundaries(of(recording))
    if not events or not isinstance(raw, mne.io.BaseRaw):
        return recording
    marks.annotate(raw, events, recording)
    return replace(recording, events=marks.events_of(raw))
