"""MNE-Python's objects with the channels that were added."""

import copy

import mne
import numpy as np
from mne.io.constants import FIFF

from jaxfill.core.errors import listing
from jaxfill.core.recording import Recording
from jaxfill.io import alignment


def widen(instance: mne.io.BaseRaw | mne.BaseEpochs, recording: Recording) -> None:
    """Appends them as zeros to an instance that is in memory."""
    if not recording.added:
        return
    info, projectors = _info(instance.info, recording), copy.deepcopy(instance.info["projs"])
    if isinstance(instance, mne.io.BaseRaw):
        new = mne.io.RawArray(np.zeros((info["nchan"], instance.n_times)), info)
    else:
        new = mne.EpochsArray(np.zeros((len(instance), info["nchan"], len(instance.times))), info)
    instance.add_channels([new], force_update_info=True)
    instance.info["projs"][:] = projectors  # merging sorts them


def widened_info(info: mne.Info, recording: Recording) -> mne.Info:
    if not recording.added:
        return info.copy()
    with mne.use_log_level("error"):
        raw = mne.io.RawArray(np.zeros((info["nchan"], 1)), info.copy())
        widen(raw, recording)
    return raw.info


def projector_notes(info: mne.Info, recording: Recording) -> list[str]:
    """An average reference that is still to be applied is widened, and needs no note."""
    likes = {info["ch_names"][like] for _, like in recording.added}
    short = [
        projector["desc"]
        for projector in info["projs"]
        if likes & set(projector["data"]["col_names"])
        and (projector["active"] or projector["kind"] != FIFF.FIFFV_PROJ_ITEM_EEG_AVREF)
    ]
    note = (
        f"These projectors do not cover the added channels: {listing(short)}. An added channel "
        "follows the data as they are now, so apply projectors first, or compute them again."
    )
    return [note] if short else []


def _info(info: mne.Info, recording: Recording) -> mne.Info:
    """Of the added channels alone. Each has the type, unit and reference of its template."""
    places = alignment.as_stored(recording, np.array([entry["loc"][:3] for entry in info["chs"]]))
    new = mne.create_info([channel.name for channel, _ in recording.added], info["sfreq"])
    for entry, (_, like), place in zip(new["chs"], recording.added, places, strict=True):
        theirs = info["chs"][like]
        entry.update({key: theirs[key] for key in ("kind", "coil_type", "unit", "coord_frame")})
        entry.update(cal=theirs["cal"], range=theirs["range"], loc=np.r_[place, theirs["loc"][3:]])
    return new
