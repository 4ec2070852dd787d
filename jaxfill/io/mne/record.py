"""The record of a repair in MNE-Python's objects, where it is neither an event nor a rejection.

A `Raw` has it as lines of `info["description"]`, and each of repaired `Epochs` in its metadata:

    jaxfill record: 60 s from 2.5 s, joined at 30
    jaxfill filled: Cz, 1.91 s, for 0.19 s

The first line says which samples the record is of, on the clock of `first_samp`. MNE-Python does
not keep such a text up to date, so that line tells where a later crop or join has put them.
"""

import contextlib
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import mne
import numpy as np

from jaxfill.core import labels
from jaxfill.core.errors import InputError
from jaxfill.core.events import FILLED, MISSING, RECORD, REPAIRED, Event, without_prefix
from jaxfill.io import formats
from jaxfill.io.marks import absence_notes
from jaxfill.io.mne import marks
from jaxfill.io.pauses import split

_NUMBER = r"-?\d{1,12}(?:\.\d+)?(?:e-\d+)?"
_HEAD = re.compile(rf"jaxfill record: ({_NUMBER}) s from ({_NUMBER}) s(?:, joined at (.*))?")
_MARK = re.compile(
    rf"\S?({FILLED}|{MISSING}|{REPAIRED} .*?): (.*), ({_NUMBER}) s, for ({_NUMBER}) s"
)
_SLACK = 0.02  # seconds by which resampling may move an end

# A `Raw` does not show these files' headers, which name the channels that were lost.
_HEADERS = {
    ".edf": "edf.read:lost_channels",
    ".bdf": "edf.read:lost_channels",
    ".eeg": "brainvision.read:lost_channels",
    ".set": "eeglab.read:lost_channels",
    ".fdt": "eeglab.read:lost_channels",
}

_CUT = (
    "The record of an earlier repair was placed by the samples' times, which is wrong if they were "
    "reset after a cut. `to_mne(marks=True)` gives marks that follow any cut."
)
_JOINED = (
    "The recording was joined to another since an earlier repair, whose record holds only for the "
    "first part. Estimates in the other parts may count as observed."
)
_BUILT = (
    "The Raw was built with the info of an earlier repair, whose record is taken to hold for its "
    "samples. If they are others, remove the lines of jaxfill from info['description']."
)
_MOVED = (
    "The record of an earlier repair no longer fits the samples' times. The channels that it "
    "filled wholly count as estimates throughout, and its other fills as observed."
)


@dataclass
class Found:
    """Marks in seconds from the first sample, and the doubts about them."""

    sfreq: float
    marks: list[Event] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add(
        self, text: Any, start: float, seconds: float, at: float = 0, joins: Sequence[float] = ()
    ) -> None:
        """The record in `text`, for samples that begin at `start` on its clock and `at` on ours."""
        lines = _unescaped(text).split("\n") if isinstance(text, str) else []
        own = [
            Event(float(found[3]), float(found[4]), found[1], (found[2],) * bool(found[2]))
            for found in filter(None, map(_MARK.fullmatch, lines))
        ]
        if not own:
            return
        # Earlier releases wrote no head, and counted from the first sample.
        head = next(filter(None, map(_HEAD.fullmatch, lines)), None)
        length, first = (float(head[1]), float(head[2])) if head else (math.inf, start)
        known = np.array(re.findall(_NUMBER, (head and head[3]) or ""), float)
        slack = max(_SLACK, 1.01 / self.sfreq)

        def end(offset: float) -> float:
            new = (join for join in joins if not np.any(np.abs(known - offset - join) < slack))
            return min([seconds, *new])

        is_intact = abs(seconds - length) <= 0.5 / self.sfreq and end(0) == seconds
        offset = 0.0 if is_intact else start - first
        stop = end(offset)
        fits = -slack <= offset <= length - stop + slack
        whole = [mark for mark in own if math.isclose(mark.duration, length)]
        timed = [mark for mark in own if not math.isclose(mark.duration, length)]
        placed = [(0.0, stop, mark) for mark in whole]
        placed += [(m.onset - offset, m.onset + m.duration - offset, m) for m in timed if fits]
        for low, high, mark in placed:
            if (low := max(low, 0)) < (high := min(high, stop)):
                self.marks.append(replace(mark, onset=at + low, duration=high - low))
        if stop < seconds:
            self.notes.append(_JOINED)
        if not fits or (timed and length - stop > slack):
            self.notes.append(_CUT if fits else _MOVED)

    def named(self, ch_names: list[str]) -> "Found":
        """With the channels as they are spelt now, and each note once."""
        stated = {name for mark in self.marks for name in mark.ch_names}
        now = {old: tuple(ch_names[at] for at in labels.matches(old, ch_names)) for old in stated}
        return Found(
            self.sfreq,
            [
                replace(mark, ch_names=now[mark.ch_names[0]]) if mark.ch_names else mark
                for mark in self.marks
                if not mark.ch_names or now[mark.ch_names[0]]
            ],
            [*dict.fromkeys(self.notes), *absence_notes(sorted(n for n in now if not now[n]))],
        )


def of_raw(raw: mne.io.BaseRaw, joins: Sequence[float], asks_files: bool) -> Found:
    """A join keeps only the first `info`, but each part keeps its `_raw_extras` and its file."""
    found = Found(sfreq := raw.info["sfreq"])
    if RECORD not in raw._raw_extras[0]:
        found.add(raw.info["description"], raw.first_time, raw.n_times / sfreq, 0, joins)
        found.notes += [_BUILT] * bool(found.marks and not raw.filenames[0])
    noted = []
    for (start, seconds, at), extras, file in zip(
        _parts(raw), raw._raw_extras, raw.filenames, strict=True
    ):
        if RECORD in extras:
            text, shift = extras[RECORD]
            noted.append((text, round(start + shift - at, 9), at, seconds))
        elif file and asks_files:
            with contextlib.suppress(InputError, OSError, ValueError):  # it may be gone by now
                if header := _HEADERS.get(suffix := formats.suffix_of(Path(file))):
                    lost = formats.function(header)(Path(file))
                    found.marks += [Event(at, seconds, word, (name,)) for _, name, word in lost]
                elif suffix.startswith(".fif") and any(abs(at - join) < _SLACK for join in joins):
                    found.add(mne.io.read_info(file, "error")["description"], start, seconds, at)
    # Parts that were repaired as one recording share a record.
    for (text, shift), parts in groupby(noted, key=lambda part: part[:2]):
        *_, starts, lengths = zip(*parts, strict=True)
        found.add(text, starts[0] + shift, sum(lengths), starts[0])
    return found.named(raw.ch_names)


def pauses_in_files(raw: mne.io.BaseRaw) -> Iterator[float]:
    """MNE-Python closes up those of EDF+ and of BioSemi, and marks none."""
    for (start, seconds, at), file in zip(_parts(raw), raw.filenames, strict=True):
        if file and Path(file).suffix.lower() in (".edf", ".bdf"):
            with contextlib.suppress(InputError, OSError):
                pauses = formats.function("edf.read:pauses")(Path(file))
                yield from (at + pause - start for pause in pauses if 0 < pause - start < seconds)


def of_epochs(epochs: mne.BaseEpochs, events: Sequence[Event]) -> Found:
    """The epochs lie end to end. `events` are their annotations."""
    found = Found(sfreq := epochs.info["sfreq"])
    seconds, starts = len(epochs.times) / sfreq, marks.epoch_starts(epochs)
    if epochs.metadata is not None and RECORD in epochs.metadata:
        for number, text in enumerate(epochs.metadata[RECORD]):
            found.add(text, marks.first_time(epochs), seconds, number * seconds)
        return found.named(epochs.ch_names)
    # Only epochs that were cut from one `Raw` have annotations. Joining moves the events.
    first = math.inf if epochs.annotations is None else starts.min()
    joins = [event.onset - first for event in events if event.is_boundary]
    if _HEAD.search(text := epochs.info["description"] or ""):
        found.add(text, first, np.ptp(starts) + seconds, starts.min(), joins)
    found.marks = marks.within_epochs(epochs, found.marks)
    return found.named(epochs.ch_names)


def put(raw: mne.io.BaseRaw, events: Sequence[Event]) -> None:
    """In the place of any earlier record. The user's own description stays."""
    joins = sorted({event.onset for event in marks.events_of(raw) if event.is_boundary})
    text = _text(events, raw.first_time, raw.n_times / raw.info["sfreq"], joins)
    if text or raw.info["description"]:
        lines = raw.info["description"].split("\n") if raw.info["description"] else []
        theirs = [line for line in lines if not (_HEAD.fullmatch(line) or _MARK.fullmatch(line))]
        raw.info["description"] = "\n".join(theirs + [text] * bool(text)) or None
    for (start, _, at), extras in zip(_parts(raw), raw._raw_extras, strict=True):
        extras[RECORD] = text, raw.first_time + at - start


def column(epochs: mne.BaseEpochs, events: Sequence[Event]) -> list[str]:
    """The record of each epoch."""
    seconds, own = len(epochs.times) / epochs.info["sfreq"], defaultdict(list)
    for piece in split(events, (seconds * np.arange(1, len(epochs))).tolist()):
        number = int((piece.onset + piece.duration / 2) // seconds)
        own[number].append(replace(piece, onset=round(piece.onset - number * seconds, 9)))
    return [_text(own[n], marks.first_time(epochs), seconds, ()) for n in range(len(epochs))]


def _parts(raw: mne.io.BaseRaw) -> Iterator[tuple[float, float, float]]:
    """Of each that was joined: its start on its own clock, its length, and its start in `raw`."""
    seconds = np.array(raw._raw_lengths) / raw.info["sfreq"]
    starts = raw._first_samps / raw.info["sfreq"]
    return zip(
        starts.tolist(), seconds.tolist(), (seconds.cumsum() - seconds).tolist(), strict=True
    )


def _text(events: Sequence[Event], start: float, seconds: float, joins: Iterable[float]) -> str:
    times = " ".join(f"{join:.12g}" for join in joins)
    lines = [f"jaxfill record: {seconds:.12g} s from {start:.12g} s"]
    lines[0] += times and f", joined at {times}"
    for event in events:
        text = re.sub(r":? *\n|: +", " ", without_prefix(event.description).removeprefix("BAD_"))
        times = f"{event.onset:.12g} s, for {event.duration:.12g} s"
        lines += [f"{text}: {name}, {times}" for name in event.ch_names or [""]]
    return "\n".join(marks.escaped(lines)) if events else ""


def _unescaped(text: str) -> str:
    return re.sub(r"&#(\d{6});", lambda found: chr(int(found[1])), text)
