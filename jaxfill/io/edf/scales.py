"""Choose how a conversion stores each channel in the integers of EDF or BDF."""

from dataclasses import dataclass

import numpy as np

from jaxfill.core.recording import Channel
from jaxfill.io import units
from jaxfill.io.edf.header import (
    TRIGGER_BITS,
    Fields,
    blank_signal,
    eight_characters,
    is_trigger,
    scaling,
)
from jaxfill.io.edf.plus import in_ascii

_MOST_VOLTS = 9  # whose microvolts fit a header field
_FIELD_RANGE = (-(10**7), 10**8)  # the whole numbers between them have eight characters


@dataclass(frozen=True)
class Scale:
    signal: Fields
    gain: float
    offset: float
    limit: int  # words lie from minus this to just below it
    notes: list[str]
    truncates: bool

    def words(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The integers to store, and the values that they stand for."""
        words = np.round(
            ((np.trunc(values) if self.truncates else values) - self.offset) / self.gain
        )
        # EDF has no invalid value. The marks say where samples are missing.
        zero = min(max(round(-self.offset / self.gain), -self.limit), self.limit - 1)
        words[~np.isfinite(words)] = zero
        # Only codes can lie outside the range. They keep their low bits.
        return (words + self.limit) % (2 * self.limit) - self.limit, self.gain * words + self.offset


def scale_for(
    channel: Channel, size: int, low: float, high: float, whole: bool, width: int
) -> Scale:
    """`low` and `high` are the channel's extremes, and `whole` says that it holds no fractions."""
    limit, has_codes = 2 ** (8 * width - 1), is_trigger(channel.name)
    # Readers cut the fractions off such a channel. Rounding them first could move an event.
    truncates = has_codes and not whole and max(-low, high) >= 1
    whole = whole or truncates
    is_small = max(-low, high) < _MOST_VOLTS and not (has_codes and whole)
    unit, factor = units.stored_as(channel) if is_small else (channel.unit, 1.0)
    ends = [eight_characters(low / factor, -1), eight_characters(high / factor, +1)]
    notes, shift = [], _shift(low, high, limit)
    if whole and (has_codes or channel.kind == "stim"):
        # Of a BDF's trigger channel, readers take the stored bits and ignore the range.
        fits = shift is not None
        if has_codes and width == 3:
            shift, fits = 0, -limit <= low and high < 2 * limit
        if not fits:
            shift = shift if shift is not None else limit
            notes.append(
                f"The codes of {channel.name} need more than {8 * width} bits, and only their low "
                f"{8 * width} are stored. Save as .fif to keep them."
            )
    if whole and shift is not None and (factor == 1 or low == high == 0):
        ends = [str(shift - limit), str(shift + limit - 1)]
    if has_codes and not notes and (truncates or not whole or low < 0 or high >= 2**TRIGGER_BITS):
        notes.append(
            f"MNE-Python and jaxfill read a channel named {channel.name} as whole numbers of "
            f"{TRIGGER_BITS} bits, which changes its values. Save as .fif to keep them."
        )
    if len(spelt := in_ascii(unit)) > 8 or "?" in spelt:
        notes.append(f"The unit of {channel.name}, {unit}, is stored as {spelt[:8]}.")
    signal = blank_signal(
        label=channel.name,
        unit=spelt[:8],
        physical_minimum=ends[0],
        physical_maximum=ends[1],
        digital_minimum=str(-limit),
        digital_maximum=str(limit - 1),
        samples_per_record=str(size),
    )
    gain, offset = scaling(signal | {"unit": ""})
    return Scale(signal, gain * factor, offset * factor, limit, notes, truncates)


def _shift(low: float, high: float, limit: int) -> int | None:
    """The offset nearest to zero with which whole numbers are stored exactly, if there is one."""
    shift = int(min(max(high - limit + 1, 0), low + limit))
    fits_header = _FIELD_RANGE[0] < shift - limit and shift + limit <= _FIELD_RANGE[1]
    return shift if high - low < 2 * limit and fits_header else None
