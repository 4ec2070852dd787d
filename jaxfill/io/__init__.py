"""Files in and out. A format is one line in `formats.py`."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from jaxfill.core import kinds, paths
from jaxfill.core.errors import InputError, listing
from jaxfill.core.recording import Recording, Repaired, marked_by, merged
from jaxfill.io import atomic, formats, guards, masks, side_files
from jaxfill.io.bids import read as bids
from jaxfill.io.formats import FORMATS
from jaxfill.io.numpy import npz
from jaxfill.io.positions import in_metres, with_standard_positions
from jaxfill.io.side_files import MASKS, REPORT


def read(
    path: str | os.PathLike[str], sfreq: float | None = None, *, stream: str | int | None = None
) -> Recording:
    """Opens a recording. Its samples stay in the file until they are asked for.

    Args:
        path: The file, or the header of a recording in several files.
        sfreq: The rate in Hz, for an array or a table that does not state it.
        stream: The name, type or number of the stream to read, if the file is XDF.
    """
    path = paths.local(path)
    try:
        if not path.exists():
            raise InputError(f"There is no file {path}. Check the path.")
        if path.is_dir() and not formats.is_bundle(path):
            raise InputError(f"{path} is a folder. Name a recording inside it.")
        if header := formats.header_of(path):
            raise InputError(f"Name the record's header, {header}.")
        # A link keeps its name, as in a DataLad data set: the other files lie beside the link.
        path = path.parent.resolve() / path.name
        form = formats.format_of(path)
        with guards.reading(path, form.title):
            told = (sfreq,) if form.is_generic else (stream,) if form.name == "xdf" else ()
            recording = formats.function(form.read)(path, *told)
            for channel in recording.channels:
                guards.check_size(len(recording.channels), channel.n_samples, channel.sfreq)
        joins = {event.onset for event in recording.events if event.is_boundary}
        breaks = tuple(sorted({*recording.breaks, *joins}))
        marked = merged(recording.marked, marked_by(recording.events, recording.channels))
        recording = replace(recording, format=form.name, breaks=breaks, marked=marked)
        recording = bids.with_sidecars(recording, path)
        if form.write and not (recording.estimated and _holds_marks(form, recording)):
            for file in MASKS.of(path)[:1]:
                recording = masks.applied(recording, file)
    except OSError as error:
        if cause := atomic.lack_of_room(error):
            raise atomic.temporary_folder_is_full(cause) from error
        raise InputError(
            f"Cannot read {error.filename or path}: {error.strerror or error}. Check the path and "
            "its permissions."
        ) from error
    return with_standard_positions(kinds.infer(in_metres(recording)))


def check_output(
    path: Path,
    recording: Recording,
    overwrite: bool,
    with_masks: bool = False,
    others: Sequence[Path] = (),
) -> None:
    """Refuses an output that cannot be written, so that no work is done in vain.

    `others` are the files of the other inputs, such as a history.
    """
    paths.refuse_address(path)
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
    inputs = [*recording.files, *others]
    with atomic.explained(path):
        new = [path, *map(path.with_suffix, form.companions)]
        with_masks |= not _holds_marks(form, recording)
        new += [MASKS.path_for(path, inputs)] if with_masks else []
        old = _earlier_files(path, inputs)
    atomic.check([*new, *old], inputs, overwrite)
    formats.function(form.check)(recording)


def write(
    path: Path,
    repaired: Repaired,
    overwrite: bool,
    history: Sequence[Path] = (),
    with_masks: bool = False,
    *,
    report: str = "",
    texts: Mapping[Path, str | bytes] | None = None,
    stale: Sequence[Path] = (),
    kept: Sequence[Path] = (),
) -> list[str]:
    """Writes an output with all its files, or nothing. Returns notes for the user.

    Args:
        path: The file, or the header of a format with several files.
        repaired: What to write.
        overwrite: Replace an earlier output, and remove what is left of it.
        history: The files of the other inputs, which must not be replaced either.
        with_masks: Write the masks beside it, even if it holds marks.
        report: A page to write under the output's name.
        texts: Further files that belong to the output.
        stale: Further files of the earlier output.
        kept: Files of the earlier output that are still true.
    """
    recording, texts = repaired.original, texts or {}
    check_output(path, recording, overwrite, with_masks, history)
    form, inputs = FORMATS[formats.suffix_of(path)], [*recording.files, *history]
    is_unasked = not (with_masks or _holds_marks(form, recording))
    with_masks |= is_unasked
    with atomic.staging(path) as staged:
        notes: list[str] = formats.function(form.write)(staged.place(path), repaired)
        sides = {side: side.names(path) for side in [MASKS] * with_masks + [REPORT] * bool(report)}
        if with_masks:
            masks.write(staged.place(sides[MASKS][0]), repaired, side_files.extension(path))
        if report:
            staged.write_text(sides[REPORT][0], side_files.signed(report, sides[REPORT][0], path))
        for target, text in texts.items():
            if staged.place(target).exists():
                raise InputError(f"{target} is a part of {path.name}. Give it another name.")
            staged.write_text(target, text)
        staged.lock()
        # Only now is it certain which names are free, and what an earlier output has left.
        for side, (usual, second) in sides.items():
            if side.path_for(path, inputs) == second:
                staged.place(usual).rename(staged.place(second))
                notes.append(f"{usual.name} is another output's, so this one's is {second.name}.")
        if is_unasked and any(map(len, repaired.estimated)):
            name = MASKS.path_for(path, inputs).name
            notes.append(
                f"The output cannot mark its fills. {name} does, so keep the two together."
            )
        if MASKS.is_in_doubt(path, inputs):
            notes.append(
                f"{MASKS.names(path)[0].name} does not say which output it belongs to, and is "
                f"kept. Delete it if it told of an earlier {path.name}."
            )
        earlier = [file for file in _earlier_files(path, inputs) if file.absolute() not in kept]
        staged.commit(inputs, overwrite, [*earlier, *stale])
    return notes + _pause_notes(recording, form)


def _earlier_files(path: Path, inputs: Sequence[Path]) -> list[Path]:
    """What belongs to an earlier output at `path`, and would describe other samples."""
    return [*formats.files_of(path), *MASKS.of(path, inputs), *REPORT.of(path, inputs)]


def _holds_marks(form: formats.Format, recording: Recording) -> bool:
    if form.name == "npz":
        return not npz.is_foreign(recording)
    return form.has_marks and (len(recording.layout or ()) != 3 or form.name == "fif")


def _pause_notes(recording: Recording, form: formats.Format) -> list[str]:
    if not recording.breaks or len(recording.layout or ()) == 3 or form.name == recording.format:
        return []
    how = "marked as boundaries" if form.has_marks else "not marked"
    return [f"Pauses are closed up in this conversion, and {how}."]
