"""One HTML page on a study, which ranks its recordings by their need of a look."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jaxfill.report import concerns, markup, wording
from jaxfill.report.study_table import mostly, overview

_SIGNATURE = "<!-- jaxfill study -->"
_MOST_REASONS, _FIGURES = 6, 8


def is_ours(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return _SIGNATURE.encode() in file.read(64)
    except OSError:
        return False


def render(title: str, logs: Sequence[Mapping[str, Any]], reports: Mapping[str, str]) -> str:
    """`reports` has the path of a recording's own page, from this one's folder, by its input."""
    rows = [
        _row(log, found, reports.get(log["input"]))
        for log, found in zip(logs, concerns.of_study(logs), strict=True)
    ]
    rows.sort(key=lambda row: (-row["need"], row["name"]))
    counts = Counter(row["status"] for row in rows)
    urgent = sum(row["need"] >= concerns.WORTH_A_LOOK for row in rows)
    headline = f"{urgent} of {len(rows)} {'needs' if urgent == 1 else 'need'} a look."
    if not urgent:
        headline = f"No recording stands out{' so far' * bool(counts['waiting'])}."
    return markup.render(
        "study.html",
        ["table.js", "study.js"],
        title=wording.short(title, 200),
        signature=_SIGNATURE,
        grade="poor" if counts["skipped"] else "fair" if urgent or counts["waiting"] else "good",
        headline=headline,
        counts=dict(sorted(counts.items())),
        rows=rows,
        is_unsearched=any(
            log["summary"]["settings"]["detect"] in ("marked", "obvious")
            and log["summary"]["settings"].get("marks") is None
            for log in logs
            if "summary" in log
        ),
        counted=wording.counted,
    )


def _row(
    log: Mapping[str, Any], found: Sequence[concerns.Concern], report: str | None
) -> dict[str, Any]:
    status = "skipped" if "error" in log else "repaired" if "summary" in log else "waiting"
    return {
        "name": wording.short(log["input"], 300),
        # Quoting keeps a name such as `javascript:a.html` a file's name.
        "link": report and f"./{quote(os.fsencode(report))}",
        "status": status,
        "need": sum(concern.weight for concern in found),
        "reasons": [concern.text for concern in found[:_MOST_REASONS]],
        "words": " ".join(dict.fromkeys(w for c in found for w in (*c.names, *c.text.split()))),
        "figures": _figures(log["summary"]) if status == "repaired" else [("", "-")] * _FIGURES,
    }


def _figures(summary: Mapping[str, Any]) -> list[tuple[object, str]]:
    """A key to sort by, and a text."""
    facts, ranks = overview(summary), summary.get("rank", {})
    whole, share = (concerns.replaced(summary), mostly(summary, "left_seconds")), facts["explained"]
    return [
        (facts["seconds"], wording.clock(facts["seconds"])),
        (facts["channels"], str(facts["channels"])),
        *((len(channels), str(len(channels))) for channels in whole),
        *((facts[key], f"{facts[key]:.3g}%") for key in ("filled_percent", "left_percent")),
        ("", "-") if share is None else (share, f"{share:.0%}"),
        (sum(ranks.values()), str(sum(ranks.values()))) if ranks else ("", "-"),
    ]
