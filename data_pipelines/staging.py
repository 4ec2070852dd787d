"""The slow half of preparing: each source file becomes a file of examples and a report.

A task whose files are whole is not run again, which lets an interrupted run resume. One process and
Beam call the same function on the same tasks, so they give the same examples.
"""

import abc
import contextlib
import errno
import hashlib
import json
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from jaxfill.core.corpus import Participant, Window, log_spread
from jaxfill.core.errors import InputError
from jaxfill.data_pipelines import examples, records, runner
from jaxfill.data_pipelines.remote import Unreachable
from jaxfill.io import atomic, buckets, versioned
from jaxfill.io.buckets import Place

# These are faults of the machine or of a network mount, and not of a file.
_OUTAGES = {
    *(errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EIO),
    *(errno.ESTALE, errno.ENOTCONN, errno.ETIMEDOUT, errno.ECONNABORTED, errno.ECONNRESET),
    *(errno.EHOSTDOWN, errno.EHOSTUNREACH, errno.ENETDOWN, errno.ENETUNREACH),
}
_REQUESTS_AT_ONCE = 16
_RECORDS_AT_ONCE = 32


@dataclass
class Tally:
    """What a task leaves out."""

    rejected: Counter[str] = field(default_factory=Counter)  # by reason
    skipped: dict[str, str] = field(default_factory=dict)  # bad files, with the reason

    @contextlib.contextmanager
    def skipping(self, name: str) -> Iterator[None]:
        """Notes a failure of the block as the fault of the file `name`, and goes on after it."""
        try:
            yield
        except (Unreachable, MemoryError):
            raise
        except Exception as error:  # a damaged file can fail in any way
            if outage := _outage(error):
                raise Unreachable(
                    f"Reading {name} failed through no fault of the file: {outage}. Mend that and "
                    "run the same command again: it keeps the files that it has finished."
                ) from error
            self.skipped[name] = str(error).strip() or type(error).__name__

    def add(self, other: "Tally") -> None:
        self.rejected += other.rejected
        self.skipped |= other.skipped


@dataclass(frozen=True)
class Task(abc.ABC):
    """Its fields are all that its windows depend on, and its `repr` shows them."""

    name: str  # of the file, for the user
    participant: Participant

    @abc.abstractmethod
    def windows(self, tally: Tally) -> Iterator[tuple[str, Window]]:
        """Each window with its split. If this fails, none of them is kept."""

    @property
    def key(self) -> str:
        return hashlib.sha256(repr(self).encode()).hexdigest()[:24]

    @property
    def is_throttled(self) -> bool:
        """Whether it fetches through `remote.THROTTLED`."""
        return False


@dataclass
class Report:
    counts: dict[str, int] = field(default_factory=dict)  # by split
    rejected: dict[str, int] = field(default_factory=dict)
    # Over the training windows, for each channel: the sum of its log spreads, and their number.
    log_spreads: list[list[float]] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    held_out_log_spreads: list[list[float]] = field(default_factory=list)  # over the other windows


def stage_all(tasks: Sequence[Task], folder: Place, beam_options: Sequence[str] | None) -> None:
    is_throttled = any(task.is_throttled for task in tasks)
    runner.run("Preparing", _stage_unless_done, tasks, [str(folder)], beam_options, is_throttled)


def stage(task: Task, address: str) -> None:
    folder = buckets.locate(address)
    path = folder / f"{task.key}.json"
    with records.writing(folder, folder, compressed=False) as writer:
        report = _write_windows(task, writer)
        if report.counts:
            with buckets.explained(path):
                path.unlink(missing_ok=True)  # an earlier attempt's does not describe these files
            writer.keep()
    atomic.write_bytes(path, json.dumps(asdict(report)).encode())


def reports(tasks: Sequence[Task], folder: Place) -> list[tuple[Task, Report]]:
    def report_of(task: Task) -> tuple[Task, Report]:
        if report := _report(task, folder):
            return task, report
        raise InputError(
            f"{folder} lacks the work on {task.name}. Give a data_dir that every worker shares."
        )

    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        return list(pool.map(report_of, tasks))


def is_whole(path: Place, count: int) -> bool:
    """Reads all records. A lost machine can leave a file that has its name, or even its size."""
    with buckets.explained(path):
        if not path.exists():
            return False
    try:
        return sum(1 for _ in records.read(str(path), range(count), _RECORDS_AT_ONCE)) == count
    except InputError as error:
        if isinstance(error, buckets.Unreachable) or _outage(error):
            raise
        return False


def discard(folder: Place) -> None:
    if isinstance(folder, Path):
        shutil.rmtree(folder, ignore_errors=True)
        return
    names = buckets.names_in(folder)
    with buckets.explained(folder), ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        list(pool.map(lambda name: (folder / name).unlink(missing_ok=True), names))


def _stage_unless_done(task: Task, address: str) -> None:
    folder = buckets.locate(address)
    report = _report(task, folder)
    if (
        report is None
        or report.skipped  # which may have been mended since
        or not all(is_whole(folder / f"{task.key}.{each}", n) for each, n in report.counts.items())
    ):
        stage(task, address)


def _report(task: Task, folder: Place) -> Report | None:
    with buckets.explained(folder):
        try:
            return Report(**versioned.parsed((folder / f"{task.key}.json").read_bytes()))
        except (FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError):
            return None


def _outage(error: BaseException | None) -> BaseException | None:
    while error and not (isinstance(error, OSError) and error.errno in _OUTAGES):
        error = error.__cause__ or error.__context__
    return error


def _write_windows(task: Task, writer: records.Writer) -> Report:
    counts: Counter[str] = Counter()
    tally, key = Tally(), task.key
    sums = np.zeros((2, 2, len(task.participant.ch_names)))
    windows = task.windows(tally)
    while True:
        # Only a failure to read skips the file: a full disk is no fault of the file.
        failure = Tally()
        with failure.skipping(task.name):
            found = next(windows, None)
        if failure.skipped:
            return Report(skipped=failure.skipped)
        if found is None:
            train, others = sums.tolist()
            return Report(dict(counts), dict(tally.rejected), train, tally.skipped, others)
        split, window = found
        example = examples.as_example(window, task.participant)
        writer.write(f"{key}.{split}", examples.features().serialize_example(example))
        counts[split] += 1
        spread = np.where(window.good, log_spread(window.signal), np.nan)
        sums[int(split != "train")] += [np.nan_to_num(spread), np.isfinite(spread)]
