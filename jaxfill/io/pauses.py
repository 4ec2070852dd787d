"""A file's clock runs on through a pause, and a recording's counts only the stored samples."""

import bisect
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from jaxfill.core.events import Event


@dataclass(frozen=True)
class Clock:
    # For each stretch without a pause: its start among the stored seconds, and on the file's clock.
    starts: np.ndarray
    onsets: np.ndarray
    slack: float = 1e-9  # seconds by which a time may lie before the stretch that it belongs to

    def to_file(self, event: Event) -> Event:
        """For an event that crosses no pause."""
        at = max(int(np.searchsorted(self.starts, event.onset + self.slack)) - 1, 0)
        return replace(event, onset=float(self.onsets[at] + event.onset - self.starts[at]))

    def from_file(self, event: Event) -> Event:
        onset, end = (self._stored(at) for at in (event.onset, event.onset + event.duration))
        # A mark of ours crosses no pause, unless an earlier release gave it its stored duration.
        is_shortened = end - onset < event.duration - self.slack and not event.word
        return replace(event, onset=onset, duration=end - onset if is_shortened else event.duration)

    def _stored(self, seconds: float) -> float:
        at = max(int(np.searchsorted(self.onsets, seconds + self.slack)) - 1, 0)
        stored = float(self.starts[at] + seconds - self.onsets[at])
        return min(stored, float(self.starts[at + 1])) if at + 1 < len(self.starts) else stored


def split(events: Iterable[Event], breaks: Sequence[float]) -> Iterator[Event]:
    """Each event in pieces, none of which crosses one of these sorted times."""
    for event in events:
        end = event.onset + event.duration
        first, last = (bisect.bisect(breaks, at) for at in (event.onset + 1e-7, end - 1e-7))
        for start, stop in pairwise([event.onset, *breaks[first:last], end]):
            yield replace(event, onset=start, duration=stop - start)
