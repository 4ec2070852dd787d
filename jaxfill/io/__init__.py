"""Files in and out. A format is one line in `formats.py`."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jaxfill.core import kinds, spans
from jaxfill.core.errors import InputError, listing
from jaxfill.core.recording import Recording, Repaired
from jaxfill.io import atomic, formats, guards, masks
from jaxfill.io.bids import read as bids
from jaxfill.io.formats import FORMATS
from jaxfill.io.positions import in_metres, with_standard_positions


def read(path: str | os.PathLike[str], sfreq: float | None = None) -> Recording:
    """Opens a recording. Its samples stay in the file until they are asked for.

    Args:
        path: The file, or the header of a recording in several files.
        sfreq: The rate in Hz, for an array or a table that does not state it.
    """
    path = Path(path).expanduser()
    form = FORMATS.get(formats.suffix_of(path), formats.OTHER)
    try:
        if not path.exists():
            raise InputError(f"There is no file {path}. Check the path.")
        if path.is_dir() and not is_bundle(path):
            raise InputError(f"{path} is a folder. Name a recording inside it.")
        if header := formats.header_of(path):
            raise InputError(f"Name the record's header, {header}.")
        # A link keeps its name, as in a DataLad data set: the other files lie beside the link.
        path = path.parent.resolve() / path.name
        with guards.reading(path, form.title):
            recording = formats.function(form.read)(
                *((path, sfreq) if form.is_generic else (path,))
            )
            for channel in recording.channels:
                guards.check_size(len(recording.channels), channel.n_samples, channel.sfreq)
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Check the path and its permissions."
        ) from error
    joins = {event.onset for event in recording.events if event.is_boundary}
    recording = replace(
        recording, format=form.name, breaks=tuple(sorted({*recording.breaks, *joins}))
    )
    return with_standard_positions(kinds.infer(in_metres(bids.with_sidecars(recording, path))))


def is_bundle(path: Path) -> bool:
    """Whether a folder is one recording, as those of EGI are."""
    return formats.suffix_of(path) in formats.OTHER_SUFFIXES


def check_output(
    path: Path, recording: Recording, overwrite: bool, with_masks: bool = False
) -> None:
    """Refuses an output that cannot be written, so that no work is done in vain."""
    form = FORMATS.get(formats.suffix_of(path))
    if form is None:
        raise InputError(
            f"Unknown output type {path.suffix or path.name!r}. End the name in "
            f"{listing(FORMATS, 20)}."
        )
    if form.name == "wfdb" and not re.fullmatch(r"[-\w]+\.hea", path.name, re.ASCII):
        raise InputError(
            f"{path.name} is no name for a WFDB record. Use letters, digits, - and _ before .hea."
        )
    for target in [path, *_companions(path), *[masks.path_for(path)] * with_masks]:
        atomic.check_not_input(target, recording.files)
        atomic.check_target(target, overwrite)
    formats.function(form.check)(recording)


def write(
    path: Path,
    repaired: Repaired,
    overwrite: bool,
    history: Sequence[Path] = (),
    with_masks: bool = False,
) -> list[str]:
    """`history` holds the files of other inputs, which must not be replaced either."""
    recording = repaired.original
    atomic.check_not_input(path, history)
    check_output(path, recording, overwrite, with_masks)
    form, inputs = FORMATS[formats.suffix_of(path)], [*recording.files, *history]
    # Masks of an earlier output would now tell of other samples.
    stale = [*_companions(path), *[masks.path_for(path)] * path.exists()]
    with atomic.appearing_together(path, inputs, overwrite, stale) as scratch:
        notes: list[str] = formats.function(form.write)(scratch, repaired)
        if with_masks:
            masks.write(masks.path_for(scratch), repaired)
    is_epochs = len(recording.layout or ()) == 3
    if (
        (is_epochs or not form.has_marks)
        and not with_masks
        and any(map(spans.total, repaired.filled))
    ):
        notes.append(
            "The output does not mark its fills. --masks (masks=True) saves them beside it."
        )
    if recording.breaks and not is_epochs and form.name != recording.format:
        how = "marked as boundaries" if form.has_marks or form.name == "npz" else "not marked"
        notes.append(f"Pauses are closed up in this conversion, and {how}.")
    return notes


def _companions(path: Path) -> list[Path]:
    return [path.with_suffix(suffix) for suffix in FORMATS[formats.suffix_of(path)].companions]
