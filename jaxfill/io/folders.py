"""The recordings in a folder."""

import re
from pathlib import Path

from jaxfill.core.errors import InputError
from jaxfill.io import beats, formats, masks, review, signatures
from jaxfill.io.bids import read as bids
from jaxfill.io.mne import fif
from jaxfill.io.wfdb import files as wfdb_files

_NOT_RAW = ("derivatives", "sourcedata", "code", "stimuli")


def recordings(folder: Path) -> list[Path]:
    """Their paths within `folder`, in natural order."""
    try:
        is_bids = (folder / bids.DESCRIPTION).exists()
        found = [path.relative_to(folder) for path in _within(folder)]
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename}: {error.strerror}. Check its permissions, or move it "
            "out of the study."
        ) from error
    found = [path for path in found if not is_bids or bids.modality(path)]
    if not found:
        raise InputError(f"{folder} holds no recording of a type that jaxfill reads.")
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


def _within(folder: Path, depth: int = 0) -> list[Path]:
    # The system keeps `lost+found` at the top of a disk, and lets nobody in.
    entries = [p for p in folder.iterdir() if not p.name.startswith((".", "lost+found"))]
    foreign = [path for path in entries if signatures.is_recording(path)]
    entries = [path for path in entries if path not in foreign or signatures.channel_files(path)]
    files = [p for p in entries if formats.suffix_of(p) in formats.FORMATS and not p.is_dir()]
    parts = _parts(files)
    own = foreign + [p for p in files if not formats.FORMATS[formats.suffix_of(p)].is_generic]
    # Beside recordings in a format of their own, tables and arrays are notes or results.
    ours = (masks.ENDING, beats.ENDING, *review.ENDINGS)
    own = own or [path for path in files if not path.name.endswith(ours)]
    inner = [
        path
        for path in entries
        if path.is_dir()
        and path.suffix.lower() not in signatures.FOLDER_SUFFIXES
        and not (depth == 0 and path.name in _NOT_RAW)
        # A link to a folder above would never end.
        and not folder.resolve().is_relative_to(path.resolve())
    ]
    return [path for path in own if path not in parts] + [
        path for each in inner for path in _within(each, depth + 1)
    ]


def _parts(files: list[Path]) -> set[Path]:
    """Segments of WFDB records and later pieces of FIF files, which are read through the first."""
    parts: set[Path] = set()
    for file in files:
        if file.suffix == ".hea":
            parts.update(wfdb_files.named_by(file))
        # The names rule out most files, without a walk through their tags.
        elif file.suffix == ".fif" and (
            "_split-" in file.name or file.with_stem(f"{file.stem}-1") in files
        ):
            parts.update(fif.later_pieces(file))
    return parts


def would_list(folder: Path, inner: Path) -> bool:
    """Whether the recordings in `inner` count among those of `folder`."""
    if not inner.is_relative_to(folder):
        return False
    parts = inner.relative_to(folder).parts
    return not (parts and parts[0] in _NOT_RAW) and not any(p.startswith(".") for p in parts)


def within(path: Path) -> list[Path]:
    """The recordings of a study's folder, or else the path itself."""
    is_study = path.is_dir() and not formats.is_bundle(path)
    return [path / name for name in recordings(path)] if is_study else [path]
