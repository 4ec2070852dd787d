"""Files in and out. A format is one line in each table below."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from jaxfill.errors import InputError, listing
from jaxfill.io import atomic, edf, edf_write, wfdb_marks, wfdb_read, wfdb_write
from jaxfill.io.positions import with_standard_positions
from jaxfill.recording import Recording, Repaired

_READERS: dict[str, Callable[[Path], Recording]] = {".edf": edf.read, ".hea": wfdb_read.read}
# A check that refuses what the format cannot hold, and a writer that returns notes for the user.
_WRITERS = {
    ".edf": (edf_write.check, edf_write.write),
    ".hea": (wfdb_write.check, wfdb_write.write),
}


def read(path: str | os.PathLike[str]) -> Recording:
    """Opens a recording. Its samples stay in the file until they are asked for."""
    path = Path(path).expanduser()
    try:
        if not path.exists():
            raise InputError(f"There is no file {path}. Check the path.")
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a recording inside it.")
        if path.suffix.lower() not in _READERS and path.with_suffix(".hea").exists():
            raise InputError(f"Name the record's header, {path.with_suffix('.hea')}.")
        if path.suffix.lower() not in _READERS:
            raise InputError(
                f"Cannot read {path.name}: the known input types are {listing(_READERS)}. Open it "
                "with MNE-Python and pass the Raw object to jaxfill.repair, or export it to EDF."
            )
        return with_standard_positions(_READERS[path.suffix.lower()](path.resolve()))
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Check the path and its permissions."
        ) from error


def is_readable(path: Path) -> bool:
    """Whether `path` is a file of a type that `read` knows."""
    return path.suffix.lower() in _READERS and not path.is_dir()


def check_output(path: Path, recording: Recording, overwrite: bool) -> None:
    """Refuses an output that cannot be written, so that no work is done in vain."""
    if path.suffix.lower() not in _WRITERS:
        raise InputError(
            f"Unknown output type {path.suffix or path.name!r}. End the name in "
            f"{listing(_WRITERS)}."
        )
    targets = [path]
    if path.suffix.lower() == ".hea":
        wfdb_write.check_name(path)
        targets += [path.with_suffix(".dat"), _marks_of(path)]
    for target in targets:
        atomic.check_not_input(target, files_of(recording))
        atomic.check_target(target, overwrite)
    _WRITERS[path.suffix.lower()][0](recording)


def write(
    path: Path, repaired: Repaired, overwrite: bool, history: Sequence[Path] = ()
) -> list[str]:
    """`history` holds the files of other inputs, which must not be replaced either."""
    atomic.check_not_input(path, history)
    check_output(path, repaired.original, overwrite)
    appearing = atomic.appearing_whole(path)
    if path.suffix == ".hea":
        inputs = [*files_of(repaired.original), *history]
        appearing = atomic.appearing_together(path, inputs, overwrite, stale=[_marks_of(path)])
    with appearing as scratch:
        return _WRITERS[path.suffix.lower()][1](scratch, repaired)


def files_of(recording: Recording) -> list[Path]:
    source = recording.source
    if isinstance(source, wfdb_read.WfdbSource):
        return list(source.files)
    return [recording.path] if recording.path else []


def _marks_of(header: Path) -> Path:
    return header.with_suffix(f".{wfdb_marks.ANNOTATOR}")
