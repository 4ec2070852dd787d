"""The TFDS builder that all data sets share: plan tasks, stage them, and write shards in order.

TFDS's usual builder shuffles through a buffer of a gigabyte and cannot resume, so this one writes
shard by shard. A participant's windows lie together, which lets training draw from each evenly.
"""

import abc
import contextlib
import functools
import hashlib
import io
import os
import shutil
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import tensorflow_datasets as tfds

from jaxfill.core import paths
from jaxfill.core.corpus import SPLITS, Layout, Participant, or_median
from jaxfill.core.errors import InputError, require_choice
from jaxfill.data_pipelines import examples, prepared, staging
from jaxfill.data_pipelines.staging import Report, Task
from jaxfill.io import versioned

_SHARD_BYTES = 32 << 20  # TFDS holds a shard in memory while it writes it

Piece = tuple[Task, range]


@dataclass(frozen=True)
class Plan:
    layout: Layout  # without participants, which the tasks name
    tasks: Sequence[Task]
    skipped: dict[str, str]  # files that could not be opened, with the reason

    @property
    def identity(self) -> str:
        keys = repr((self.layout, [task.key for task in self.tasks]))
        return hashlib.sha256(keys.encode()).hexdigest()[:24]


class WindowBuilder(tfds.core.dataset_builder.ShardBasedBuilder):
    """`source` is a folder or an address. `beam_options` moves the work to Apache Beam."""

    VERSION = tfds.core.Version("1.0.0")
    CREDIT: ClassVar[str] = ""

    def __init__(
        self,
        *,
        source: str | os.PathLike[str],
        data_dir: str | os.PathLike[str],
        config: str | None = None,
        beam_options: Sequence[str] | None = None,
    ) -> None:
        if config is not None:
            require_choice(f"config of {self.name}", config, self.builder_configs)
        self.source, self._beam_options = os.fspath(source), beam_options
        root = paths.local(data_dir).resolve()
        with examples.without_cloud():
            super().__init__(data_dir=root, config=config, file_format="array_record")
        self.folder = Path(self.data_dir)
        self._staging = self.folder.with_name(f".staged-{self.folder.name}")

    @abc.abstractmethod
    def _plan(self) -> Plan:
        """Lists the work, without reading signals."""

    def download_and_prepare(self, **options: Any) -> None:
        """Prepares the data set, unless the same one is there."""
        self._planned = self._plan()
        if (self.folder / prepared.DESCRIPTION).exists():
            if prepared.description(self.folder)["identity"] == self._planned.identity:
                return
            raise InputError(
                f"{self.folder} was prepared from other files or with other options. Choose "
                "another data_dir, or delete that folder."
            )
        try:
            staging.stage_all(self._planned.tasks, self._staging, self._beam_options)
            # TFDS reports its progress on standard output, which is for results.
            with examples.without_cloud(), contextlib.redirect_stdout(io.StringIO()):
                super().download_and_prepare(**options)
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.folder.parent}: {error}. Make room there and run the same "
                "command again, or choose another data_dir."
            ) from error
        shutil.rmtree(self._staging)

    def _info(self) -> tfds.core.DatasetInfo:
        return tfds.core.DatasetInfo(
            builder=self,
            description=type(self).__doc__,
            citation=self.CREDIT,
            features=examples.features(),
            disable_shuffling=True,
        )

    def _shard_iterators_per_split(self, dl_manager: Any) -> dict[str, list[Callable[[], Any]]]:
        plan = self._planned
        tasks = sorted(plan.tasks, key=lambda task: task.participant.name)
        done = [(task, staging.report_of(task, self._staging)) for task in tasks]
        description = _describe(plan, done)
        # While TFDS prepares, `data_dir` is a scratch folder that it renames at the end.
        path = Path(self.data_dir) / prepared.DESCRIPTION
        versioned.write(path, prepared.FORMAT_VERSION, description)
        shards = {split: _shards(done, split, plan.layout.window) for split in SPLITS}
        return {
            split: [functools.partial(self._examples, split, pieces) for pieces in its_shards]
            for split, its_shards in shards.items()
            if its_shards
        }

    def _examples(self, split: str, pieces: Sequence[Piece]) -> Iterator[tuple[str, Any]]:
        for task, rows in pieces:
            records = staging.staged(task, self._staging, split, rows)
            for row, record in zip(rows, records, strict=True):
                window = examples.as_window(examples.features().deserialize_example_np(record))
                yield f"{task.key}-{row}", examples.as_example(window, task.participant)


def source_folder(source: str) -> Path:
    folder = paths.local(source)
    if not folder.is_dir():
        raise InputError(f"The source {source} is not a folder. Check the path.")
    return folder.resolve()


def split_of(start: float, duration: float, is_test: bool) -> str:
    """A window's split. The end of each training recording serves for validation."""
    return "test" if is_test else "validation" if start >= 0.9 * duration else "train"


def _shards(done: Sequence[tuple[Task, Report]], split: str, window: int) -> list[list[Piece]]:
    shards: list[list[Piece]] = []
    room = 0
    for task, report in done:
        size = 4 * window * len(task.participant.ch_names)
        rows = range(report.counts.get(split, 0))
        while rows:
            if room < size:
                shards.append([])
                room = max(_SHARD_BYTES, size)
            taken = rows[: room // size]
            shards[-1].append((task, taken))
            rows, room = rows[len(taken) :], room - size * len(taken)
    return shards


def _describe(plan: Plan, done: Sequence[tuple[Task, Report]]) -> dict[str, Any]:
    skipped = plan.skipped | {name: why for _, r in done for name, why in r.skipped.items()}
    rejected = sum((Counter(report.rejected) for _, report in done), Counter[str]())
    reports: dict[Participant, list[Report]] = {}
    for task, report in done:
        if report.counts:
            reports.setdefault(task.participant, []).append(report)
    if not reports:
        causes = [f"Rejected {count} {why}." for why, count in rejected.items()]
        causes += [f"Skipped {name}: {why}" for name, why in skipped.items()]
        raise InputError("\n  ".join(["The source gave no usable window.", *causes[:12]]))
    counts = {
        split: {who.name: sum(r.counts.get(split, 0) for r in own) for who, own in reports.items()}
        for split in SPLITS
    }
    participants = tuple(_with_scales(*each) for each in reports.items())
    return {
        "identity": plan.identity,
        "layout": replace(plan.layout, participants=participants).to_json(),
        "counts": counts,
        "rejected": dict(rejected),
        "skipped": skipped,
    }


def _with_scales(participant: Participant, reports: Sequence[Report]) -> Participant:
    total, count = np.sum([report.log_spreads for report in reports], axis=0)
    scales = or_median(np.exp(total / np.where(count > 0, count, np.nan)))
    return replace(participant, scales=tuple(scales.tolist()))
