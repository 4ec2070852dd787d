"""The table of formats. A module is imported only when a file of its kind is met."""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxfill.io import signatures
from jaxfill.io.wfdb import files as wfdb_files


class Format(NamedTuple):
    """Functions are named as `module:function`, within `jaxfill.io`."""

    name: str
    title: str
    read: str
    write: str = ""  # returns notes for the user
    check: str = "writing:require_one_matrix"  # refuses what the format cannot hold
    companions: tuple[str, ...] = ()  # suffixes of the other files of an output
    is_generic: bool = False  # its files may hold anything, and its reader takes a rate
    has_marks: bool = True
    parts: str = ""  # lists the other files of an output, where `companions` cannot tell them


_TABLE = Format(
    "table", "a table", "tables.read:read", "tables.write:write", is_generic=True, has_marks=False
)
_FIF = Format(
    "fif",
    "FIF",
    "mne.fif:read",
    "mne.fif:save",
    "writing:require_one_rate",
    parts="mne.fif:later_pieces",
)

FORMATS = {
    ".edf": Format("edf", "EDF", "edf.read:read", "edf.write:write_edf", "edf.write:check_edf"),
    ".bdf": Format("bdf", "BDF", "edf.read:read", "edf.write:write_bdf", "edf.write:check_bdf"),
    ".vhdr": Format(
        "brainvision",
        "BrainVision",
        "brainvision.read:read",
        "brainvision.write:write",
        companions=(".eeg", ".vmrk"),
    ),
    ".set": Format(
        "eeglab",
        "EEGLAB",
        "eeglab.read:read",
        "eeglab.write:write",
        "eeglab.write:check",
        (".fdt",),
    ),
    ".fif": _FIF,
    ".fif.gz": _FIF,
    ".nwb": Format("nwb", "NWB", "nwb.read:read", "nwb.write:write", "nwb.added:check"),
    ".hea": Format(
        "wfdb",
        "WFDB",
        "wfdb.read:read",
        "wfdb.write:write",
        "writing:require_continuous",
        (".dat", ".fill"),
        parts="wfdb.files:parts",
    ),
    ".npy": Format(
        "npy",
        "an array",
        "numpy.npy:read",
        "numpy.npy:write",
        "writing:require_one_rate",
        is_generic=True,
        has_marks=False,
    ),
    ".npz": Format(
        "npz",
        "arrays",
        "numpy.npz:read",
        "numpy.npz:write",
        "numpy.npz:check",
        is_generic=True,
    ),
    ".csv": _TABLE,
    ".tsv": _TABLE,
    ".txt": _TABLE,
}
OTHER = Format("other", "a recording", "mne.files:read_raw")
# Formats that are only read, by the names that `signatures` gives them.
_READERS = {
    "XDF": "xdf.read:read",
    "FieldTrip": "mne.fieldtrip:read",
    "Neuralynx": "neuralynx:read",
}


def suffix_of(path: Path) -> str:
    return ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def format_of(path: Path) -> Format:
    """The format in which to read `path`."""
    if title := signatures.identify(path):
        return Format(title.lower(), title, _READERS.get(title, OTHER.read))
    return FORMATS.get(suffix_of(path), OTHER)


def is_bundle(path: Path) -> bool:
    """Whether a folder is one recording, as those of EGI and Neuralynx are."""
    return path.is_dir() and signatures.identify(path) is not None


def header_of(path: Path) -> Path | None:
    """The file by which to name a recording, if `path` is one of its other files."""
    if suffix_of(path) in FORMATS or not path.name:
        return None
    record = path.with_suffix(".hea")
    if record.is_file() and path in (*wfdb_files.named_by(record), *wfdb_files.parts(record)):
        return record
    if signatures.identify(path):
        return None
    for suffix, form in FORMATS.items():
        if suffix_of(path) in form.companions and path.with_suffix(suffix).exists():
            return path.with_suffix(suffix)
    return None


def files_of(path: Path) -> list[Path]:
    """The existing files, other than `path`, that belong to the output at `path`."""
    form = FORMATS.get(suffix_of(path), OTHER)
    if form.parts:
        return list(function(form.parts)(path))
    files = [path.with_suffix(suffix) for suffix in form.companions]
    # Nihon Kohden's recordings also end in `.eeg`.
    return [file for file in files if file.is_file() and not signatures.identify(file)]


def function(name: str) -> Callable[..., Any]:
    module, _, attribute = name.partition(":")
    found: Callable[..., Any] = getattr(importlib.import_module(f"jaxfill.io.{module}"), attribute)
    return found
