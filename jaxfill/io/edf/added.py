"""An EDF or BDF file as it would be with a signal for each channel that was added."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxfill.core.recording import Recording
from jaxfill.io.edf.header import Header
from jaxfill.io.edf.read import EdfSource

_TRANSDUCER = "None: estimated by jaxfill"


@dataclass(frozen=True)
class _Widened(EdfSource):
    file: EdfSource

    def records(self, first: int, last: int) -> np.ndarray:
        records, at = self.file.records(first, last), self.file.columns[self.file.signals[-1]].stop
        room = np.zeros((len(records), self.columns[-1].stop - records.shape[1]), records.dtype)
        return np.hstack([records[:, :at], room, records[:, at:]])

    def annotations(self, first: int, last: int) -> Iterator[bytes]:
        return self.file.annotations(first, last)


def widened(source: EdfSource, recording: Recording) -> EdfSource:
    """The new signals follow the last recorded one, with the range and filters of their like."""
    if not recording.added:
        return source
    old, at = source.header.signals, source.signals[-1] + 1
    new = [
        old[source.signals[like]] | {"label": channel.name, "transducer": _TRANSDUCER}
        for channel, like in recording.added
    ]
    header = Header(source.header.file, (*old[:at], *new, *old[at:]))
    signals = [*source.signals, *range(at, at + len(new))]
    return _Widened(
        source.path,
        header,
        source.n_records,
        header.columns(),
        signals,
        source.stamps,
        source.onsets,
        source,
    )
