"""A table of marks to and from annotations, so that MNE-Python's browser can edit it."""

import math
import re
from collections.abc import Sequence
from datetime import timedelta

import mne

from jaxfill.core.errors import InputError
from jaxfill.core.events import Event, last_prefix, without_prefix
from jaxfill.core.recording import Recording
from jaxfill.io.mne import marks
from jaxfill.io.mne.objects import MneSource
from jaxfill.io.review import ALL, KEEP, REPAIR, Mark

# Any other BAD annotation that names no channel is there to reject trials.
EVERYWHERE = "BAD_repair"

_KEPT = "jaxfill kept"
_BAD = re.compile(r"^bad[ _]?", re.IGNORECASE)


def of_raw(raw: mne.io.BaseRaw) -> list[Mark]:
    whole = [
        Mark("", name, 0.0, raw.n_times / raw.info["sfreq"], "", REPAIR, f"The bad channel {name}")
        for name in raw.info["bads"]
    ]
    return whole + _of_events(marks.events_of(raw))


def of_annotations(notes: mne.Annotations, recording: Recording | None) -> list[Mark]:
    """Onsets count as `raw.set_annotations` would count them."""
    source = recording and recording.stored
    raw = source.instance if isinstance(source, MneSource) else None
    first_time = float(getattr(raw, "first_time", 0.0))
    if notes.orig_time is not None:
        if recording is None or (start := recording.start_time) is None:
            raise InputError(
                "The annotations count from a date, and the recording's is not known. Give the "
                "Raw that holds them instead."
            )
        start = start if start.tzinfo else start.replace(tzinfo=notes.orig_time.tzinfo)
        first_time = (start - notes.orig_time) / timedelta(seconds=1)
    elif first_time and raw is not None and not notes == raw.annotations:  # noqa: SIM201
        raise InputError(
            "The annotations may count from the recording's first sample, or from before it was "
            "cropped. Give the Raw that holds them instead."
        )
    return _of_events(marks.events_in(notes, first_time))


def annotations(events: Sequence[Event], raw: mne.io.BaseRaw | None) -> mne.Annotations:
    """With those that `raw` has, and timed for its `set_annotations`."""
    date = raw.info["meas_date"] if raw is not None else None
    shift = raw.first_time if raw is not None and date else 0.0
    notes = mne.Annotations([], [], [], date)
    if raw is not None:
        notes = raw.annotations.copy()
        notes.onset += shift - raw.first_time
    if events:
        notes.append(
            [event.onset + shift for event in events],
            [event.duration for event in events],
            [event.description for event in events],
            [event.ch_names for event in events],
        )
    return notes


def as_event(mark: Mark, name: str, recording: Recording | None) -> Event:
    """`name` is one channel's, or empty for all."""
    duration = min(mark.duration, recording.duration - mark.onset if recording else math.inf)
    if math.isinf(duration):
        raise mark.refused("It reaches to the end, so give the Raw as well.")
    if mark.action != REPAIR:
        prefix = last_prefix(recording.events if recording else ())
        text = f"{prefix}{_KEPT} {mark.cause}".rstrip() + f" [{name}]" * bool(name)
    else:
        text = f"BAD_{mark.cause or 'marked'} [{name}]" if name else EVERYWHERE
    return Event(mark.onset, duration, text, (name,) if name else ())


def _of_events(events: Sequence[Event]) -> list[Mark]:
    found = []
    for event in events:
        is_everywhere = event.description.lower() == EVERYWHERE.lower()
        text = without_prefix(event.description)
        is_kept = text.startswith(_KEPT)
        if (event.is_bad or is_kept) and event.duration > 0:
            text, action = (text.replace(_KEPT, "BAD", 1), KEEP) if is_kept else (text, REPAIR)
            naming = marks.NAMING.fullmatch(text)
            unnamed = [naming["channel"]] if naming else [ALL] * (is_everywhere or is_kept)
            cause = "" if is_everywhere else _BAD.sub("", naming["text"] if naming else text)
            place = f"The annotation {event.description} at {event.onset:g} s"
            # MNE-Python keeps onsets to the microsecond, which may put one before the start.
            onset = max(event.onset, 0.0) if event.onset > -1e-5 else event.onset
            names = event.ch_names or unnamed
            found += [Mark("", n, onset, event.duration, cause, action, place) for n in names]
    return found
