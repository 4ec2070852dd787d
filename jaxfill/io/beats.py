"""A list of heartbeats as a table, or as WFDB annotations."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxfill.core.errors import InputError
from jaxfill.core.labels import HEART_KINDS
from jaxfill.core.recording import Recording
from jaxfill.io import atomic, formats
from jaxfill.io.tables import header

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
ENDING = "_beats.tsv"  # of a table in a study
_SEPARATORS = {".tsv": "\t", ".csv": ","}
_END_OF_ANNOTATIONS = b"\0\0"


def check_output(path: Path, recording: Recording, inputs: Sequence[Path], overwrite: bool) -> None:
    suffix = path.suffix.lower()
    is_taken = suffix in formats.FORMATS or suffix in (".dat", ".html", ".json")
    if suffix not in _SEPARATORS and (is_taken or not suffix[1:].isalnum()):
        raise InputError(
            f"Beats cannot be written as {path.name}. Name a .tsv or .csv table, or WFDB "
            "annotations such as NAME.qrs."
        )
    if not any(channel.kind in HEART_KINDS for channel in recording.channels):
        raise InputError("There are no beats to write: no channel is an ECG, a PPG or a pressure.")
    atomic.check([path], inputs, overwrite)


def as_text(beats: "pd.DataFrame", separator: str = "\t") -> str:
    table = beats.astype({"restored": int}).assign(format_version=FORMAT_VERSION)
    table["channel"] = beats.channel.map(header.as_text)
    # It comes last, so that the columns of earlier tables keep their places.
    table["ectopic"] = table.pop("ectopic").astype(int)
    return str(table.to_csv(sep=separator, index=False, float_format="%.4f", lineterminator="\n"))


def encoded(path: Path, beats: "pd.DataFrame", recording: Recording) -> bytes:
    """`beats` also has each one's `code` in WFDB."""
    if separator := _SEPARATORS.get(path.suffix.lower()):
        return as_text(beats.drop(columns="code"), separator).encode()
    return _annotations(beats, recording)


def _annotations(beats: "pd.DataFrame", recording: Recording) -> bytes:
    """Of one channel, as WFDB's programs expect: the first of the best kind that has most beats."""
    import wfdb

    counts = beats.channel.value_counts()
    picks = [at for at, channel in enumerate(recording.channels) if channel.name in counts]
    if not picks:
        return _END_OF_ANNOTATIONS
    channels = recording.channels
    pick = min(picks, key=lambda at: (channels[at].kind != "ecg", -counts[channels[at].name]))
    own, sfreq = beats[beats.channel == channels[pick].name], channels[pick].sfreq
    sure = own.confidence.map(" {:.2f}".format, na_action="ignore").fillna("")
    notes = ("restored" + sure.astype(str)).where(own.restored, "").tolist()
    with tempfile.TemporaryDirectory() as folder:
        wfdb.wrann(
            "beats",
            "qrs",
            np.round(own.time.to_numpy() * sfreq).astype(np.int64),
            own.code.tolist(),
            chan=np.full(len(own), min(pick, 255)),
            aux_note=notes,
            fs=sfreq,
            write_dir=folder,
        )
        return Path(folder, "beats.qrs").read_bytes()
