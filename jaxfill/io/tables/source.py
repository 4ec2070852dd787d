"""A table that has been read, with all that a copy of it needs."""

from dataclasses import dataclass
from pathlib import Path

from jaxfill.io import guards
from jaxfill.io.spool import SpooledSource
from jaxfill.io.tables.clocks import ClockStep
from jaxfill.io.tables.columns import Columns
from jaxfill.io.tables.layout import Layout


@dataclass(frozen=True)
class TableSource(SpooledSource):
    path: Path
    layout: Layout
    columns: Columns
    clock_steps: dict[int, ClockStep]  # by column
    event_rows: frozenset[int]  # they hold no sample; any other row that holds none is a copy
    stamps: guards.Stamps
