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

_HEAD = "| Work | Peer | Ours | Theirs | Ours is | Peak MB | Compile | Quality |"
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
                keep(name, asdict(row) | {"ratio": row.ratio})
                is_whole &= not row.failure
        except Exception as error:  # reading the data or a result can fail in any way
            if not isinstance(error, Failure):
                traceback.print_exc()
            print(f"| {name} {'| ' * (_COLUMNS - 1)}Failed: {error} |", flush=True)
            keep(name, {"failure": str(error)})
            is_whole = False
    return is_whole


def _line(row: Row) -> str:
    def shown(value: float, unit: str) -> str:
        return "" if math.isnan(value) else f"{value:{'.3g' if value < 100 else ',.0f'}}{unit}"

    runs = row.ours, row.peer
    cells = (
        row.work,
        row.peer_name,
        *(shown(run.seconds, " s") for run in runs),
        shown(max(row.ratio, 1 / row.ratio), f" times as {'fast' if row.ratio >= 1 else 'slow'}"),
        " / ".join(filter(None, (shown(run.megabytes // 1, "") for run in runs))),
        f"{row.ours.compile_seconds:.1f} s",
        f"Failed: {row.failure}" if row.failure else row.quality,
    )
    return f"| {' | '.join(cell.replace('|', '/') for cell in cells)} |"
