"""The slow half of preparing: each source file becomes a file of examples and a report.

A finished task is never run again, which lets an interrupted run resume. One process and Beam call
the same function on the same tasks, so they give the same examples.
"""

import abc
import contextlib
import hashlib
import json
import uuid
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
from array_record.python.array_record_module import ArrayRecordReader, ArrayRecordWriter
from rich.console import Console
from rich.progress import track

from jaxfill.core.corpus import SPLITS, Participant, Window, log_spread
from jaxfill.data_pipelines import examples
from jaxfill.data_pipelines.remote import Unreachable
from jaxfill.io import atomic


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
            self.skipped[name] = str(error).strip() or type(error).__name__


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


@dataclass
class Report:
    counts: dict[str, int] = field(default_factory=dict)  # by split
    rejected: dict[str, int] = field(default_factory=dict)
    # Over the training windows, for each channel: the sum of its log spreads, and their number.
    log_spreads: list[list[float]] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)


def stage_all(tasks: Sequence[Task], folder: Path, beam_options: Sequence[str] | None) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    waiting = [task for task in tasks if not _is_done(task, folder)]
    if beam_options is None:
        for task in track(waiting, "Preparing", console=Console(stderr=True), transient=True):
            stage(task, folder)
    elif waiting:
        import apache_beam as beam
        from apache_beam.options.pipeline_options import PipelineOptions

        # Beam's default local runner would download a binary. A later --runner overrules this.
        options = PipelineOptions(["--runner=FnApiRunner", *beam_options])
        with beam.Pipeline(options=options) as pipeline:
            _ = pipeline | beam.Create(waiting) | beam.Map(stage, folder)


def stage(task: Task, folder: Path) -> None:
    # A runner may try one task twice at once, so each attempt has files of its own.
    attempt = uuid.uuid4().hex
    scratch = {split: folder / f"{attempt}.{split}" for split in SPLITS}
    try:
        report = _write_windows(task, scratch)
        for split in report.counts:
            scratch[split].replace(folder / f"{task.key}.{split}")
    finally:
        for path in scratch.values():
            path.unlink(missing_ok=True)
    with atomic.appearing_whole(folder / f"{task.key}.json") as path:
        path.write_text(json.dumps(asdict(report)))


def report_of(task: Task, folder: Path) -> Report:
    return Report(**json.loads((folder / f"{task.key}.json").read_text()))


def staged(task: Task, folder: Path, split: str, rows: range) -> Iterator[bytes]:
    path = str(folder / f"{task.key}.{split}")
    with contextlib.closing(ArrayRecordReader(path, "readahead_buffer_size:0")) as reader:
        for row in rows:
            yield reader.read([row])[0]


def _is_done(task: Task, folder: Path) -> bool:
    return (folder / f"{task.key}.json").exists() and task.name not in report_of(
        task, folder
    ).skipped


def _write_windows(task: Task, paths: dict[str, Path]) -> Report:
    counts: Counter[str] = Counter()
    tally = Tally()
    sums = np.zeros((2, len(task.participant.ch_names)))
    with contextlib.ExitStack() as stack:
        writers: dict[str, ArrayRecordWriter] = {}
        windows = task.windows(tally)
        while True:
            # Only the reading is forgiven: a full disk is no fault of the file.
            failure = Tally()
            with failure.skipping(task.name):
                found = next(windows, None)
            if failure.skipped:
                return Report(skipped=failure.skipped)
            if found is None:
                return Report(dict(counts), dict(tally.rejected), sums.tolist(), tally.skipped)
            split, window = found
            if split not in writers:
                writers[split] = ArrayRecordWriter(str(paths[split]), "group_size:1,uncompressed")
                stack.callback(writers[split].close)
            example = examples.as_example(window, task.participant)
            writers[split].write(examples.features().serialize_example(example))
            counts[split] += 1
            if split == "train":
                spread = np.where(window.good, log_spread(window.signal), np.nan)
                sums += [np.nan_to_num(spread), np.isfinite(spread)]
