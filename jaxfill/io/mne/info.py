"""MNE-Python's `Info` for a recording that did not come from MNE-Python."""

from datetime import UTC

import mne

from jaxfill.core.recording import Recording

_TYPES = {"ieeg": "ecog", "ppg": "bio"}


def new_info(recording: Recording) -> mne.Info:
    types = [_TYPES.get(channel.kind, channel.kind) for channel in recording.channels]
    info = mne.create_info(recording.ch_names, recording.sfreq, types)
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
