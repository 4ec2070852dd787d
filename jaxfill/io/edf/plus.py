"""Bring a header into the form of EDF+. Strict readers, such as EDFlib, refuse any other."""

import re
import unicodedata

from jaxfill.io.edf.header import DATE, MONTHS, YEARS, Fields, Header, plus_fields, text

_PATIENT = re.compile(rf"\S+ [MFX] (X|{DATE}) \S")
_RECORDING = re.compile(rf"Startdate (?:X|{DATE}) \S+ \S+ \S")
_FIELD_LENGTH = 80
_SPELT = str.maketrans({"\N{GREEK SMALL LETTER MU}": "u", "°": "deg", "ß": "ss", "Ω": "Ohm"})


def in_ascii(words: str) -> str:
    """Without accents, and with `?` for what has no such spelling."""
    apart = unicodedata.normalize("NFKD", words).translate(_SPELT)
    letters = "".join(each for each in apart if not unicodedata.combining(each))
    return re.sub(r"[\0-\x1f\x7f]", " ", letters).encode("ascii", "replace").decode()


def conforming(header: Header) -> tuple[Header, list[str]]:
    """The header as EDF+ wants it, and notes on any text that it could not keep."""
    start, notes = header.start_time(), []
    least, file = plus_fields(start, header.width), dict(header.file)
    if not file["reserved"].startswith(("EDF+", "BDF+")):
        file["reserved"] = f"{least['reserved']} {_plain(file, 'reserved')}"[:44]
    if start:
        file |= {"date": f"{start:%d.%m.%y}", "time": f"{start:%H.%M.%S}"}
    for name in ("patient", "recording"):
        old = _plain(file, name)
        is_in_form = _PATIENT.match(old) if name == "patient" else _is_dated(old, file["date"])
        new = old if is_in_form else f"{least[name]} {old}".strip()
        if len(new) > _FIELD_LENGTH or old != text(file, name):
            notes.append(
                f"The marks need EDF+, whose {name} field holds 80 ASCII characters and begins "
                "with set subfields. Its text was shortened or respelt to fit."
            )
        file[name] = new[:_FIELD_LENGTH]
    return Header(file, tuple(map(_plain_signal, header.signals))), notes


def _is_dated(recording: str, date: str) -> bool:
    """Whether the recording field has its subfields, and no other date than the header's."""
    if not (found := _RECORDING.match(recording)) or not found[1]:
        return bool(found)
    day, month, year = found.groups()
    return f"{day}.{MONTHS.index(month) + 1:02}.{year[2:]}" == date and int(year) in YEARS


def _plain(fields: Fields, name: str) -> str:
    stored = text(fields, name)
    try:
        return in_ascii(stored.encode("latin-1").decode())
    except UnicodeDecodeError:
        return in_ascii(stored)


def _plain_signal(signal: Fields) -> Fields:
    """A label stays as it is, since the user's scripts name it."""
    names = ["transducer", "prefiltering", "reserved"]
    # MNE-Python scales by the unit's spelling, and takes only this one for the same as `uV`.
    if not text(signal, "unit").endswith("V") or text(signal, "unit") == "\N{MICRO SIGN}V":
        names.append("unit")
    return signal | {n: _plain(signal, n)[: len(signal[n])].ljust(len(signal[n])) for n in names}
