"""Read FieldTrip's structure of raw data from a MAT file.

MNE-Python's reader wants the variable's name and an `Info`, and takes either one trial or trials of
one length. So we build its objects from the structure ourselves.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import mne
import numpy as np
import scipy.io

from jaxfill.core import labels
from jaxfill.core.errors import InputError, listing
from jaxfill.core.recording import Recording
from jaxfill.io import guards, hdf5, units
from jaxfill.io.mne import files
from jaxfill.io.positions import as_position

_FIELDS = {"trial", "label"}
_TYPES = {"trigger": "stim", "ieeg": "ecog"} | {
    name: name for name in ("ecog", "seeg", "dbs", "ecg", "eog", "emg")
}


def holds_data(path: Path) -> bool:
    try:
        return bool(_structures(path))
    except (InputError, OSError):
        return False


def read(path: Path) -> Recording:
    found = _structures(path)
    if not found:
        raise InputError(
            "none of its variables is a structure with the fields trial and label. Averages are "
            "not repaired. Save plain arrays as .npz, or an EEGLAB structure as .set"
        )
    name = "data" if "data" in found else next(iter(found))
    data, others = found[name], [other for other in found if other != name]
    names = _texts(data["label"])
    trials = [_matrix(trial, len(names)) for trial in _cells(data["trial"])]
    times = [_numbers(time, "time").ravel() for time in _cells(data.get("time", []))]
    if not trials:
        raise InputError(f"its variable {name} has no trial")
    sfreq = _rate(data, times)
    guards.check_size(len(names), min(trial.shape[1] for trial in trials), sfreq)
    grad = data.get("grad")
    meg = _texts(grad.get("label", [])) if isinstance(grad, dict) else []
    kinds = zip(names, _per_channel(data, "chantype"), strict=True)
    types = [_type(label, "meg" if label in meg else kind) for label, kind in kinds]
    stated = _per_channel(data, "chanunit")
    volts, guesses = _volts(names, stated, types, np.hstack(trials))
    trials = [trial * np.array([size or 1.0 for size in volts])[:, None] for trial in trials]
    with guards.library("MNE-Python"), mne.use_log_level("error"):
        instance = _instance(mne.create_info(names, sfreq, types), trials, times, data)
    recording = files.opened(path, instance)
    places = _places(data.get("elec"))
    channels = [
        replace(channel, unit="V" if size else unit, position=places.get(label))
        for channel, label, size, unit in zip(recording.channels, names, volts, stated, strict=True)
    ]
    notes = [f"The variable {name} was read, and not {listing(others)}."] * bool(others)
    return replace(recording, channels=tuple(channels), notes=(*recording.notes, *notes, *guesses))


def _structures(path: Path) -> dict[str, dict[str, Any]]:
    import pymatreader

    with guards.library("pymatreader"):
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                hdf5.refuse_outside_links(file)
                names = [n for n, v in file.items() if isinstance(v, h5py.Group) and "trial" in v]
        else:
            names = [name for name, _, kind in scipy.io.whosmat(path) if kind == "struct"]
        variables = pymatreader.read_mat(path, names, ["previous", "cfg"]) if names else {}
    return {n: v for n, v in variables.items() if isinstance(v, dict) and set(v) >= _FIELDS}


def _instance(
    info: mne.Info, trials: list[np.ndarray], times: list[np.ndarray], data: dict[str, Any]
) -> mne.io.BaseRaw | mne.BaseEpochs:
    """Trials on one time axis are epochs. Others are joined, with a boundary between."""
    lengths = [trial.shape[1] for trial in trials]
    firsts = [round(time[0] * info["sfreq"]) for time in times] or [0] * len(trials)
    starts = np.cumsum([0, *lengths[:-1]])
    codes = _first_column(data.get("trialinfo"), len(trials))
    if len(trials) > 1 and len(set(lengths)) == len(set(firsts)) == 1:
        begins = _first_column(data.get("sampleinfo"), len(trials))
        is_ordered = begins is not None and (np.diff(begins) > 0).all()
        zeros = (begins - 1 if begins is not None and is_ordered else starts) - firsts[0]
        ids = np.ones_like(starts) if codes is None else codes
        events = np.c_[zeros.clip(np.arange(len(trials))), np.zeros_like(starts), ids]
        return mne.EpochsArray(np.array(trials), info, events, firsts[0] / info["sfreq"])
    raw = mne.io.RawArray(np.hstack(trials), info)
    for text in ("BAD boundary", "EDGE boundary") if len(trials) > 1 else ():
        raw.annotations.append(starts[1:] / info["sfreq"], 0, text)
    if codes is not None:
        zeros = starts + np.clip(np.negative(firsts), 0, np.subtract(lengths, 1))
        raw.annotations.append(zeros / info["sfreq"], 0, list(map(str, codes)))
    return raw


def _volts(
    names: list[str], stated: list[str], types: list[str], samples: np.ndarray
) -> tuple[list[float | None], list[str]]:
    """The size of each channel's unit, and a note if any was inferred."""
    unstated = [
        row
        for row, (unit, kind) in enumerate(zip(stated, types, strict=True))
        if not unit and kind not in ("stim", "misc")
    ]
    volts = list(map(units.volts_per, stated))
    if not unstated:
        return volts, []
    size, note = units.volts_by_size(
        lambda start, stop: samples[unstated, start:stop],
        samples.shape[1],
        [names[row] for row in unstated],
    )
    return [size if row in unstated else own for row, own in enumerate(volts)], [note]


def _type(name: str, stated: str) -> str:
    """MNE-Python's type. Its `eeg` leaves the kind open."""
    if stated.lower() not in ("", "eeg"):
        return _TYPES.get(stated.lower(), "misc")
    if name.upper().startswith("MEG"):
        return "misc"
    kind = labels.kind_of(name)
    return kind if kind in ("stim", "misc") else "eeg"


def _per_channel(data: dict[str, Any], field: str) -> list[str]:
    """What the header or the sensors' descriptions say of each channel; else nothing."""
    known: dict[str, str] = {}
    for part in (data.get("grad"), data.get("elec"), data.get("hdr"), data):
        if isinstance(part, dict) and field in part and "label" in part:
            pairs = zip(_texts(part["label"]), _texts(part[field]), strict=False)
            known |= {label: text for label, text in pairs if text != "unknown"}
    return [known.get(label, "") for label in _texts(data["label"])]


def _places(elec: Any) -> dict[str, tuple[float, float, float] | None]:
    if not isinstance(elec, dict) or "label" not in elec:
        return {}
    names = _texts(elec["label"])
    table = _numbers(elec.get("chanpos", elec.get("pnt", [])), "elec")
    if table.size != 3 * len(names):
        return {}
    table = table.reshape(-1, 3)
    if str(elec.get("coordsys")).lower() in ("ctf", "4d", "bti", "eeglab", "als"):
        table = np.c_[-table[:, 1], table[:, 0], table[:, 2]]  # their x points to the nose
    return dict(zip(names, map(as_position, table), strict=True))


def _rate(data: dict[str, Any], times: list[np.ndarray]) -> float:
    if (stated := _numbers(data.get("fsample", []), "fsample")).size:
        return float(stated.flat[0])
    if not times or len(times[0]) < 2:
        raise InputError("it has neither fsample nor a time axis")
    return float(f"{(len(times[0]) - 1) / (times[0][-1] - times[0][0]):.9g}")


def _first_column(table: Any, rows: int) -> np.ndarray | None:
    """If it holds a whole number for each trial."""
    table = np.asarray(table if isinstance(table, np.ndarray | float | int) else [])
    if table.dtype.kind not in "fiu" or not table.size or table.size % rows:
        return None
    column = table.reshape(rows, -1)[:, 0]
    return column.astype(int) if np.all(column % 1 == 0) else None


def _matrix(trial: Any, count: int) -> np.ndarray:
    values = np.atleast_2d(_numbers(trial, "trial"))
    if values.ndim != 2 or len(values) != count:
        raise InputError(f"it has {count} labels, and a trial of shape {values.shape}")
    return values


def _numbers(value: Any, field: str) -> np.ndarray:
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"its field {field} holds other things than numbers") from error


def _cells(value: Any) -> list[Any]:
    """A cell array of one comes as its content, and averaged data keep trials on a first axis."""
    is_many = isinstance(value, list) or np.ndim(value) == 3
    return list(value) if is_many else [value]


def _texts(value: Any) -> list[str]:
    return [str(text) for text in (value if isinstance(value, list | np.ndarray) else [value])]
