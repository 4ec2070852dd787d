"""One HTML page on a repair, with its pictures, traces and script inside."""

import base64
import io
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxfill.core.errors import InputError
from jaxfill.core.recording import Repaired
from jaxfill.io import atomic
from jaxfill.report import beats, causes, markup, prose, study_table, table, verdict, wording

_MOST_ROWS, _MOST_NOTES, _LONGEST_TEXT, _MOST_BEATS = 300, 40, 1500, 1000
_SEVERITIES = ("serious", "warning", "notice", "info")
_STYLE: Any = {"text.usetex": False, "axes.spines.top": False, "axes.spines.right": False}


class Advice(NamedTuple):
    """The commands with which to overrule a finding. `inspect` is empty if there is a table."""

    inspect: str
    repair: str


def check_output(path: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page. End its name, {path.name}, in .html.")
    atomic.check([path], list(inputs), overwrite)


def render(
    repaired: Repaired, summary: Mapping[str, Any], gaps: Any, advice: Advice | None = None
) -> str:
    """`gaps` is the table `Result.gaps`."""
    from jaxfill.report import finding_table, maps, marks

    damaged = sorted(
        (c for c in summary["channels"] if c["found"]), key=lambda c: -c["found_seconds"]
    )
    marked = marks.with_evidence(repaired.original, marks.of(repaired.original, summary))
    path, findings = repaired.original.path, finding_table.of(repaired, summary, marked, gaps)
    notes = sorted(summary["coded_notes"], key=lambda note: _SEVERITIES.index(note["severity"]))
    placed = set(maps.placed(repaired.original))
    unplaced = [
        c["name"] for p, c in enumerate(summary["channels"]) if c["found"] and p not in placed
    ]
    return markup.render(
        "page.html",
        ["table.js", "plot.js", "findings.js"],
        title=path.name if path else "a recording",
        findings=findings,
        names=[wording.short(name, 32) for name in repaired.original.ch_names],
        counted=wording.counted,
        unplaced=wording.some(unplaced, _MOST_ROWS),
        summary=summary,
        verdict=verdict.of(summary),
        notes=[(note["severity"], note["text"][:_LONGEST_TEXT]) for note in notes[:_MOST_NOTES]],
        is_draw="sample" in study_table.estimates(summary).values(),
        has_earlier=bool(repaired.original.estimated),
        meanings=causes.MEANINGS,
        advice=advice,
        beats=beats.restored(summary["channels"]),
        most_beats=_MOST_BEATS,
        pictures=_pictures(repaired, summary, marked, findings.examples) if findings.rows else {},
        columns=table.COLUMNS,
        rows=[[cell[:200] for cell in table.channel_cells(c)] for c in damaged[:_MOST_ROWS]],
        added=sum(map(table.is_added, damaged[:_MOST_ROWS])),
        unlisted=max(len(damaged) - _MOST_ROWS, 0),
        damage_words=table.DAMAGE_WORDS,
        methods=prose.methods_paragraph(summary),
    )


def _pictures(
    repaired: Repaired, summary: Mapping[str, Any], marks: Any, examples: Any
) -> dict[str, str]:
    """PNG files in base 64, by name."""
    import matplotlib

    from jaxfill.report import figures, maps

    pictures = {}
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of glyphs that the font lacks
        for name, figure in {
            "map": maps.damage_map(repaired, summary, marks),
            "traces": figures.traces(examples),
            "spectra": figures.spectra(repaired),
            "head": maps.head_map(repaired, summary["channels"]),
        }.items():
            if figure:
                figure.savefig(
                    image := io.BytesIO(), format="png", dpi=120, metadata={"Software": None}
                )
                pictures[name] = base64.b64encode(image.getvalue()).decode()
    return pictures
