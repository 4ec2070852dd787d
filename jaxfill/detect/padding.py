"""Samples that were never acquired, and only fill up a file's last block."""

from collections.abc import Sequence

from jaxfill.core import spans
from jaxfill.core.events import PADDING
from jaxfill.core.recording import Recording, samples_of
from jaxfill.core.spans import Spans

# Some writers hold the last value to the end of one block, and then add another of zeros.
_MOST_BLOCKS = 2


def find(recording: Recording, pick: int, stuck: Sequence[Spans]) -> Spans:
    """In samples of the channel `pick`. `stuck` has the constant runs of each live channel like it.

    Runs that were joined keep their padding, so the end of every segment counts.
    """
    channel = recording.channels[pick]
    declared = [event for event in recording.events if event.description.upper() == PADDING]
    found = [samples_of(declared, channel)]
    if stuck and len(recording.layout or ()) != 3:
        for start, stop in recording.segments(pick).tolist():
            last = [spans.within(runs, start, stop)[-1:] for runs in stuck]
            if all(len(run) and run[0, 1] == stop for run in last):
                onset = max(int(run[0, 0]) for run in last)
                if stop - onset <= _MOST_BLOCKS * recording.block_seconds * channel.sfreq:
                    found.append(spans.as_spans([onset, stop]))
    return spans.union(*found)
