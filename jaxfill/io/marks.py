"""What an output says of a repair: a mark for each span, and a word in its header for each channel
of which no sample was observed. An event for such a channel would pass for a trial."""

import contextlib
import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from jaxfill.core import labels, spans
from jaxfill.core.errors import listing
from jaxfill.core.events import FILLED, MISSING, REPAIRED, Event, last_prefix
from jaxfill.core.recording import Recording, Repaired, by_channel, merged, samples_of

_EXCUSED_SECONDS = 1.0  # of a loss in a channel that passes through
_LINE = re.compile(rf'(?m)^[;#]? *({FILLED}|{MISSING}): channel (\d{{1,4}}) (".*")(?:\r?\n|\Z)')


def boundaries(onsets: Iterable[float]) -> list[Event]:
    """MNE-Python's pair of marks at each."""
    return [Event(at, 0, f"{kind} boundary") for at in onsets for kind in ("BAD", "EDGE")]


class Lost(NamedTuple):
    """A channel without an observed sample."""

    pick: int
    name: str
    word: str  # MISSING if all of it was left, and else FILLED


@dataclass(frozen=True)
class Marks:
    repaired: Repaired

    @cached_property
    def lost(self) -> list[Lost]:
        repaired = self.repaired
        rows = zip(repaired.original.channels, repaired.estimated, repaired.left, strict=True)
        return [
            Lost(pick, channel.name, MISSING if spans.total(left) == channel.n_samples else FILLED)
            for pick, (channel, filled, left) in enumerate(rows)
            if spans.total(spans.union(filled, left)) == channel.n_samples
        ]

    def lines(self) -> list[str]:
        """Of the lost channels, for a header that takes comments."""
        return [f"{word}: channel {pick + 1} {json.dumps(name)}" for pick, name, word in self.lost]

    def new(self, with_lost: bool = False) -> list[Event]:
        """A mark for each span that was filled or left, unless the recording's events have it.

        `with_lost` also marks what a header says otherwise.
        """
        recording, words = self.repaired.original, {lost.pick: lost.word for lost in self.lost}
        marks = [
            replace(mark, description=self._prefix + mark.description)
            for mark in recording.repaired_marks
        ]
        for pick, channel in enumerate(recording.channels):
            # MNE-Python drops any epoch under a BAD mark. That is right for a gap in a signal, but
            # not for a channel that is lost altogether or that passes through.
            rejects = channel.may_change and words.get(pick) != MISSING
            for rows, word, prefix in (
                (self.repaired.estimated[pick], FILLED, self._prefix),
                (self.repaired.left[pick], MISSING, "BAD_" if rejects else self._prefix),
            ):
                if with_lost or words.get(pick) != word:
                    known = self._present[word, prefix == "BAD_"].get(pick, rows[:0])
                    seconds = spans.difference(rows, known) / channel.sfreq
                    marks += [
                        Event(start, stop - start, prefix + word, (channel.name,))
                        for start, stop in seconds.tolist()
                    ]
        return sorted(marks, key=lambda mark: mark.onset)

    def description(self, event: Event) -> str:
        """The text that one of the recording's events has after the repair.

        A mark whose samples were all filled must no longer reject a trial, or declare a gap.
        """
        is_repaired = event.declares_a_gap and self._is_repaired(event)
        return f"{self._prefix}{REPAIRED} {event.description}" if is_repaired else event.description

    def renames_any(self) -> bool:
        return self.own() != list(self.repaired.original.events)

    def own(self) -> list[Event]:
        """The recording's events, with the texts that they have after the repair."""
        return [replace(e, description=self.description(e)) for e in self.repaired.original.events]

    def joins(self) -> list[Event]:
        """At each break that has no boundary mark."""
        known = {event.onset for event in self.repaired.original.events if event.is_boundary}
        return boundaries(at for at in self.repaired.original.breaks if at not in known)

    def every(self) -> list[Event]:
        """The events of a conversion."""
        return [*self.own(), *self.joins(), *self.new()]

    @cached_property
    def _prefix(self) -> str:
        return last_prefix(self.repaired.original.events)

    @cached_property
    def _present(self) -> dict[tuple[str, bool], dict[int, spans.Spans]]:
        """The spans that are marked already, by the word and by whether the mark has to be BAD."""
        own, channels = self.own(), self.repaired.original.channels
        return {
            (word, bad): by_channel(
                [e for e in own if e.word == word and e.is_bad >= bad], channels
            )
            for word, bad in ((FILLED, False), (MISSING, False), (MISSING, True))
        }

    def _is_repaired(self, event: Event) -> bool:
        signals = 0
        rows = zip(self.repaired.original.channels, self.repaired.filled, strict=True)
        for channel, filled in rows:
            if event.ch_names and channel.name not in event.ch_names:
                continue
            if channel.kind in labels.REPAIRED_KINDS:
                start, stop = samples_of([event], channel)[0].tolist()
                if not 0 < stop - start == spans.total(spans.within(filled, start, stop)):
                    return False
                signals += 1
            elif event.ch_names and event.duration > _EXCUSED_SECONDS:
                return False
        return signals > 0


def lost_in(text: str) -> list[Lost]:
    """What `Marks.lines` has put into this text."""
    lost = []
    for word, number, name in _LINE.findall(text):
        with contextlib.suppress(ValueError):
            lost.append(Lost(int(number) - 1, json.loads(name), word))
    return lost


def without_lines(text: str) -> str:
    return _LINE.sub("", text)


def with_lost(recording: Recording, lost: Iterable[Lost]) -> Recording:
    """Takes in what a header says. Another program may have moved or dropped channels since."""
    names, absent = recording.ch_names, []
    whole: dict[str, dict[int, spans.Spans]] = {FILLED: {}, MISSING: {}}
    for pick, name, word in lost:
        picks = [pick] if names[pick : pick + 1] == [name] else labels.matches(name, names)
        whole[word] |= {at: spans.as_spans([0, recording.channels[at].n_samples]) for at in picks}
        absent += [name] * (not picks)
    return replace(
        recording,
        fills=merged(recording.fills, whole[FILLED]),
        marked=merged(recording.marked, whole[MISSING]),
        notes=(*recording.notes, *absence_notes(absent)),
    )


def absence_notes(names: Sequence[str]) -> list[str]:
    note = (
        f"An earlier repair names {listing(names)}, which the recording lacks. If a channel was "
        "renamed since, its estimates now count as observed."
    )
    return [note] if names else []
