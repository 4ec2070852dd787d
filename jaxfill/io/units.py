"""The units that files state. Voltages are held in volts, whatever a file calls them."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxfill.core.errors import listing
from jaxfill.core.recording import Channel
from jaxfill.io.text import normalised

_PREFIXES = {
    "": 1.0,
    "m|mill?i|м": 1e-3,
    # The last three are µ and μ in UTF-8, and μ in Shift JIS, each read as Latin-1.
    "u|μ|mi[ck]ro|mc|mu|мк|âμ|î1⁄4|\x83ê": 1e-6,  # noqa: RUF001
    "n|nano|н": 1e-9,
}
_VOLT, _SECOND = "v|volts?|в", "s|secs?|seconds?"
_LONGER = {"min|minutes?": 60.0, "h|hours?": 3600.0}
_OTHERS = re.compile(
    r"hz|nu|a\.?u\.?|adu|adc|counts?|raw|lsb|bits?|ticks|samples?|no.?units?|n/?a|mmhg|cmh2o|k?pa|"
    r"bpm|m?g|dps|deg\w*|[uμ]t|[km]?ohms?|°\w?|[^\d]*/.+|%|-*"
)
_LARGEST_SPREAD, _LARGEST_LEVEL = 0.05, 10.0  # volts; no amplifier of EEG gives as much
_EXCERPTS, _EXCERPT_SAMPLES = 32, 512


def volts_per(unit: str) -> float | None:
    return _size(unit, _VOLT)


def seconds_per(unit: str) -> float | None:
    longer = (size for name, size in _LONGER.items() if re.fullmatch(name, unit.lower()))
    return _size(unit, _SECOND) or next(longer, None)


def is_unit(word: str) -> bool:
    return bool(volts_per(word) or seconds_per(word) or _OTHERS.fullmatch(normalised(word).lower()))


def _size(unit: str, base: str) -> float | None:
    spelt = normalised(unit).lower().strip(" \t\r\n\0[]()")
    for prefix, size in _PREFIXES.items():
        if re.fullmatch(f"({prefix})[ _-]?({base})", spelt):
            return size
    return None


def volts_by_size(
    read: Callable[[int, int], np.ndarray], length: int, names: Sequence[str]
) -> tuple[float, str]:
    """Volts or microvolts, for EEG that states no unit, and a note that says which.

    `read` gives the channels from and to a sample. Each has a vote, from excerpts of the whole
    recording. An unused input or a silent stretch is constant, and has none.
    """
    size = min(_EXCERPT_SAMPLES, length)
    starts = np.unique(np.linspace(0, length - size, _EXCERPTS).astype(int))
    excerpts = np.ma.masked_invalid([read(start, start + size) for start in starts.tolist()])
    level = np.ma.median(excerpts, axis=2, keepdims=True)
    spread = np.ma.masked_equal(np.ma.median(abs(excerpts - level), axis=2), 0)
    votes = ((spread > _LARGEST_SPREAD) | (abs(level[..., 0]) > _LARGEST_LEVEL)).mean(axis=0)
    is_micro = not votes.count() or (votes > 0.5).mean() >= 0.5
    note = f"No unit is stated for {listing(names, 4)}. By their size, it is "
    return (1e-6, f"{note}µV.") if is_micro else (1.0, f"{note}V.")


def stored_as(channel: Channel) -> tuple[str, float]:
    """The unit in which a conversion stores a channel, and its size in the channel's own."""
    return ("uV", 1e-6) if channel.unit == "V" and channel.kind != "stim" else (channel.unit, 1.0)
