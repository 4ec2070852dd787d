"""Read the formats that we leave to MNE-Python.

`mne.io.read_raw` goes by the suffix alone. It does not know some of its own readers, lacks an
argument for others, and hides the cause where two share a suffix.
"""

import contextlib
import io
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import mne
import numpy as np

from jaxfill.core import labels
from jaxfill.core.errors import InputError
from jaxfill.core.recording import Recording
from jaxfill.io import guards, signatures
from jaxfill.io.mne import neuroscan, objects

_PACKAGES = {
    "ANT Neuro": ("antio",),
    "Curry": ("curryreader",),
    "EGI MFF": ("mffpy", "defusedxml"),
    "MEF3": ("pymef",),
    "NEDF": ("defusedxml",),
}
# What a reader takes from beside the file, without naming it.
_SIDE_FILES = {
    "Curry": (".dap", ".rs3", ".cef", ".ceo", ".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo"),
    "Nicolet": (".head",),
    "Nihon Kohden": (".21E", ".PNT", ".pnt", ".LOG"),
}
_UNRECOGNISED = {
    ".eeg": "it is not Nihon Kohden's, and has no BrainVision header (.vhdr) beside it",
    ".dat": "it has no header of WFDB (.hea) or Curry (.dap) beside it. For Persyst, name the .lay",
    ".data": "it has no Nicolet header (.head) beside it",
    ".fdt": "it has no EEGLAB header (.set) beside it",
    ".raw": "it does not begin as EGI's simple binary files do",
}
_STDOUT = threading.Lock()


@dataclass(frozen=True)
class _FileSource(objects.MneSource):
    """MNE-Python meets the damage in a file's middle only when it reads there."""

    path: Path

    def read(self, picks: Sequence[int], start: int, stop: int) -> np.ndarray:
        self.stamps.check()
        with (
            guards.reading(self.path, "a recording"),
            guards.library("MNE-Python"),
            _quiet(self.path),
        ):
            return super().read(picks, start, stop)


def read_raw(path: Path) -> Recording:
    title = signatures.identify(path) or ""
    if not title and (cause := _UNRECOGNISED.get(path.suffix.lower())):
        raise InputError(cause)
    guards.require_installed(*_PACKAGES.get(title, ()))
    with mne.use_log_level("error"), _quiet(path):
        raw = neuroscan.read(path) if title == "Neuroscan" else _read(path, title)
        if title == "Nihon Kohden":
            _correct_nihon_kohden(raw)
    beside = [path.with_suffix(suffix) for suffix in _SIDE_FILES.get(title, ())]
    return opened(path, raw, [*beside, *(sorted(path.rglob("*")) if path.is_dir() else ())])


def opened(path: Path, instance: objects.Instance, others: Sequence[Path] = ()) -> Recording:
    """`others` may have been read for it too, beside the files that the instance names."""
    files = [Path(file) for file in getattr(instance, "filenames", ()) if file]
    home = path.resolve() if path.is_dir() else path.parent
    for file in files:
        if not file.parent.resolve().is_relative_to(home):
            raise InputError(f"it names {file}, which is not in its own folder")
    files = [file for file in dict.fromkeys([*files, *others]) if file.is_file()]
    guards.check_size(
        len(instance.ch_names), getattr(instance, "n_times", 1), instance.info["sfreq"]
    )
    with guards.library("MNE-Python"):
        instance.get_channel_types()  # fails on a type that does not exist
    # A folder's own stamp changes when an output is written into it.
    stamps = guards.Stamps.of(*[path] * path.is_file(), *files)
    recording = objects.from_mne(instance, stamps)
    assert isinstance(recording.source, objects.MneSource)
    length = recording.channels[0].n_samples
    # Fails now, not in the middle of a repair.
    try:
        with guards.library("MNE-Python"), _quiet(path):
            recording.source.read([0], length - 1, length)
    except InputError as error:
        raise InputError(f"its last samples are lacking or damaged. {error}") from error
    source = _FileSource(recording.source.instance, stamps, path)
    return replace(recording, source=source, path=path, companions=tuple(files))


@contextlib.contextmanager
def _quiet(path: Path) -> Iterator[None]:
    """mffpy prints a remark on each read, which would spoil the JSON of a command."""
    with contextlib.ExitStack() as stack:
        if path.suffix.lower() == ".mff":
            stack.enter_context(_STDOUT)
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        yield


def _read(path: Path, title: str) -> mne.io.BaseRaw:
    readers: dict[str, Callable[[Path], mne.io.BaseRaw]] = {
        "ANT Neuro": mne.io.read_raw_ant,
        "Blackrock NSx": mne.io.read_raw_nsx,
        "Curry": mne.io.read_raw_curry,
        "EGI": mne.io.read_raw_egi,
        "Nicolet": partial(mne.io.read_raw_nicolet, ch_type="eeg"),
    }
    if title == "BCI2000" and not hasattr(mne.io, "read_raw_bci2k"):
        raise InputError("that needs a later MNE-Python. Install with `pip install -U mne`")
    with guards.library("MNE-Python"):
        return readers.get(title, mne.io.read_raw)(path)


def _correct_nihon_kohden(raw: mne.io.BaseRaw) -> None:
    """MNE-Python takes any name with a Z for no EEG, and puts joins between two samples."""
    scalp = dict.fromkeys(filter(labels.is_scalp, raw.ch_names), "eeg")
    raw.set_channel_types(scalp, on_unit_change="ignore")
    notes, sfreq = raw.annotations, raw.info["sfreq"]
    joins = np.isin(notes.description, ["BAD boundary", "EDGE boundary"])
    notes.onset[joins] = np.round(notes.onset[joins] * sfreq + 0.25) / sfreq
