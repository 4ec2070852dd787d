"""A study's summary: a row for each recording."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfill.core.labels import REPAIRED_KINDS
from jaxfill.report.printing import printable
from jaxfill.report.table import is_added

FORMAT_VERSION = 1

_COLUMNS = (
    "input output status seconds channels damaged_channels dead_channels filled_percent "
    "left_percent explained methods notes format_version left_channels left_reasons estimate"
)


def render(logs: Sequence[Mapping[str, Any]]) -> str:
    page = io.StringIO()
    writer = csv.DictWriter(page, _COLUMNS.split(), "n/a", delimiter="\t", lineterminator="\n")
    writer.writeheader()
    for log in logs:
        row = {"input": log["input"], "status": "waiting", "format_version": FORMAT_VERSION}
        if "error" in log:
            row |= {"status": "skipped", "notes": log["error"]}
        elif "summary" in log:
            row |= {"status": "repaired", "output": log["output"], **overview(log["summary"])}
        writer.writerow({key: _as_cell(value) for key, value in row.items()})
    return page.getvalue()


def overview(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Over the channels of the kinds that are repaired."""
    channels = [c for c in summary["channels"] if c["kind"] in REPAIRED_KINDS]
    recorded = [c for c in channels if not is_added(c)]
    total = len(channels) * summary["duration"]
    checked = [
        (c["explained"], c["filled_seconds"]) for c in channels if c["explained"] is not None
    ]
    shares, seconds = np.reshape(checked, (-1, 2)).T
    return {
        "seconds": summary["duration"],
        "channels": len(channels),
        "damaged_channels": sum(bool(c["found"]) for c in recorded),
        "dead_channels": ", ".join(
            c["name"] for c in recorded if c["found_seconds"] >= summary["duration"]
        ),
        "filled_percent": 100 * sum(c["filled_seconds"] for c in channels) / total,
        "left_percent": 100 * sum(c["left_seconds"] for c in channels) / total,
        "explained": float(np.average(shares.clip(0), weights=seconds)) if seconds.sum() else None,
        "methods": ", ".join(dict.fromkeys(name for c in channels for name in c["methods"])),
        "notes": " ".join(summary["notes"]),
        "left_channels": ", ".join(c["name"] for c in mostly(summary, "left_seconds")),
        "left_reasons": "; ".join(dict.fromkeys(s["reason"] for c in channels for s in c["left"])),
        "estimate": ", ".join(dict.fromkeys(estimates(summary).values())),
    }


def mostly(summary: Mapping[str, Any], key: str) -> list[Mapping[str, Any]]:
    """The channels of which more than half is `filled_seconds`, or `left_seconds`."""
    channels = (c for c in summary["channels"] if c["kind"] in REPAIRED_KINDS)
    return [c for c in channels if c[key] > summary["duration"] / 2]


def estimates(summary: Mapping[str, Any]) -> dict[str, str]:
    """For each kind of signal that has a fill."""
    kinds = (c["kind"] for c in summary["channels"] if c["filled_seconds"])
    return {kind: summary["settings"]["estimate"][kind] for kind in kinds}


def _as_cell(value: object) -> str:
    if not isinstance(value, str):
        return "n/a" if value is None else f"{value:.6g}"
    return as_text(printable(" ".join(value.split())) or "n/a")


def as_text(cell: str) -> str:
    """A spreadsheet would run what begins like a formula, and may split a cell at `,` or `;`."""
    return re.sub(r"""(^|[,;])(?=["\t\r]*[=+\-@]|(?<![,;])\s+[=+\-@])""", r"\1'", cell)
