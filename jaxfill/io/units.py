"""Voltages are held in volts, whatever a file calls them."""

from jaxfill.core.recording import Channel

_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "nv": 1e-9, "volts": 1.0, "volt": 1.0} | {
    "\N{MICRO SIGN}v": 1e-6,
    "\N{GREEK SMALL LETTER MU}v": 1e-6,
    "millivolts": 1e-3,
    "microvolts": 1e-6,
}


def volts_per(unit: str) -> float | None:
    return _VOLTS.get(unit.strip().lower())


def stored_as(channel: Channel) -> tuple[str, float]:
    """The unit in which a conversion stores a channel, and its size in the channel's own."""
    return ("uV", 1e-6) if channel.unit == "V" and channel.kind != "stim" else (channel.unit, 1.0)
