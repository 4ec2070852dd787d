"""What every reader checks before it trusts a file. `docs/formats.md` states the limits."""

import contextlib
import importlib.util
import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from jaxfill.core.errors import InputError

MOST_CHANNELS = 4096
RATES = (1e-4, 1e6)  # Hz
MOST_SAMPLES = 10**10  # of one channel
MOST_VALUES_IN_MEMORY = 1 << 28


def check_size(channels: float, samples: float, sfreq: float) -> None:
    if not 1 <= channels <= MOST_CHANNELS:
        raise InputError(f"it claims {channels:g} channels, and 1 to {MOST_CHANNELS} are allowed")
    if not 1 <= samples <= MOST_SAMPLES:
        raise InputError(f"it claims {samples:g} samples, and 1 to {MOST_SAMPLES:g} are allowed")
    if not RATES[0] <= sfreq <= RATES[1]:
        raise InputError(f"it claims {sfreq:g} Hz, and {RATES[0]:g} to {RATES[1]:g} are allowed")


def check_in_memory(what: str, channels: float, samples: float, sfreq: float) -> None:
    """The same limits for signals that come from no file."""
    try:
        check_size(channels, samples, sfreq)
    except InputError as error:
        cause = str(error).replace("it claims", "it has")
        raise InputError(f"Cannot use the {what}: {cause}.") from None


def check_fits_memory(shape: Iterable[float]) -> None:
    if (values := math.prod(shape)) > MOST_VALUES_IN_MEMORY:
        raise InputError(
            f"This form is held in memory, and {values:g} values exceed the limit of "
            f"{MOST_VALUES_IN_MEMORY:g}. Use EDF, BDF, BrainVision, FIF, NWB or WFDB"
        )


def require_installed(*packages: str) -> None:
    """Some readers are not installed with jaxfill."""
    absent = [name for name in packages if importlib.util.find_spec(name) is None]
    if absent:
        raise InputError(
            f"that needs {' and '.join(absent)}. Install with `pip install {' '.join(absent)}`"
        )


def beside(header: Path, name: str) -> Path:
    """The file that a header names. It must lie in the header's folder."""
    # Windows knows both separators, and drives.
    if PureWindowsPath(name).name != name or name in ("", ".."):
        raise InputError(f"it names {name!r}, which is not a file in its own folder")
    return header.with_name(name)


@contextlib.contextmanager
def reading(path: Path, form: str) -> Iterator[None]:
    """Puts the file's name before a reader's `InputError`. Any other error is a bug of ours."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except MemoryError as error:
        raise InputError(
            f"Cannot read {path.name} as {form}: it asks for more memory than there is. "
            "It is damaged, or too large for this machine."
        ) from error
    except InputError as error:
        if str(error).startswith("Cannot "):
            raise
        raise InputError(f"Cannot read {path.name} as {form}: {str(error).rstrip('.')}.") from error


@contextlib.contextmanager
def library(name: str) -> Iterator[None]:
    """Around a call into another's parser, which may fail on a damaged file in any way.

    Keep our own code out of the block, so that its bugs are not taken for the file's.
    """
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise InputError(f"{name} reports: {str(error).strip() or repr(error)}") from error


@dataclass(frozen=True)
class Stamps:
    """Sizes and times of change. Samples are read long after the header, so these must stay."""

    known: dict[Path, tuple[int, int] | None]

    @classmethod
    def of(cls, *paths: Path) -> "Stamps":
        return cls({path: stamp(path) for path in paths})

    def check(self) -> None:
        for path, old in self.known.items():
            if stamp(path) != old:
                raise InputError(f"{path} has changed or gone since it was opened. Read it again.")


def stamp(path: Path) -> tuple[int, int] | None:
    status = path.stat() if path.exists() else None
    return (status.st_size, status.st_mtime_ns) if status else None
