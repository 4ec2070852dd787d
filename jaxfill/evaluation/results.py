"""The files of `jaxfill benchmark`: every figure as CSV, the tables as Markdown, and the plots."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxfill.evaluation.benchmark import Benchmark
from jaxfill.io import atomic
from jaxfill.report import benchmark_figures
from jaxfill.report.study_table import as_text

CSV, MARKDOWN = "results.csv", "results.md"
COLUMNS = ("table", "condition", "method", "metric", "value", "low", "high", "units")


def write(bench: Benchmark) -> str:
    """Returns the tables."""
    rows = pd.DataFrame([(*row[:-1], *row.estimate) for row in bench.rows], columns=list(COLUMNS))
    cells = rows.map(lambda cell: as_text(cell) if isinstance(cell, str) else cell)
    atomic.write_text(bench.out / CSV, cells.to_csv(index=False, float_format="%.6g"))
    quick = " This was a quick run, which shows only that it works." * bench.settings.quick
    parts = [
        f"# {bench.settings.protocol}",
        f"In brackets, 95% bootstrap intervals.{quick}",
        *bench.notes,
    ]
    figures = {}
    for title, own in rows.groupby("table", sort=False):
        parts += [f"## {title}", _table(own)]
        figures[str(title)] = benchmark_figures.of_table(str(title), own)
    links = []
    for title, figure in (figures | bench.figures).items():
        name = re.sub(r"\W+", "_", title.lower()).strip("_") + ".png"
        with atomic.appearing_whole(bench.out / name) as scratch:
            figure.savefig(scratch, format="png", dpi=100)
        links.append(f"![{title}]({name})")
    atomic.write_text(bench.out / MARKDOWN, "\n\n".join([*parts, "## Plots", *links]) + "\n")
    return "\n\n".join(parts)


def _table(rows: pd.DataFrame) -> str:
    """The columns are the metrics or, where there is one, the conditions."""
    has_one_metric = rows.metric.nunique() == 1
    keys, across = (
        (["method"], "condition") if has_one_metric else (["condition", "method"], "metric")
    )
    groups = list(rows.groupby(keys, sort=False))
    fullest = max((own for _, own in groups), key=len)  # another may lack a column in the middle
    columns = list(dict.fromkeys([*fullest[across], *rows[across]]))
    titles = [rows.metric.iloc[0]] if has_one_metric else ["", ""]
    lines = [[*titles, *columns], ["---"] * (len(keys) + len(columns))]
    for labels, own in groups:
        cells = {getattr(row, across): _cell(row) for row in own.itertuples()}
        lines.append([*map(str, labels), *(cells.get(column, "") for column in columns)])
    return "\n".join(f"| {' | '.join(cell.replace('|', '/') for cell in line)} |" for line in lines)


def _cell(row: Any) -> str:
    form = (
        ".1e"
        if 0 < abs(row.value) < 1e-4 and np.isnan(row.low)
        else ".4f"
        if abs(row.value) < 0.1
        else ".3f"
    )
    interval = "" if np.isnan(row.low) else f" ({row.low:{form}} to {row.high:{form}})"
    return f"{row.value:{form}}{interval}"
