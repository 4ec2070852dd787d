"""The header of an EDF or BDF file, kept as the text that was read, to be written back."""

import math
import re
from dataclasses import dataclass
from datetime import datetime
from typing import BinaryIO

import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.core.events import FILLED, MISSING
from jaxfill.io import guards, units

_NAMES = {2: "EDF", 3: "BDF"}  # by the bytes of a sample
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
TRIGGER_BITS = 17  # that MNE-Python reads; BioSemi keeps the amplifier's state in the others
YEARS = range(1970, 10_000)  # EDFlib refuses a file of any other
DATE = rf"(0[1-9]|[12]\d|3[01])-({'|'.join(MONTHS)})-(\d{{4}})"
_LARGEST = 1e90  # of a gain or an offset, so that squares stay finite
_BDF_VERSION = "\xffBIOSEMI"

_FILE_FIELDS = {
    "version": 8,
    "patient": 80,
    "recording": 80,
    "date": 8,
    "time": 8,
    "header size": 8,
    "reserved": 44,
    "number of records": 8,
    "record duration": 8,
    "number of signals": 4,
}
_SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "prefiltering": 80,
    "samples per record": 8,
    "reserved": 32,
}
_WORD = re.compile(rf" ?\(({FILLED}|{MISSING})\)$")
_FREE_FIELDS = ("transducer", "reserved")  # where that may stand

Fields = dict[str, str]


def text(fields: Fields, name: str) -> str:
    return fields[name].split("\0")[0].strip(" ")


def number(fields: Fields, name: str) -> float:
    try:
        value = float(text(fields, name).replace(",", "."))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"its {name} is {text(fields, name)!r}, which is not a number")
    return value


def count(fields: Fields, name: str) -> int:
    value = number(fields, name)
    if value < 1 or value != int(value):
        raise InputError(f"its {name} is {text(fields, name)}")
    return int(value)


def volts_per_unit(signal: Fields) -> float | None:
    return units.volts_per(text(signal, "unit"))


def is_trigger(label: str) -> bool:
    """Whether MNE-Python reads the signal as codes, whatever its unit."""
    return label.lower() in ("status", "trigger")


def scaling(signal: Fields) -> tuple[float, float]:
    """Gain and offset from stored integers to volts, or to the signal's own unit."""
    low, high = number(signal, "physical minimum"), number(signal, "physical maximum")
    least, most = number(signal, "digital minimum"), number(signal, "digital maximum")
    if is_trigger(text(signal, "label")):
        gain, unit = (high - low or 1.0) / (most - least or 1.0), 1.0
    else:
        gain = (high - low) / (most - least) if most != least else 0.0
        unit = volts_per_unit(signal) or 1.0
    offset = low - gain * least
    if not abs(gain) + abs(offset) < _LARGEST:
        raise InputError(f"the range of {text(signal, 'label')} is {low:g} to {high:g}")
    return gain * unit, offset * unit


def blank_signal(**values: str) -> Fields:
    return dict.fromkeys(_SIGNAL_FIELDS, "") | {k.replace("_", " "): v for k, v in values.items()}


def word_in(signal: Fields) -> str:
    """What a repair has said of a signal of which no sample was observed."""
    return next(
        (found[1] for name in _FREE_FIELDS if (found := _WORD.search(text(signal, name)))), ""
    )


def with_word(signal: Fields, word: str) -> Fields:
    """It goes behind the first text that leaves room."""
    if word == word_in(signal):
        return signal
    signal = signal | {name: _WORD.sub("", text(signal, name)) for name in _FREE_FIELDS}
    for name in _FREE_FIELDS if word else ():
        if len(new := f"{signal[name]} ({word})".lstrip()) <= _SIGNAL_FIELDS[name]:
            return signal | {name: new}
    return signal | {"reserved": f"({word})"} if word else signal


def full_range(width: int) -> Fields:
    limit = 2 ** (8 * width - 1)
    return {"digital minimum": str(-limit), "digital maximum": str(limit - 1)}


def annotation_signal(words: int, width: int) -> Fields:
    return blank_signal(
        label=f"{_NAMES[width]} Annotations",
        physical_minimum="-1",
        physical_maximum="1",
        samples_per_record=str(words),
    ) | full_range(width)


def plus_fields(start: datetime | None, width: int) -> Fields:
    """What EDF+ asks for, at the least."""
    date = "X"
    if start and start.year in YEARS:
        date = f"{start.day:02}-{MONTHS[start.month - 1]}-{start.year}"
    return {
        "patient": "X X X X",
        "recording": f"Startdate {date} X X X",
        "reserved": f"{_NAMES[width]}+C",
    }


def file_fields(start: datetime | None, records: int, seconds: float, width: int) -> Fields:
    return plus_fields(start, width) | {
        "version": "0" if width == 2 else _BDF_VERSION,
        # After 2084 EDF+ asks for the letters `yy` here, but EDFlib and edfio refuse them.
        "date": f"{start:%d.%m.%y}" if start and start.year in YEARS else "01.01.85",
        "time": f"{start:%H.%M.%S}" if start else "00.00.00",
        "number of records": str(records),
        "record duration": f"{seconds:.6f}"[:8].rstrip("0").rstrip(".")
        if seconds % 1
        else str(int(seconds)),
    }


def eight_characters(value: float, outwards: int) -> str:
    """The nearest number beyond `value` that fits a header field."""
    texts = (
        f"{(round(value * 10**places) + outwards) / 10**places:.{places}f}"
        for places in range(6, -1, -1)
    )
    far = f"{value * (1.1 if value * outwards > 0 else 0.9):.1e}"
    return (
        far if 0 < abs(value) < 1e-4 else next((short for short in texts if len(short) <= 8), far)
    )


def to_words(data: np.ndarray, width: int) -> np.ndarray:
    """Little-endian bytes, along the last axis, as signed integers."""
    if width == 2:
        return data.view("<i2")
    triples = data.reshape(*data.shape[:-1], -1, 3)
    return (
        triples[..., 0]
        | triples[..., 1].astype(np.int32) << 8
        | triples[..., 2].view(np.int8).astype(np.int32) << 16
    )


def to_bytes(words: np.ndarray, width: int) -> np.ndarray:
    wide = np.ascontiguousarray(words, "<i2" if width == 2 else "<i4")[..., None].view(np.uint8)
    return wide[..., :width].reshape(*words.shape[:-1], -1)


@dataclass(frozen=True)
class Header:
    file: Fields
    signals: tuple[Fields, ...]

    @classmethod
    def read(cls, stream: BinaryIO) -> "Header":
        def take(width: int) -> str:
            data = stream.read(width)
            if len(data) < width:
                raise InputError("it ends inside its header")
            return data.decode("latin-1")

        file = {name: take(width) for name, width in _FILE_FIELDS.items()}
        if text(file, "version") not in ("0", _BDF_VERSION):
            raise InputError("it does not begin as EDF or BDF does")
        guards.check_size(count(file, "number of signals"), 1, 1)
        signals: tuple[Fields, ...] = tuple({} for _ in range(count(file, "number of signals")))
        for name, width in _SIGNAL_FIELDS.items():
            for signal in signals:
                signal[name] = take(width)
        return cls(file, signals)

    def to_bytes(self) -> bytes:
        file = dict(self.file)
        file["header size"], file["number of signals"] = str(self.size), str(len(self.signals))
        parts = [file[name].ljust(width) for name, width in _FILE_FIELDS.items()]
        parts += [
            s[name].ljust(width) for name, width in _SIGNAL_FIELDS.items() for s in self.signals
        ]
        return "".join(parts).encode("latin-1")

    @property
    def size(self) -> int:
        return 256 * (1 + len(self.signals))

    @property
    def width(self) -> int:
        """The bytes of a sample."""
        return 3 if self.file["version"] == _BDF_VERSION else 2

    @property
    def is_discontinuous(self) -> bool:
        return self.file["reserved"].startswith(("EDF+D", "BDF+D"))

    def columns(self) -> list[slice]:
        """Where each signal lies in a record of words."""
        columns, start = [], 0
        for signal in self.signals:
            columns.append(slice(start, start + count(signal, "samples per record")))
            start = columns[-1].stop
        return columns

    def indices(self, *, annotations: bool) -> list[int]:
        labels = [text(signal, "label") for signal in self.signals]
        marks = [f"{name} Annotations" for name in _NAMES.values()]
        return [i for i, label in enumerate(labels) if (label in marks) == annotations]

    def start_time(self) -> datetime | None:
        """The century is the recording field's, if that names the same day."""
        try:
            parts = re.findall(r"\d+|yy", f"{self.file['date']} {self.file['time']}")
            short = parts.pop(2)
            day, month, hour, minute, second = map(int, parts)
            full = re.match(rf"Startdate {DATE}", self.file["recording"])
            is_same_day = full and (int(full[1]), MONTHS.index(full[2]) + 1) == (day, month)
            if full and is_same_day and short in ("yy", full[3][2:]):
                year = int(full[3])
            else:
                year = int(short) + (1900 if int(short) >= 85 else 2000)
            return datetime(year, month, day, hour, minute, second)
        except (ValueError, OverflowError, IndexError):
            return None
