"""Names, units and times as the pages spell them."""

from collections.abc import Sequence

from jaxfill.core.labels import HEART_KINDS
from jaxfill.core.recording import Channel
from jaxfill.report.printing import printable


def short(text: str, most: int) -> str:
    """One printable line. Text from a file may be of any length."""
    line = printable(" ".join(text[: 2 * most].split()))
    return line if len(line) <= most else line[: most - 1] + "…"


def some(names: Sequence[str], most: int) -> str:
    shown = ", ".join(short(name, 32) for name in names[:most])
    return shown + f" and {len(names) - most} more" * (len(names) > most)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def label(channel: Channel) -> str:
    return short(channel.name, 32) + " (added)" * (channel.like is not None)


def shown_unit(channel: Channel) -> tuple[str, float]:
    """The unit, and the factor that leads to it."""
    if channel.unit != "V":
        return short(channel.unit, 12), 1.0
    return ("mV", 1e3) if channel.kind in HEART_KINDS else ("µV", 1e6)


def clock(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"
