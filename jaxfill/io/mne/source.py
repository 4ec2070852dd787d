"""Samples that MNE-Python reads from a file as they are asked for."""

import contextlib
import io
import tempfile
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.core.recording import Source
from jaxfill.io import guards
from jaxfill.io.mne import tags
from jaxfill.io.mne.objects import MneSource

_GRIDS = (10, 10**3, 10**5, 10**7)  # samples
_STDOUT = threading.Lock()


@dataclass(frozen=True)
class FileSource(MneSource):
    """MNE-Python meets the damage in a file's middle only when it reads there."""

    path: Path
    unpacked: tempfile.TemporaryDirectory[str] | None = None  # is deleted with the source

    @classmethod
    def of(cls, source: Source, path: Path) -> "FileSource":
        assert isinstance(source, MneSource)
        raw, folder = source.instance, None
        if isinstance(raw, mne.io.Raw) and not raw.preload:
            # MNE-Python would unpack the file from its start for each stretch.
            for at, piece in enumerate(raw._raw_extras):
                if (packed := Path(piece["filename"])).suffix == ".gz":
                    folder = folder or tempfile.TemporaryDirectory(prefix="jaxfill-")
                    piece["filename"] = Path(folder.name, f"{at}.fif")
                    tags.unpack_samples(packed, piece["filename"])
        return cls(raw, source.stamps, path, folder)

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        self.stamps.check()
        with guards.reading(self.path, "a recording"), quiet(self.path):
            try:
                with guards.library("MNE-Python"):
                    return super().read(picks, start, stop)
            except InputError:
                if (found := self._from_wider(start, stop)) is None:
                    raise
                return found[list(picks)]

    def _from_wider(self, start: int, stop: int) -> np.ndarray | None:
        """Some readers fail unless a stretch begins and ends with one of the file's blocks."""
        count, length = len(self.instance.ch_names), getattr(self.instance, "n_times", 0)
        for grid in _GRIDS:
            low, high = start // grid * grid, min(-(-stop // grid) * grid, length)
            if 0 < count * (high - low) <= guards.MOST_VALUES_IN_MEMORY:
                with contextlib.suppress(InputError), guards.library("MNE-Python"):
                    return super().read(range(count), low, high)[:, start - low : stop - low]
        return None


@contextlib.contextmanager
def quiet(path: Path) -> Iterator[None]:
    """Some readers print remarks, which would spoil the JSON of a command."""
    with contextlib.ExitStack() as stack:
        if ".mff" in (path.suffix.lower(), path.parent.suffix.lower()) or path.suffix == ".lay":
            stack.enter_context(_STDOUT)
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        yield
