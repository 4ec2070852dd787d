"""MNE-Python's `Info` for a recording that did not come from MNE-Python."""

from datetime import UTC

import mne
from mne.io.constants import FIFF

from jaxfill.core.recording import Channel, Recording

TYPES = {"ieeg": "ecog", "ppg": "bio", "abp": "bio", "fnirs": "misc"}
_UNITS = {
    "V": FIFF.FIFF_UNIT_V,
    "T": FIFF.FIFF_UNIT_T,
    "T/m": FIFF.FIFF_UNIT_T_M,
    "M": FIFF.FIFF_UNIT_MOL,
    "A": FIFF.FIFF_UNIT_A,
    "S": FIFF.FIFF_UNIT_S,
    "s": FIFF.FIFF_UNIT_SEC,
    "m": FIFF.FIFF_UNIT_M,
    "Hz": FIFF.FIFF_UNIT_HZ,
    "Pa": FIFF.FIFF_UNIT_PA,
    "Ohm": FIFF.FIFF_UNIT_OHM,
} | dict.fromkeys(("C", "°C", "degC"), FIFF.FIFF_UNIT_CEL)


def has_unit(channel: Channel) -> bool:
    """Whether `Info` can state the channel's unit."""
    return channel.unit in _UNITS


def new_info(recording: Recording) -> mne.Info:
    types = [TYPES.get(channel.kind, channel.kind) for channel in recording.channels]
    info = mne.create_info(recording.ch_names, recording.sfreq, types)
    for entry, channel in zip(info["chs"], recording.channels, strict=True):
        # A signal without a unit keeps MNE-Python's default, which its plots and filters expect.
        if channel.unit or channel.kind in ("stim", "misc"):
            entry["unit"] = _UNITS.get(channel.unit, FIFF.FIFF_UNIT_NONE)
    if recording.start_time:
        start = recording.start_time
        info.set_meas_date(start.astimezone(UTC) if start.tzinfo else start.replace(tzinfo=UTC))
    places = {
        name: channel.position
        for name, channel in zip(info["ch_names"], recording.channels, strict=True)
        if channel.position and channel.kind in ("eeg", "ieeg")
    }
    if places:
        info.set_montage(
            mne.channels.make_dig_montage(places, coord_frame="head"), on_missing="ignore"
        )
    return info
