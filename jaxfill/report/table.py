"""A repair's summary as a short table for the terminal."""

import io
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxfill.core.errors import listing
from jaxfill.core.labels import REPAIRED_KINDS
from jaxfill.core.recording import ADDED
from jaxfill.report.printing import printable

COLUMNS = ("channel", "found", "filled", "left", "method", "explained", "error")
_MOST_ROWS = 16
DAMAGE_WORDS = {
    "channel": "channels",
    "known channel": "known channels",
    "span": "spans",
    "blackout": "all-channel gaps",
}


def render(summary: Mapping[str, Any]) -> str:
    damaged = [channel for channel in summary["channels"] if channel["found"]]
    added = sum(map(is_added, damaged))
    head = f"{len(summary['channels'])} channels, {summary['duration']:g} s: "
    head += f"{added} added, " * bool(added)
    count = len(damaged) - added
    lines = [head + (f"damage in {count}." if count else "nothing to repair.")]
    if damaged:
        lines += ["", _grid(damaged), ""]
    lines += [*check_lines(summary["checks"]), *summary["notes"]]
    return printable("\n".join(lines).rstrip())


def is_added(channel: Mapping[str, Any]) -> bool:
    return any(span["cause"] == ADDED for span in channel["found"][:1])


def check_lines(checks: Sequence[Mapping[str, Any]]) -> list[str]:
    return [
        f"Self-check on {check['hidden_gaps']} hidden {DAMAGE_WORDS[check['damage']]}, error over "
        f"variance: {', '.join(f'{name} {error:.2g}' for name, error in check['errors'].items())}."
        for check in checks
    ]


def _grid(channels: Sequence[Mapping[str, Any]]) -> str:
    alike: dict[tuple[str, ...], list[Mapping[str, Any]]] = {}
    for channel in sorted(channels, key=lambda channel: -channel["found_seconds"]):
        alike.setdefault(_damage_cells(channel), []).append(channel)
    # A dropout of the amplifier hits every channel alike, and deserves one row.
    rows = [
        row for same in alike.values() for row in ([same] if len(same) > 8 else [[c] for c in same])
    ]
    table = Table(*COLUMNS, box=None, pad_edge=False)
    for same in rows[:_MOST_ROWS]:
        cells = (
            listing((c["name"] for c in same), 2),
            *_damage_cells(same[0]),
            *_quality_cells(same),
        )
        table.add_row(*map(Text, cells))
    return "\n".join(_lines(table, sum(map(len, rows[_MOST_ROWS:]))))


def _damage_cells(channel: Mapping[str, Any]) -> tuple[str, ...]:
    amounts = [_seconds(channel[key]) for key in ("filled_seconds", "left_seconds")]
    return found_text(channel), *amounts, ", ".join(channel["methods"]) or "-"


def _quality_cells(channels: Sequence[Mapping[str, Any]]) -> tuple[str, str]:
    def middle(key: str) -> float | None:
        values = sorted(channel[key] for channel in channels if channel[key] is not None)
        return values[len(values) // 2] if values else None

    explained, error, unit = middle("explained"), middle("typical_error"), channels[0]["unit"]
    if error is not None and unit == "V":
        error, unit = 1e6 * error, "uV"
    is_vague = any(channel.get("explained_range") for channel in channels)
    return (
        ("unknown" if is_vague else "-") if explained is None else f"{max(explained, 0):.0%}",
        "-" if error is None else f"{error:.3g} {unit}".rstrip(),
    )


def _seconds(value: float) -> str:
    return f"{value:.{3 if value < 100 else 6}g} s" if value else "-"


def render_damage(description: Mapping[str, Any]) -> str:
    """What `jaxfill inspect` prints."""
    channels = description["channels"]
    groups = Counter(f"{channel['kind']} at {channel['sfreq']:g} Hz" for channel in channels)
    damaged = sorted((c for c in channels if c["found"]), key=lambda c: -c["found_seconds"])
    contents = ", ".join(f"{count} {group}" for group, count in groups.items())
    lines = [f"{description['duration']:g} s: {contents}."]
    if description["pauses"]:
        lines.append(f"It has {len(description['pauses']) + 1} separate stretches.")
    table = Table("channel", "damaged", "spans", "first at", "found", box=None, pad_edge=False)
    for channel in damaged[:_MOST_ROWS]:
        share = f"{channel['found_seconds'] / description['duration']:.1%}"
        first = f"{channel['found'][0]['onset']:.2f} s"
        table.add_row(
            *map(
                Text,
                (channel["name"], share, str(len(channel["found"])), first, found_text(channel)),
            )
        )
    lines += ["", *_lines(table, len(damaged) - _MOST_ROWS)] if damaged else ["Nothing to repair."]
    return printable("\n".join([*lines, *description["notes"]]))


def render_study_damage(descriptions: Sequence[Mapping[str, Any]]) -> str:
    """What `jaxfill inspect` prints of a study: the recordings with the most damage first."""

    def share(description: Mapping[str, Any]) -> float:
        seconds = [
            c["found_seconds"] for c in description["channels"] if c["kind"] in REPAIRED_KINDS
        ]
        return float(sum(seconds) / len(seconds) / description["duration"])

    read = sorted((each for each in descriptions if "error" not in each), key=share, reverse=True)
    damaged = [each for each in read if share(each)]
    table = Table("recording", "damaged", "spans", "channels", box=None, pad_edge=False)
    for each in damaged[:_MOST_ROWS]:
        found = sorted(each["channels"], key=lambda channel: -channel["found_seconds"])
        names = listing((channel["name"] for channel in found if channel["found"]), 4)
        count = sum(len(channel["found"]) for channel in found)
        table.add_row(*map(Text, (each["input"], f"{share(each):.1%}", str(count), names)))
    lines = [f"{len(read)} of {len(descriptions)} recordings were read: damage in {len(damaged)}."]
    lines += ["", *_lines(table, len(damaged) - _MOST_ROWS, "recordings")] if damaged else []
    return printable("\n".join(lines))


def _lines(table: Table, hidden: int, what: str = "channels") -> list[str]:
    page = io.StringIO()
    Console(file=page, width=120, color_system=None).print(table)
    rest = f"and {hidden} {what} with less damage; --json lists them all"
    return [*(line.rstrip() for line in page.getvalue().splitlines()), *[rest] * (hidden > 0)]


def found_text(channel: Mapping[str, Any]) -> str:
    causes: Counter[str] = Counter()
    for span in channel["found"]:
        causes[span["cause"]] += span["duration"]
    return listing((f"{cause} {_seconds(seconds)}" for cause, seconds in causes.most_common()), 6)


def channel_cells(channel: Mapping[str, Any]) -> tuple[str, ...]:
    """One for each of `COLUMNS`."""
    return channel["name"], *_damage_cells(channel), *_quality_cells([channel])
