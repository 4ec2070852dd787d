"""The table of formats. A module is imported only when a file of its kind is met."""

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple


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


_TABLE = Format(
    "table", "a table", "tables.read:read", "tables.write:write", is_generic=True, has_marks=False
)
_FIF = Format("fif", "FIF", "mne.files:read_fif", "mne.write:write_fif", "writing:require_one_rate")
OTHER = Format("other", "a recording", "mne.files:read_raw")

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
        "eeglab", "EEGLAB", "eeglab.read:read", "eeglab.read:write", "eeglab.read:check", (".fdt",)
    ),
    ".fif": _FIF,
    ".fif.gz": _FIF,
    ".nwb": Format("nwb", "NWB", "nwb.read:read", "nwb.write:write"),
    ".hea": Format(
        "wfdb",
        "WFDB",
        "wfdb.read:read",
        "wfdb.write:write",
        "writing:require_continuous",
        (".dat", ".fill"),
    ),
    ".npy": Format(
        "npy",
        "an array",
        "numpy.read:read_npy",
        "numpy.read:write_npy",
        "writing:require_one_rate",
        is_generic=True,
        has_marks=False,
    ),
    ".npz": Format(
        "npz",
        "arrays",
        "numpy.read:read_npz",
        "numpy.read:write_npz",
        "numpy.read:check_npz",
        is_generic=True,
        has_marks=False,
    ),
    ".csv": _TABLE,
    ".tsv": _TABLE,
    ".txt": _TABLE,
}
# Of MNE-Python's other formats, those whose suffix names a recording beyond doubt.
OTHER_SUFFIXES = (".gdf", ".cnt", ".mff", ".ds", ".mefd", ".nxe", ".lay", ".nedf", ".cdt", ".ahdr")


def suffix_of(path: Path) -> str:
    return ".fif.gz" if path.name.lower().endswith(".fif.gz") else path.suffix.lower()


def header_of(path: Path) -> Path | None:
    """The file by which to name a recording, if `path` is one of its other files."""
    for suffix, form in FORMATS.items():
        is_part = suffix_of(path) in form.companions or (
            suffix == ".hea" and suffix_of(path) not in FORMATS
        )
        if is_part and path.name and path.with_suffix(suffix).exists():
            return path.with_suffix(suffix)
    return None


def function(name: str) -> Callable[..., Any]:
    module, _, attribute = name.partition(":")
    found: Callable[..., Any] = getattr(importlib.import_module(f"jaxfill.io.{module}"), attribute)
    return found
