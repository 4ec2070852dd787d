"""Events to and from MNE-Python's annotations."""

import re
from collections.abc import Sequence

import mne
import numpy as np

from jaxfill.core import labels
from jaxfill.core.events import Event
from jaxfill.core.recording import Recording

# MNE-Python's default browser forgets the channels of an annotation that is dragged, and cannot tie
# a new one to any. So a text may name its channel too, as in `BAD_pop [Cz]`.
NAMING = re.compile(r"(?P<text>bad.*?) ?\[(?P<channel>.+)\]", re.IGNORECASE)


def events_of(raw: mne.io.BaseRaw) -> tuple[Event, ...]:
    return events_in(raw.annotations, raw.first_time, raw.ch_names)


def first_time(epochs: mne.BaseEpochs) -> float:
    """Of each epoch, in seconds from its event. `shift_time` changes `times`, and not this."""
    return float(epochs._raw_times[epochs._decim_slice][0])


def epoch_starts(epochs: mne.BaseEpochs) -> np.ndarray:
    # Events count samples at the rate of the continuous recording, even after a resampling.
    return np.asarray(epochs.events[:, 0] / epochs._raw_sfreq + first_time(epochs))


def within_epochs(epochs: mne.BaseEpochs, events: Sequence[Event]) -> list[Event]:
    """Those that name channels, cut to each epoch. The epochs lie end to end."""
    seconds = len(epochs.times) / epochs.info["sfreq"]
    starts, found = epoch_starts(epochs), []
    for event in filter(lambda event: event.ch_names, events):
        lows = (event.onset - starts).clip(0, seconds)
        highs = (event.onset + event.duration - starts).clip(0, seconds)
        found += [
            Event(at * seconds + lows[at], highs[at] - lows[at], event.description, event.ch_names)
            for at in np.flatnonzero(highs > lows).tolist()
        ]
    return found


def annotate(raw: mne.io.BaseRaw, events: Sequence[Event], recording: Recording) -> None:
    # MNE-Python numbers names that repeat.
    renamed = dict(zip(recording.ch_names, raw.ch_names, strict=True))
    if events:
        raw.annotations.append(
            [event.onset + raw.first_time for event in events],
            [event.duration for event in events],
            [event.description for event in events],
            [tuple(renamed[name] for name in event.ch_names) for event in events],
        )


def escaped(texts: Sequence[str]) -> list[str]:
    """FIF holds Latin-1. MNE-Python reads other letters back only from references of six digits."""
    if all(max(text, default="") <= "\xff" for text in texts):
        return list(texts)
    return [re.sub("&|[^\0-\xff]", lambda found: f"&#{ord(found[0]):06};", text) for text in texts]


def events_in(
    notes: mne.Annotations, first_time: float, ch_names: Sequence[str] = ()
) -> tuple[Event, ...]:
    def named(text: str) -> tuple[str, ...]:
        found = NAMING.fullmatch(text)
        return (
            tuple(ch_names[at] for at in labels.matches(found["channel"], list(ch_names)))
            if found
            else ()
        )

    rows = zip(notes.onset, notes.duration, notes.description, notes.ch_names, strict=True)
    return tuple(
        Event(float(at - first_time), float(span), str(text), tuple(names) or named(str(text)))
        for at, span, text, names in rows
    )
