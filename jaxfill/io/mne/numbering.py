"""The numbers that `mne.events_from_annotations` gives to events, before and after a repair."""

import re
from collections.abc import Callable, Iterable
from typing import Literal

import mne
import numpy as np
from mne.io.brainvision.brainvision import RawBrainVision

from jaxfill.core.events import is_ours
from jaxfill.core.recording import Recording
from jaxfill.io.mne.objects import MneSource

# MNE-Python takes `Stimulus/S  7` for event 7 in BrainVision, and in FIF if all texts are like it.
# Otherwise it counts through the sorted texts.
Rule = Literal["brainvision", "fif", "sorted"]

_MOST_SHOWN = 40


def event_ids(descriptions: Iterable[str], rule: Rule) -> dict[str, int]:
    texts = sorted(set(descriptions))
    raw = mne.io.RawArray(np.zeros((1, 1)), mne.create_info(1, 1.0), verbose="error")
    raw.annotations.append(np.zeros(len(texts)), np.zeros(len(texts)), texts)
    if rule == "brainvision":
        raw.__class__ = RawBrainVision
    return _ids(raw, None if rule == "sorted" else "auto")


def input_ids(recording: Recording) -> dict[str, int]:
    """Of the user's own events."""
    texts = {event.description for event in recording.events}
    if isinstance(recording.stored, MneSource) and texts:
        ids = _ids(recording.stored.instance, "auto")
    elif recording.format == "brainvision":
        # Our reader leaves out the type of a comment whose text says it all, such as `boundary`.
        typed = {
            f"Comment/{t}" if re.fullmatch(r"(?i)(?!bad|edge)\w[^/]*", t) else t: t for t in texts
        }
        ids = {typed[text]: number for text, number in event_ids(typed, "brainvision").items()}
    else:
        ids = event_ids(texts, "sorted")
    return {text: number for text, number in ids.items() if not is_ours(text)}


def renumbering_notes(
    recording: Recording, written: Iterable[str], rule: Rule, stored: Callable[[str], str] = str
) -> list[str]:
    """`written` holds the output's descriptions, and `stored` says how the format respells one."""
    before = {stored(text): number for text, number in input_ids(recording).items()}
    if not before or before.items() <= event_ids(map(stored, written), rule).items():
        return []
    shown = f"event_id={before}" if len(before) <= _MOST_SHOWN else "the input's event_id"
    return [
        "In this format, mne.events_from_annotations numbers the events otherwise than in the "
        f"input. To keep their numbers, give it {shown}."
    ]


def _ids(raw: mne.io.BaseRaw, way: str | None) -> dict[str, int]:
    try:
        found = mne.events_from_annotations(raw, way, verbose="error")[1]
    except ValueError:  # it skipped them all, as it does BAD and EDGE marks
        return {}
    return {str(text): int(number) for text, number in found.items()}
