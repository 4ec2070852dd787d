"""Text files, in whichever encoding a spreadsheet or an editor left them."""

import codecs
import unicodedata
from pathlib import Path
from typing import TextIO

# A table of numbers with one µ has too few letters to be told by its language. So the library rules
# encodings out, and of the rest the one of lowest rank is taken.
_RANKS = {"utf_16": 0, "utf_8": 1, "cp1252": 2, "latin_1": 3, "utf_16_le": 4, "utf_16_be": 4}
_MOST_CHAOS = 3.0  # UTF-16 that is read byte by byte scores about 4, and runs of umlauts about 2
_BLOCK_BYTES = 1024


def encoding_of(data: bytes) -> str:
    """A codec that keeps the byte order mark as a character, so that a copy can write it back."""
    import charset_normalizer

    matches = charset_normalizer.from_bytes(
        data, steps=1, threshold=_MOST_CHAOS, cp_isolation=[*_RANKS], preemptive_behaviour=False
    )
    possible = [name for match in matches for name in match.could_be_from_charset]
    # Every byte is valid Latin-1, so a file that is no text gets its own reader's refusal.
    name = min(possible, key=_RANKS.__getitem__, default="latin_1")
    if name == "utf_16":
        return "utf_16_be" if data.startswith(codecs.BOM_UTF16_BE) else "utf_16_le"
    return name


def encoding_of_file(path: Path) -> str:
    """Judged by its start and its first block beyond ASCII, since it may be larger than memory."""
    with path.open("rb") as file:
        sample = file.read(_BLOCK_BYTES)
        if sample.isascii():
            blocks = iter(lambda: file.read(_BLOCK_BYTES), b"")
            sample += next((block for block in blocks if not block.isascii()), b"")
        for _ in range(_BLOCK_BYTES):  # the sample must not end within a character
            if not sample[-2:].isascii():
                sample += file.read(2)
    return encoding_of(sample)


def open_text(path: Path, encoding: str, mode: str = "r") -> TextIO:
    """Line ends, and bytes that are not valid in the encoding, come through unchanged."""
    errors = "surrogatepass" if encoding.startswith("utf_16") else "surrogateescape"
    return path.open(mode, encoding=encoding, errors=errors, newline="")  # type: ignore[return-value]


def decode(data: bytes) -> str:
    return normalised(decode_exactly(data))


def decode_exactly(data: bytes) -> str:
    return data.decode(encoding_of(data)).removeprefix("\ufeff")


def normalised(text: str) -> str:
    """With look-alike characters made plain, and `?` for each invalid byte."""
    valid = text.removeprefix("\ufeff").encode(errors="replace").decode()
    return unicodedata.normalize("NFKC", valid).replace("\N{MINUS SIGN}", "-")
