"""Runs rows, and prints each as soon as it is measured. One that fails does not stop the others."""

import json
import math
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from measure import Bench, Failure, Row

Rows = Callable[[Bench], Iterator[Row]]

_HEAD = "| Work | Peer | Ours | Theirs | Ratio | Target | Holds | Peak MB | Compile | Quality |"
_COLUMNS = _HEAD.count("|") - 1


def run(bench: Bench, rows: Mapping[str, Rows], about: str, out: Path | None = None) -> bool:
    """Whether all was measured. `out` gains a line of JSON for each row, with every figure."""

    def keep(name: str, facts: dict[str, Any]) -> None:
        if out:
            with out.open("a") as file:
                line = json.dumps({"row": name, "machine": about, **facts}, default=str)
                # JSON has no NaN, which stands for what was not measured.
                print(json.dumps(json.loads(line, parse_constant=lambda _: None)), file=file)

    print(f"{about}\n\n{_HEAD}\n{'|---' * _COLUMNS}|", flush=True)
    is_whole = True
    for name, measured in rows.items():
        try:
            for row in measured(bench):
                print(_line(row), flush=True)
                keep(name, asdict(row) | {"ratio": row.ratio, "holds": row.holds})
                is_whole &= not row.failure
        except Exception as error:  # reading the data or a result can fail in any way
            if not isinstance(error, Failure):
                traceback.print_exc()
            print(f"| {name} {'| ' * (_COLUMNS - 1)}Failed: {error} |", flush=True)
            keep(name, {"failure": str(error)})
            is_whole = False
    return is_whole


def _line(row: Row) -> str:
    def shown(value: float, form: str = "{:.3g}", large: str = "{:.0f}") -> str:
        return "" if math.isnan(value) else (form if value < 1e3 else large).format(value)

    runs = row.ours, row.peer
    has_target = row.least_ratio and not row.failure
    cells = (
        row.work,
        row.peer_name,
        *(shown(run.seconds, "{:.3g} s", "{:.0f} s") for run in runs),
        shown(row.ratio),
        shown(row.least_ratio or math.nan),
        ("yes" if row.holds else "no") if has_target else "",
        " / ".join(filter(None, (shown(run.megabytes, "{:.0f}") for run in runs))),
        f"{row.ours.compile_seconds:.1f} s",
        f"Failed: {row.failure}" if row.failure else row.quality,
    )
    return f"| {' | '.join(cell.replace('|', '/') for cell in cells)} |"
