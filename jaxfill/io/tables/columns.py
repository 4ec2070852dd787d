"""What each column of a table means, by its title or by the device that wrote it."""

import json
import re
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np

from jaxfill.core import labels
from jaxfill.io import units
from jaxfill.io.tables import cells
from jaxfill.io.tables.layout import Layout

_TIME = re.compile(r"time|elapsed|date|^(t|ts|s|sec|secs|seconds|ms|millis\w*|zeit|temps|tiempo)$")
_COUNTER = re.compile(
    r"^(sample|packet|package|frame|row)s?[ _]?(index|number|num|no|count|counter|id|#)?$|"
    r"^(n?seq\w*|counter|index|idx|n|unnamed: 0)$"
)
_MUSE = {"TP9", "AF7", "AF8", "TP10"}


@dataclass(frozen=True)
class Signal:
    column: int
    name: str
    kind: str
    unit: str
    gain: float


@dataclass
class Columns:
    titles: list[str]
    sfreq: float | None = None
    start_time: datetime | None = None
    skipped: int = 0  # rows at the top that hold no samples
    time: int | None = None
    time_unit: str = ""
    counter: int | None = None
    kinds: dict[int, str] = field(default_factory=dict)
    unit: str = ""  # of the EEG, where the titles give none
    signals: list[Signal] = field(default_factory=list)


def interpret(layout: Layout) -> Columns:
    columns = _opensignals(layout) or _openbci(layout) or _empatica(layout) or _plain(layout)
    titles = [*columns.titles, *[""] * layout.width][: layout.width]
    named = [name_and_unit(title) for title in titles]
    clocks = [i for i, (name, _) in enumerate(named) if is_clock(name)]
    counters = [i for i in layout.numeric if is_counter(named[i][0])]
    if not titles[0] and (role := _rising(layout, columns.skipped)):
        (clocks if role == "time" else counters).insert(0, 0)
    # Numbers are more exact than a formatted copy of them.
    columns.time = min(
        clocks, key=lambda i: (i not in layout.numeric, "date" in titles[i].lower()), default=None
    )
    columns.time_unit = (
        "" if columns.time is None else named[columns.time][1] or named[columns.time][0]
    )
    columns.counter = counters[0] if counters else None
    if (clocks or counters) and all(map(cells.is_absent, layout.sample[0])):
        columns.skipped += 1  # dashes in place of units
    used_width = layout.used_width
    for index, (name, unit) in enumerate(named):
        is_padding = not name and index >= used_width
        if index in layout.numeric and index not in (*clocks, *counters) and not is_padding:
            kind = columns.kinds.get(index, "")
            unit = unit or (columns.unit if (kind or labels.kind_of(name)) == "eeg" else "")
            volts = units.volts_per(unit)
            name = name or str(len(columns.signals))
            columns.signals.append(Signal(index, name, kind, "V" if volts else unit, volts or 1.0))
    return columns


def is_clock(name: str) -> bool:
    return bool(_TIME.search(name.lower()))


def is_counter(name: str) -> bool:
    return bool(_COUNTER.search(name.lower()))


def name_and_unit(title: str) -> tuple[str, str]:
    found = re.fullmatch(r"(.+?)\s*(?:\[(.*)\]|\(([^\d]*)\)|[_ ]((?i:[munμ]v|[mun]?s)))", title)
    return (found[1], found[2] or found[3] or found[4] or "") if found else (title, "")


def _rising(layout: Layout, skipped: int) -> str | None:
    """Whether a first column without a title counts the rows, or times them."""
    first = [row[0] for row in layout.sample[skipped:] if row[0].strip()]
    if layout.width == 1 or len(first) < 8:
        return None
    if 0 not in layout.numeric:
        return "time" if all(":" in cell for cell in first) else None
    steps = np.diff(cells.numbers(first, layout.mark, range(len(first))))
    if np.mean(steps == 1) > 0.85:
        return "counter"
    usual = np.median(steps)
    return (
        "time"
        if usual > 0 and np.mean(np.abs(steps - usual) < 0.4 * usual) > 0.9 and steps.min() >= 0
        else None
    )


def _plain(layout: Layout) -> Columns:
    return Columns(list(layout.titles), unit="uV" if set(layout.titles) >= _MUSE else "")


def _opensignals(layout: Layout) -> Columns | None:
    if not any("OpenSignals" in line for line in layout.preamble[:1]):
        return None
    devices = list(json.loads(layout.preamble[1].lstrip("# ")).values())
    columns = Columns([], float(devices[0]["sampling rate"]))
    for device in sorted(devices, key=lambda device: device.get("position", 0)):
        sensors = dict(zip(device["label"], device["sensor"], strict=False))
        for title in device["column"]:
            sensor = sensors.get(title)
            columns.kinds[len(columns.titles)] = (
                "stim" if sensor is None else labels.kind_of(sensor) or "misc"
            )
            columns.titles.append(title)
    if clock := re.fullmatch(
        r"\d+-\d+-\d+ \d+:\d+:\d+\.\d+", f"{devices[0].get('date')} {devices[0].get('time')}"
    ):
        columns.start_time = datetime.strptime(clock[0], "%Y-%m-%d %H:%M:%S.%f")
    return columns


def _openbci(layout: Layout) -> Columns | None:
    head = "".join(layout.preamble)
    rate, count = (
        re.search(rf"%{key} = (\d+)", head) for key in ("Sample Rate", "Number of channels")
    )
    if "%OpenBCI" not in head or not rate:
        return None
    # Early versions wrote no titles.
    channels = [f"EXG Channel {index}" for index in range(int(count[1]) if count else 8)][
        : layout.width
    ]
    titles = list(layout.titles) or ["Sample Index", *channels, *["Other"] * layout.width]
    kinds = {index: "eeg" for index, title in enumerate(titles) if title.startswith("EXG")}
    return Columns(titles, float(rate[1]), kinds=kinds, unit="uV")


def _empatica(layout: Layout) -> Columns | None:
    """The first row is the start, in Unix time, and the second the rate."""
    top = [row[0] for row in layout.sample[:3]]
    if layout.titles or len(top) < 3 or not all(map(cells.is_number, top[:2])):
        return None
    start, rate = cells.numbers(top[:2], layout.mark, (1, 2))
    if not (1e9 < start < 5e9 and rate in (1, 4, 32, 64)):
        return None
    is_pulse = rate == 64 and layout.used_width == 1
    kinds = dict.fromkeys(range(layout.width), "ppg" if is_pulse else "misc")
    return Columns(
        ["BVP"] if is_pulse else [], float(rate), datetime.fromtimestamp(start, UTC), 2, kinds=kinds
    )
