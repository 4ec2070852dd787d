"""The files that make up a WFDB record."""

import array
import os
import re
from pathlib import Path

OUR_ANNOTATOR = "fill"

_SKIP, _AUX, _UNUSED = 59, 63, range(50, 59)  # codes of the MIT format
# Samples could pass for annotations by chance, and would be deleted with an earlier output.
_OF_SAMPLES = (".dat", ".eeg", ".fdt", ".edf", ".bdf", ".mat", ".npy")
_LARGEST = 1 << 28  # bytes of an annotation file


def named_by(header: Path) -> list[Path]:
    """The segments' headers and the signal files that a header lists, as far as they exist."""
    names = _first_words(header)
    if names and "/" in names[0]:
        segments = _existing(header, [f"{name}.hea" for name in names[1:]])
        signals = [name for segment in segments for name in _first_words(segment)[1:]]
        return segments + _existing(header, signals)
    return _existing(header, names[1:])


def parts(header: Path) -> list[Path]:
    """A file under another record's name may be shared with that record, and is left out."""
    own = re.compile(rf"{re.escape(header.stem)}(_layout|_\d{{4,}})?")
    return [file for file in (*named_by(header), *annotations(header)) if own.fullmatch(file.stem)]


def namesakes(header: Path) -> list[Path]:
    """The files under the name of the record or of a segment, other than headers and signals."""
    named = {header, *named_by(header)}
    stems = {file.stem for file in named if file.suffix == ".hea"}
    names = os.listdir(header.parent) if header.parent.is_dir() else []  # noqa: PTH208 (quicker)
    files = _existing(header, sorted(name for name in names if name.rpartition(".")[0] in stems))
    return [file for file in files if file not in named and file.suffix != ".hea"]


def annotations(header: Path) -> list[Path]:
    """An annotator may have any name, so its file is known by its content."""
    return [f for f in namesakes(header) if f.suffix == f".{OUR_ANNOTATOR}" or _is_mit_format(f)]


def _is_mit_format(path: Path) -> bool:
    """Each word has a code in its upper six bits, and the first that is zero ends the file."""
    size = path.stat().st_size
    if size % 2 or size > _LARGEST or path.suffix in _OF_SAMPLES or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        file.seek(max(size - 2, 0))
        if any(file.read()):
            return False
    words, at = array.array("H", path.read_bytes()), 0
    while at < len(words) and words[at]:
        code, value = divmod(words[at], 1024)
        if code in _UNUSED:
            return False
        at += 1 + (2 if code == _SKIP else (value + 1) // 2 if code == _AUX else 0)
    return not size or (at < len(words) and not any(words[at:]))


def _first_words(header: Path) -> list[str]:
    text = header.read_text("utf-8", "replace") if header.is_file() else ""
    lines = map(str.split, text.splitlines())
    return [words[0] for words in lines if words and not words[0].startswith("#")]


def _existing(header: Path, names: list[str]) -> list[Path]:
    files = [header.parent / name for name in dict.fromkeys(names)]
    # Unlike `Path.is_file`, this does not raise for a name that is too long.
    return [f for f in files if f.parent == header.parent and os.path.isfile(f)]  # noqa: PTH113
