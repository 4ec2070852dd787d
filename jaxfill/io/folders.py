"""The recordings in a folder."""

import re
from pathlib import Path

from jaxfill.core.errors import InputError
from jaxfill.io import formats, masks
from jaxfill.io.bids import read as bids

_NOT_RAW = ("derivatives", "sourcedata", "code", "stimuli")


def recordings(folder: Path) -> list[Path]:
    """Their paths within `folder`, in natural order."""
    is_bids = (folder / bids.DESCRIPTION).exists()
    found = [path.relative_to(folder) for path in _within(folder)]
    found = [path for path in found if not is_bids or bids.modality(path)]
    if not found:
        raise InputError(f"{folder} holds no recording of a type that jaxfill reads.")
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


def _within(folder: Path, depth: int = 0) -> list[Path]:
    entries = [path for path in folder.iterdir() if not path.name.startswith(".")]
    bundles = [path for path in entries if formats.suffix_of(path) in formats.OTHER_SUFFIXES]
    files = [p for p in entries if formats.suffix_of(p) in formats.FORMATS and not p.is_dir()]
    parts = _parts(files)
    own = bundles + [p for p in files if not formats.FORMATS[formats.suffix_of(p)].is_generic]
    # Beside recordings in a format of their own, tables and arrays are notes or results.
    own = own or [path for path in files if not path.name.endswith(masks.ENDING)]
    inner = [
        path
        for path in entries
        if path.is_dir()
        and path not in bundles
        and not (depth == 0 and path.name in _NOT_RAW)
        # A link to a folder above would never end.
        and not folder.resolve().is_relative_to(path.resolve())
    ]
    return [path for path in own if path not in parts] + [
        path for each in inner for path in _within(each, depth + 1)
    ]


def _parts(files: list[Path]) -> set[Path]:
    """Segments of WFDB records and later pieces of FIF files, which are read through the first."""
    parts = set()
    for file in files:
        if file.suffix == ".hea" and file.is_file():
            header = file.read_text(errors="replace")
            if re.search(r"(?m)^[-\w]+/\d+ ", header):
                parts |= {
                    file.parent / f"{name}.hea"
                    for name in re.findall(r"(?m)^(\S+) \d+\s*$", header)
                }
        first = re.sub(
            r"-\d+(?=\.fif$)|(?<=_split-)\d+", lambda m: "" if m[0][0] == "-" else "01", file.name
        )
        if file.suffix == ".fif" and first != file.name and file.with_name(first) in files:
            parts.add(file)
    return parts
