"""Write a repair as FIF."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne
import numpy as np

from jaxfill.core import progress
from jaxfill.core.recording import Repaired
from jaxfill.io.mne import objects
from jaxfill.io.mne.info import new_info
from jaxfill.io.mne.objects import MneSource


def write_fif(path: Path, repaired: Repaired) -> list[str]:
    recording = repaired.original
    with mne.use_log_level("error"):
        if len(recording.shape) == 3:
            instance = objects.to_mne(repaired)
        else:
            instance = _Streamed.of(repaired)
            objects.add_marks(instance, repaired)
        original = recording.source.instance if isinstance(recording.source, MneSource) else None
        is_single = (
            isinstance(original, mne.io.Raw)
            and not original.preload
            and original.orig_format == "single"
            and all(entry["range"] == 1 for entry in original.info["chs"])
        )
        for entry in () if is_single else instance.info["chs"]:
            entry["cal"] = entry["range"] = 1.0  # a factor is stored in single precision
        instance.save(path, fmt="single" if is_single else "double")
    return []


class _Streamed(mne.io.BaseRaw):
    """Lets MNE-Python save a repair buffer by buffer."""

    @classmethod
    def of(cls, repaired: Repaired) -> "_Streamed":
        recording = repaired.original
        source, length = recording.source, recording.channels[0].n_samples
        original = source.instance if isinstance(source, MneSource) else None
        first = original.first_samp if original else 0

        def read(start: int, stop: int) -> np.ndarray:
            progress.report("Writing", (start - first) / length)
            return repaired.source.read(range(len(recording.channels)), start - first, stop - first)

        raw = cls(
            original.info.copy() if original else new_info(recording),
            first_samps=[first],
            last_samps=[first + length - 1],
            filenames=[None],
            raw_extras=[{"read": read}],
            buffer_size_sec=10.0,
        )
        if original:
            notes = original.annotations
            raw.annotations.append(notes.onset, notes.duration, notes.description, notes.ch_names)
        return raw

    def _read_segment_file(
        self, data: np.ndarray, idx: Any, fi: int, start: int, stop: int, *_: Any
    ) -> None:
        read: Callable[[int, int], np.ndarray] = self._raw_extras[fi]["read"]
        data[:] = read(start, stop)[idx]
