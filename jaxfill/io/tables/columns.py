"""What each column of a table means, by its title or by the device that wrote it."""

import contextlib
import re
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np

from jaxfill.core import labels
from jaxfill.core.errors import InputError
from jaxfill.io import versioned
from jaxfill.io.tables import cells
from jaxfill.io.tables.header import is_clock, is_counter, name_and_unit
from jaxfill.io.tables.layout import Layout

# Headsets whose exports are in microvolts, and do not say so.
_HEADSETS = ({"tp9", "af7", "af8", "tp10"}, {"af3", "af4", "t7", "t8", "interpolated"})


@dataclass
class Columns:
    titles: list[str]
    sfreq: float | None = None
    start_time: datetime | None = None
    skipped: int = 0  # rows at the top that hold no samples
    kinds: dict[int, str] = field(default_factory=dict)
    unit: str = ""  # of the signals, where the titles give none
    # The columns that may time or count the rows. Their values decide whether they do.
    times: list[int] = field(default_factory=list)
    counters: list[int] = field(default_factory=list)
    text_times: list[int] = field(default_factory=list)  # the times that are written as text

    def name(self, column: int) -> str:
        return name_and_unit(self.titles[column])[0]

    def kind(self, column: int) -> str:
        """As far as the device or the title tells it."""
        return self.kinds.get(column) or labels.kind_of(self.name(column)) or ""


def interpret(layout: Layout) -> Columns:
    """It has one more column than the first rows, since markers may begin anywhere."""
    columns = _opensignals(layout) or _openbci(layout) or _empatica(layout) or _plain(layout)
    columns.titles = [*[*columns.titles, *[""] * layout.width][: layout.width], ""]
    for index in range(layout.width):
        name = columns.name(index)
        texts = [row[index] for row in layout.sample[columns.skipped :] if row[index].strip()]
        is_text_time = sum(bool(cells.TIME_OF_DAY.search(text)) for text in texts) > len(texts) / 2
        if is_text_time and (is_clock(name) or not name or not columns.kind(index)):
            columns.times.append(index)
            columns.text_times.append(index)
        elif is_clock(name):
            columns.times.append(index)
        elif is_counter(name):
            columns.counters.append(index)
        elif not name and layout.width > 1 and (role := _role(texts, layout.mark, index)):
            (columns.times if role == "time" else columns.counters).append(index)
    if (columns.times or columns.counters) and all(map(cells.is_absent, layout.sample[0])):
        columns.skipped += 1  # dashes in place of units
    return columns


def _role(texts: list[str], mark: str, column: int) -> str | None:
    """Of a column without a title. The first may count or time the rows, and any hold Unix time."""
    values = cells.numbers(texts, mark)[0]
    values = values[np.isfinite(values)]
    if len(values) < 8:
        return None
    steps = np.diff(values)
    is_unix = any(np.all((values > 1e9 * k) & (values < 4e9 * k)) for k in (1, 1e3, 1e6, 1e9))
    if is_unix and np.mean(steps >= 0) > 0.9 and values[-1] > values[0]:
        return "time"
    usual = np.median(steps)
    if column or not usual > 0:
        return None
    wraps = np.any(steps < -np.ptp(values) / 2)
    if np.mean(steps == usual) > 0.85 and (usual == 1 or (usual == 2 and wraps)):
        return "counter"
    return "time" if np.mean(np.abs(steps - usual) < 0.4 * usual) > 0.9 and not wraps else None


def _plain(layout: Layout) -> Columns:
    facts, electrodes = layout.facts, set(map(labels.electrode, layout.titles))
    unit = facts.unit or ("uV" if any(names <= electrodes for names in _HEADSETS) else "")
    columns = Columns(list(layout.titles), facts.sfreq, facts.start_time, unit=unit)
    if facts.lead:
        columns.titles, columns.kinds = [facts.lead], {0: "ecg"}
    return columns


def _opensignals(layout: Layout) -> Columns | None:
    if not any("OpenSignals" in line for line in layout.preamble[:1]):
        return None
    try:
        devices = list(versioned.parsed(layout.preamble[1].lstrip("# ")).values())
        columns = Columns([], float(devices[0]["sampling rate"]))
        described = [
            (str(title), dict(zip(device["label"], device["sensor"], strict=False)).get(title))
            for device in sorted(devices, key=lambda device: device.get("position", 0))
            for title in device["column"]
        ]
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"its second line is not the header of OpenSignals: {error!r}") from error
    for index, (title, sensor) in enumerate(described):
        columns.kinds[index] = "stim" if sensor is None else labels.kind_of(str(sensor)) or "misc"
        columns.titles.append(title)
    with contextlib.suppress(ValueError):
        clock = f"{devices[0].get('date')} {devices[0].get('time')}"
        columns.start_time = datetime.strptime(clock, "%Y-%m-%d %H:%M:%S.%f")
    return columns


def _openbci(layout: Layout) -> Columns | None:
    head = "".join(layout.preamble)
    if "%OpenBCI" not in head:
        return None
    # Early versions wrote no titles, and a column of Unix time or none.
    count = re.search(r"%Number of channels = (\d{1,3})", head)
    channels = [f"EXG Channel {index}" for index in range(int(count[1]) if count else 8)]
    titles = list(layout.titles) or ["Sample Index", *channels]
    kinds = {index: "eeg" for index, title in enumerate(titles) if title.startswith("EXG")}
    return Columns(titles, layout.facts.sfreq, kinds=kinds, unit="uV")


def _empatica(layout: Layout) -> Columns | None:
    """The first row is the start, in Unix time, and the second the rate."""
    top = [row[0] for row in layout.sample[:3]]
    if layout.titles or len(top) < 3 or not all(map(cells.is_number, top[:2])):
        return None
    start, rate = cells.numbers(top[:2], layout.mark)[0]
    if not (1e9 < start < 5e9 and rate in (1, 4, 32, 64)):
        return None
    is_pulse = rate == 64 and not "".join(layout.sample[0][1:]).strip()
    kinds = dict.fromkeys(range(layout.width), "ppg" if is_pulse else "misc")
    return Columns(
        ["BVP"] if is_pulse else [], float(rate), datetime.fromtimestamp(start, UTC), 2, kinds=kinds
    )
