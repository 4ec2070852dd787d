"""Text files, in whichever encoding a spreadsheet or an editor left them."""

import codecs
import unicodedata


def decode(data: bytes) -> str:
    """With look-alike characters made plain."""
    return unicodedata.normalize("NFKC", decode_exactly(data)).replace("\N{MINUS SIGN}", "-")


def decode_exactly(data: bytes) -> str:
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def readable(escaped: str) -> str:
    """Of text that was read with `surrogateescape`, so that its bytes could be written back."""
    try:
        return decode(escaped.encode("utf-8", "surrogateescape"))
    except UnicodeEncodeError:  # half a character of UTF-16
        return decode(escaped.encode("utf-8", "replace"))
