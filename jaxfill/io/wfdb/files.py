"""The files that make up a WFDB record."""

import os
import re
from pathlib import Path

# The record's own annotations count frames, so they hold for the repaired record as they are.
_ANNOTATORS = (
    *("atr", "ari", "ecg", "man", "ann", "pwave", "breath", "al", "alarm", "apn", "st", "hyp"),
    *("qrs", "qrsc", "gqrs", "sqrs", "wqrs", "xqrs", "wabp", "pu", "pu0", "pu1", "q1c", "q2c"),
    *("qt1", "qt2", "sta", "stb", "stc", "arousal", "trigger"),
)
OUR_ANNOTATOR = "fill"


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
    return [file for file in named_by(header) if own.fullmatch(file.stem)] + annotations(header)


def annotations(header: Path) -> list[Path]:
    """Some databases give their signal files an annotator's suffix, such as `.ecg`."""
    names = [f"{header.stem}.{name}" for name in (OUR_ANNOTATOR, *_ANNOTATORS)]
    signals = _first_words(header)
    return _existing(header, [name for name in names if name not in signals])


def _first_words(header: Path) -> list[str]:
    text = header.read_text("utf-8", "replace") if header.is_file() else ""
    lines = map(str.split, text.splitlines())
    return [words[0] for words in lines if words and not words[0].startswith("#")]


def _existing(header: Path, names: list[str]) -> list[Path]:
    files = [header.parent / name for name in dict.fromkeys(names)]
    # Unlike `Path.is_file`, this does not raise for a name that is too long.
    return [f for f in files if f.parent == header.parent and os.path.isfile(f)]  # noqa: PTH113
