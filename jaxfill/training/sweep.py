"""A grid of runs: their names, the record of how each ended, and their table."""

import csv
import hashlib
import io
import itertools
import json
import re
import urllib.parse
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxfill.core.errors import InputError
from jaxfill.io import atomic, buckets, versioned
from jaxfill.io.buckets import Place
from jaxfill.report.study_table import as_text
from jaxfill.training.watchdog import STALLED
from jaxfill.training.workdir import METRICS

TABLE, RUNS, LOGS = "sweep.csv", "runs", "logs"
# By the trainer's exit code. Any other is a crash.
ENDINGS = {
    0: "finished",
    1: "diverged",
    2: "refused",
    75: "unreachable",
    STALLED: "stalled",
    143: "interrupted",
}

_MOST_RUNS, _LONGEST_NAME = 1000, 120
_FIGURES = ("validation_loss", "validation_gap_mse", "validation_correlation")


@dataclass(frozen=True)
class Run:
    values: Mapping[str, str]  # of the keys that vary

    @property
    def name(self) -> str:
        """It depends on the values alone, so a grid may grow or be given in another order."""
        pairs = (f"{key}={value}" for key, value in sorted(self.values.items()))
        name = urllib.parse.quote(",".join(pairs), safe="=,")
        if len(name) <= _LONGEST_NAME:
            return name
        return f"{name[: _LONGEST_NAME - 17]}~{hashlib.sha256(name.encode()).hexdigest()[:16]}"

    @property
    def overrides(self) -> list[str]:
        return [f"--config.{key}={value}" for key, value in self.values.items()]


def grid(varied: Sequence[str]) -> list[Run]:
    """Each reads KEY=A,B. A value in brackets may hold commas; `[I,II]` is the text `I,II`."""
    axes: dict[str, list[str]] = {}
    for text in varied:
        key, is_pair, listed = text.removeprefix("config.").partition("=")
        values = [each.strip() for each in re.split(r",(?![^(\[]*[)\]])", listed)]
        if not is_pair or not all(values):
            raise InputError(f"--vary {text} lacks a value. Write it as in --vary seed=0,1,2.")
        if key in axes:
            raise InputError(f"{key} is varied twice. Give all its values in one --vary.")
        axes[key] = list(dict.fromkeys(re.sub(r"^\[(.*)\]$", r"\1", value) for value in values))
    rows = list(itertools.islice(itertools.product(*axes.values()), _MOST_RUNS + 1))
    if len(rows) > _MOST_RUNS:
        raise InputError(f"The grid has over {_MOST_RUNS} runs. Vary fewer keys or values.")
    return [Run(dict(zip(axes, row, strict=True))) for row in rows]


def record(folder: Place, run: Run, config: str, code: int) -> dict[str, Any]:
    """Stores how a run ended, with its best validation. `config` is a digest of its config."""
    workdir, lines = folder / RUNS / run.name, list[str]()
    # A run that was refused may have met another experiment's results in its folder.
    if code != 2 and METRICS in buckets.names_in(workdir):
        with buckets.explained(workdir):
            lines = (workdir / METRICS).read_text().splitlines(keepends=True)
    logged = [versioned.parsed(line) for line in lines if line.endswith("\n")]
    validated = [line for line in logged if "validation_loss" in line]
    best: dict[str, Any] = min(validated, key=lambda line: line["validation_loss"], default={})
    stored = {
        "config": config,
        "status": ENDINGS.get(code, "crashed"),
        "steps": logged[-1]["step"] if logged else None,
        "best_step": best.get("step"),
        **{name: best.get(name) for name in _FIGURES},
    }
    atomic.write_text(folder / LOGS / f"{run.name}.json", json.dumps(stored))
    return stored


def records(folder: Place, runs: Sequence[Run], configs: Sequence[str]) -> list[dict[str, Any]]:
    """A run without a record, or with that of another config, is waiting."""
    there, found = set(buckets.names_in(folder / LOGS)), []
    for run, config in zip(runs, configs, strict=True):
        path = folder / LOGS / f"{run.name}.json"
        with buckets.explained(path):
            stored = versioned.parsed(path.read_text()) if path.name in there else {}
        found.append(stored if stored.get("config") == config else {"status": "waiting"})
    return found


def write_table(folder: Place, runs: Sequence[Run], configs: Sequence[str]) -> list[dict[str, Any]]:
    """Other tasks write it too, so it is written until no record has changed meanwhile."""
    columns, written = [*_FIGURES, "best_step", "steps", "status"], None
    while (found := records(folder, runs, configs)) != written:
        table = csv.writer(text := io.StringIO(), lineterminator="\n")
        table.writerow([*runs[0].values, *columns, "workdir"])
        for run, stored in zip(runs, found, strict=True):
            values = map(_cell, run.values.values())
            table.writerow([*values, *map(stored.get, columns), f"{RUNS}/{run.name}"])
        atomic.write_text(folder / TABLE, text.getvalue())
        written = found
    return found


def _cell(value: str) -> str:
    return value if re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", value) else as_text(value)
