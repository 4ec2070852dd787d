"""Read the formats that we leave to MNE-Python.

`mne.io.read_raw` goes by the suffix alone. It does not know some of its own readers, lacks an
argument for others, and hides the cause where two share a suffix.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import mne
import numpy as np

from jaxfill.core import labels
from jaxfill.core.errors import InputError
from jaxfill.core.recording import Recording
from jaxfill.io import guards, signatures
from jaxfill.io.mne import evoked, neuroscan, objects, restarts, sensors
from jaxfill.io.mne.source import FileSource, quiet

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
    ".asc": "eye tracking is not repaired. If it is a table of signals, rename it to .txt",
    ".eeg": "it is not Nihon Kohden's, and has no BrainVision header (.vhdr) beside it",
    ".dat": "it has no header of WFDB (.hea) or Curry (.dap) beside it. For Persyst, name the .lay",
    ".data": "it has no Nicolet header (.head) beside it",
    ".fdt": "it has no EEGLAB header (.set) beside it",
    ".raw": "it does not begin as EGI's simple binary files do",
}


def read_raw(path: Path) -> Recording:
    title = signatures.identify(path) or ""
    if not title and (cause := _UNRECOGNISED.get(path.suffix.lower())):
        raise InputError(cause)
    guards.require_installed(*_PACKAGES.get(title, ()))
    with mne.use_log_level("error"), quiet(path):
        raw = neuroscan.read(path) if title == "Neuroscan" else _read(path, title)
        if title == "Nihon Kohden":
            _correct_nihon_kohden(raw)
    beside = [path.with_suffix(suffix) for suffix in _SIDE_FILES.get(title, ())]
    folders = [each for each in (path, *map(Path, filter(None, raw.filenames))) if each.is_dir()]
    recording = opened(path, raw, [*beside, *sorted(p for f in folders for p in f.rglob("*"))])
    # Such a reader's `misc` is only its default for what is not on the cap, as Curry's `EKG` is.
    named = [labels.kind_of(name) not in (None, "eeg") for name in recording.ch_names]
    channels = [
        replace(channel, hint="") if is_named and channel.hint == "misc" else channel
        for channel, is_named in zip(recording.channels, named, strict=True)
    ]
    return replace(recording, channels=tuple(channels))


def from_instance(instance: objects.Instance | mne.Evoked) -> Recording:
    """The user's object, whose samples may still be in its file."""
    if isinstance(instance, mne.Evoked):
        return evoked.recording_of([instance], from_instance)
    recording = sensors.described(objects.from_mne(instance))
    if recording.path and not instance.preload:
        recording = replace(recording, source=FileSource.of(recording.source, recording.path))
    return replace(recording, breaks=tuple(sorted({*recording.breaks, *restarts.of(recording)})))


def opened(path: Path, instance: objects.Instance, others: Sequence[Path] = ()) -> Recording:
    """`others` may have been read for it too, beside the files that the instance names."""
    files = [Path(file) for file in getattr(instance, "filenames", ()) if file]
    home = path.resolve() if path.is_dir() else path.parent
    for file in files:
        if not (file if file.is_dir() else file.parent).resolve().is_relative_to(home):
            raise InputError(f"it names {file}, which is not in its own folder")
    files = [file for file in dict.fromkeys([*files, *others]) if file.is_file()]
    guards.check_size(
        len(instance.ch_names), getattr(instance, "n_times", 1), instance.info["sfreq"]
    )
    with guards.library("MNE-Python"):
        instance.get_channel_types()  # fails on a type that does not exist
    # A folder's own stamp changes when an output is written into it.
    stamps = guards.Stamps.of(*[path] * path.is_file(), *files)
    recording = sensors.described(objects.from_mne(instance, stamps))
    source, length = FileSource.of(recording.source, path), recording.channels[0].n_samples
    # Fails now, not in the middle of a repair.
    try:
        source.read([0], length - 1, length)
    except InputError as error:
        cause = error.__cause__ or error
        raise InputError(f"its last samples are lacking or damaged. {cause}") from error
    return restarts.marked(replace(recording, source=source, path=path, companions=tuple(files)))


def _read(path: Path, title: str) -> mne.io.BaseRaw:
    shape = path.with_name("hs_file")
    readers: dict[str, Callable[[Path], mne.io.BaseRaw]] = {
        "ANT Neuro": mne.io.read_raw_ant,
        "Blackrock NSx": mne.io.read_raw_nsx,
        "BOXY": mne.io.read_raw_boxy,
        "BTi": partial(mne.io.read_raw_bti, head_shape_fname=shape if shape.is_file() else None),
        "Curry": mne.io.read_raw_curry,
        "EGI": mne.io.read_raw_egi,
        "Hitachi": mne.io.read_raw_hitachi,
        "Nicolet": partial(mne.io.read_raw_nicolet, ch_type="eeg"),
        "NIRx": mne.io.read_raw_nirx,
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
