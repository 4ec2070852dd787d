"""Text files, in whichever encoding a spreadsheet or an editor left them."""

import codecs
import unicodedata


def decode(data: bytes) -> str:
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
