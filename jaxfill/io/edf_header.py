"""The header of an EDF file, kept as the text that was read so that it can be written back."""

import math
import re
from dataclasses import dataclass
from datetime import datetime
from typing import BinaryIO

from jaxfill.errors import InputError

ANNOTATIONS = "EDF Annotations"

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
# The micro sign arrives in Latin-1, UTF-8 (as micro or as mu) and Shift JIS.
_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "nv": 1e-9} | {
    sign.decode("latin-1").lower() + "v": 1e-6
    for sign in (b"\xb5", b"\xc2\xb5", b"\xce\xbc", b"\x83\xca")
}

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
    return _VOLTS.get(text(signal, "unit").lower())


def scaling(signal: Fields) -> tuple[float, float]:
    """Gain and offset from stored integers to volts, or to the signal's own unit."""
    low, high = number(signal, "physical minimum"), number(signal, "physical maximum")
    least, most = number(signal, "digital minimum"), number(signal, "digital maximum")
    gain = (high - low) / (most - least) if most != least else 0.0
    unit = volts_per_unit(signal) or 1.0
    return gain * unit, (low - gain * least) * unit


def blank_signal(**values: str) -> Fields:
    return dict.fromkeys(_SIGNAL_FIELDS, "") | {k.replace("_", " "): v for k, v in values.items()}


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
        if text(file, "version") != "0":
            is_bdf = "BIOSEMI" in file["version"]
            raise InputError("it is a BDF file" if is_bdf else "it does not begin as EDF does")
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

    def columns(self) -> list[slice]:
        """Where each signal lies in a record of 16-bit words."""
        columns, start = [], 0
        for signal in self.signals:
            columns.append(slice(start, start + count(signal, "samples per record")))
            start = columns[-1].stop
        return columns

    def indices(self, *, annotations: bool) -> list[int]:
        labels = [text(signal, "label") for signal in self.signals]
        return [i for i, label in enumerate(labels) if (label == ANNOTATIONS) == annotations]

    def start_time(self) -> datetime | None:
        try:
            digits = re.findall(r"\d+", f"{self.file['date']} {self.file['time']}")
            day, month, year, hour, minute, second = map(int, digits)
            return datetime(year + (1900 if year >= 85 else 2000), month, day, hour, minute, second)
        except ValueError:
            return None
