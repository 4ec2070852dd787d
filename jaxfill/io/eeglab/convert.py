"""Convert a repair from another format to an EEGLAB set.

MNE-Python's exporter drops trigger channels, channel types and the channels of marks, and writes no
`boundary`. So the structure is built here.
"""

from pathlib import Path
from typing import Any

import mne
import numpy as np
import scipy.io
from eeglabio.utils import cart_to_eeglab

from jaxfill.core.errors import listing
from jaxfill.core.recording import Recording, Repaired
from jaxfill.io import writing
from jaxfill.io.eeglab import events
from jaxfill.io.eeglab.matlab import Value, structures
from jaxfill.io.eeglab.read import MICROVOLT
from jaxfill.io.marks import Marks
from jaxfill.io.mne import objects
from jaxfill.io.mne.numbering import renumbering_notes
from jaxfill.io.mne.write import output_info

_COORDINATES = ("X", "Y", "Z", "sph_theta", "sph_phi", "sph_radius", "theta", "radius")


def write(path: Path, repaired: Repaired) -> list[str]:
    recording = repaired.original
    data, notes = _samples(repaired)
    ours, channels = Marks(repaired), _channels(output_info(recording))
    for pick, _, word in ours.lost:
        channels[pick][events.TEXT_FIELD] = word
    fields: dict[str, Any] = {
        "setname": path.stem,
        "filename": path.name,
        "nbchan": float(len(data)),
        "srate": float(recording.sfreq),
        "ref": "common",
        "chanlocs": structures(channels),
    } | dict.fromkeys(("icawinv", "icasphere", "icaweights"), np.zeros((0, 0)))
    if len(recording.shape) == 3:
        trials, _, points = recording.shape
        fields |= _epochs(objects.to_mne(repaired, marks=False))
        data = data.reshape(len(data), points, trials, order="F").squeeze(2 if trials == 1 else ())
    else:
        trials, points = 1, data.shape[1]
        rows = [
            *(events.row_of(e, recording) for e in ours.every()),
            *events.boundary_rows(recording),
        ]
        rows.sort(key=lambda row: float(row["latency"]))
        fields |= {"xmin": 0.0, "xmax": (points - 1) / recording.sfreq, "event": structures(rows)}
        notes += renumbering_notes(recording, [str(row["type"]) for row in rows], "sorted")
    fields |= {"data": data, "trials": float(trials), "pnts": float(points)}
    # Of fields that are not inside `EEG`, MNE-Python rounds the samples to single precision.
    scipy.io.savemat(path, {"EEG": fields}, appendmat=False)
    return notes


def _samples(repaired: Repaired) -> tuple[np.ndarray, list[str]]:
    """In single precision, unless that would change a trigger's code."""
    recording, count = repaired.original, len(repaired.original.channels)
    codes = np.concatenate([np.zeros(0), *writing.trigger_codes(repaired).values()])
    is_single = np.array_equal(np.float32(codes * 1e6).astype(float) * MICROVOLT, codes)
    data = np.empty((count, recording.channels[0].n_samples), "f4" if is_single else "f8", "F")
    rounding = writing.Rounding(count)
    for start, stop in writing.stretches(recording):
        exact = repaired.blanked(range(count), start, stop)
        data[:, start:stop] = exact * 1e6
        rounding.add(range(count), exact, data[:, start:stop].astype(float) * MICROVOLT)
    note = rounding.note(f"EEGLAB stores {8 * data.itemsize}-bit floats")
    return data, [note, *_unit_notes(recording)]


def _unit_notes(recording: Recording) -> list[str]:
    names = [
        f"{channel.name} ({channel.unit})" if channel.unit not in ("", "V") else channel.name
        for channel in recording.channels
        if channel.unit != "V" or channel.kind == "stim"
    ]
    note = (
        "A set has no units, and MNE-Python reads every channel as microvolts. So that it gives "
        f"back the values of {listing(names)}, they are stored times 1e6. Divide by that in EEGLAB."
    )
    return [note] if names else []


def _channels(info: mne.Info) -> list[dict[str, Value]]:
    return [
        {"labels": entry["ch_name"], "type": kind.upper(), **coordinates(entry["loc"][:3])}
        for entry, kind in zip(info["chs"], info.get_channel_types(), strict=True)
    ]


def coordinates(place: np.ndarray) -> dict[str, Value]:
    """The fields of `chanlocs` for a position in MNE-Python's axes. None if it is unknown."""
    if not (np.isfinite(place).all() and place.any()):
        return {}
    right, front, up = place
    (values,) = cart_to_eeglab(np.array([[front, -right, up]]))
    return dict(zip(_COORDINATES, values.tolist(), strict=False))


def _epochs(epochs: mne.BaseEpochs) -> dict[str, Any]:
    """Each epoch's event lies at its time zero, or as near to that as the epoch reaches."""
    names = {code: name for name, code in epochs.event_id.items()}
    types = [names.get(code, str(code)) for code in epochs.events[:, 2].tolist()]
    zero, points = int(np.abs(epochs.times).argmin()), len(epochs.times)
    delay = 1000 * float(epochs.times[zero])
    return {
        "xmin": float(epochs.tmin),
        "xmax": float(epochs.tmax),
        "event": structures(
            [
                {
                    "type": text,
                    "latency": i * points + zero + 1.0,
                    "duration": 0.0,
                    "epoch": i + 1.0,
                }
                for i, text in enumerate(types)
            ]
        ),
        "epoch": structures(
            [
                {"event": i + 1.0, "eventlatency": delay, "eventtype": text}
                for i, text in enumerate(types)
            ]
        ),
    }
