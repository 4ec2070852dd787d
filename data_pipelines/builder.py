"""The TFDS builder that all data sets share: plan tasks, stage them, and write shards in order.

It is no `GeneratorBasedBuilder`, which starts every shard again after a stop, and ends by renaming
a folder, which a bucket cannot do. This one writes shard by shard, and TFDS's description last.
"""

import abc
import functools
import hashlib
import json
import os
import tempfile
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import tensorflow_datasets as tfds

from jaxfill.core import paths
from jaxfill.core.corpus import SPLITS, Layout, Participant, or_median
from jaxfill.core.errors import InputError, listing, require_choice
from jaxfill.data_pipelines import examples, prepared, remote, revisions, runner, shards, staging
from jaxfill.data_pipelines.staging import Report, Task
from jaxfill.io import atomic, buckets, versioned

_SHARDS_AT_ONCE = 4


@dataclass(frozen=True)
class Plan:
    layout: Layout  # without participants, which the tasks name
    tasks: Sequence[Task]
    skipped: dict[str, str]  # files that could not be opened, with the reason
    notes: Sequence[str] = ()  # what the user should know of how the source was read

    @property
    def identity(self) -> str:
        keys = repr((self.layout, [task.key for task in self.tasks]))
        return hashlib.sha256(keys.encode()).hexdigest()[:24]


class WindowBuilder(tfds.core.dataset_builder.FileReaderBuilder):
    """`source` is a folder or an address, and is needed only to prepare.

    `data_dir` may lie in a bucket. `beam_options` moves the work to Apache Beam.
    """

    VERSION = tfds.core.Version("1.0.0")
    CREDIT: ClassVar[str] = ""
    _options: dict[str, Any]

    def __new__(cls, **options: Any) -> "WindowBuilder":
        builder = super().__new__(cls)
        builder._options = options  # TFDS would pickle only those that it knows
        return builder

    def __init__(
        self,
        *,
        source: str | os.PathLike[str] | None = None,
        data_dir: str | os.PathLike[str] | None = None,
        config: Any = None,
        beam_options: Sequence[str] | None = None,
        version: Any = None,
        file_format: Any = None,
    ) -> None:
        if isinstance(config, str):
            require_choice(f"config of {self.name}", config, self.builder_configs)
        if file_format not in (None, "array_record", tfds.core.FileFormat.ARRAY_RECORD):
            raise InputError(f"{self.name} is stored as array_record. Leave file_format out.")
        self.source, self._beam_options = os.fspath(source or ""), beam_options
        remote.refuse_password(self.source)
        root = None if data_dir is None else prepared.absolute(data_dir)
        with examples.without_cloud(), buckets.explained(root):
            super().__init__(
                data_dir=root, config=config, version=version, file_format="array_record"
            )
        self._options = self._options | {"data_dir": str(self.data_dir_root)}
        self.folder = prepared.absolute(self.data_dir)
        self._staging = self.folder.parent / f".staged-{self.folder.name}"

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(type(self), **self._options), ()

    @abc.abstractmethod
    def _plan(self) -> Plan:
        """Lists the work, without reading signals."""

    def is_prepared(self) -> bool:
        return prepared.is_whole(self.folder)

    def download_and_prepare(self, *, download_config: Any = None, **options: Any) -> None:
        """Prepares the data set, unless it is there and whole. Without a source, any will do."""
        if options.get("file_format") not in (None, "array_record", self.info.file_format):
            raise InputError(f"{self.name} is stored as array_record. Leave file_format out.")
        if download_config and download_config.max_examples_per_split is not None:
            raise InputError(
                "max_examples_per_split is not served. Slice a split, as in train[:9]."
            )
        is_forced = bool(download_config and download_config.download_mode.overwrite_dataset)
        is_kept = self.is_prepared() and not is_forced
        if not self.source:
            if is_kept:
                return
            raise InputError(
                f"There is no prepared data set in {self.folder}. Check data_dir and the config, "
                "or give a source to prepare it from."
                if not is_forced
                else "To prepare the data set again, give its source."
            )
        runner.check(self._beam_options, self.data_dir_root)
        plan = self._plan()
        if prepared.INFO in buckets.names_in(self.folder) and not is_forced:
            self._require_same(plan)
            if self._has_whole_shards():
                staging.discard(self._staging)
                return
        try:
            self._download_and_prepare(plan)
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.folder.parent}: {error}. Make room there and in the "
                "temporary folder and run the same command again, or choose another data_dir."
            ) from error

    def as_data_source(self, *arguments: Any, **options: Any) -> Any:
        if not self.is_prepared():
            raise InputError(f"There is no prepared data set in {self.folder}. Prepare it first.")
        revisions.warn(self.name, self.folder, prepared.description(self.folder))
        with buckets.explained(self.folder):
            self.info.read_from_directory(self.data_dir)  # another process may have prepared it
        return prepared.with_our_reader(super().as_data_source(*arguments, **options))

    def _info(self) -> tfds.core.DatasetInfo:
        return tfds.core.DatasetInfo(
            builder=self,
            description=type(self).__doc__,
            citation=self.CREDIT,
            features=examples.features(),
            disable_shuffling=True,
        )

    def _require_same(self, plan: Plan) -> None:
        stored = prepared.description(self.folder) if self.is_prepared() else {}
        if stored.get("identity") != plan.identity:
            cause = "from other files or with other options."
            if doubts := revisions.doubts(self.name, stored):
                cause = f"by an earlier jaxfill, or {cause} {doubts}"
            raise InputError(
                f"{self.folder} was prepared {cause} Choose another data_dir, or delete that "
                "folder."
            )
        # A mended fault changes the key of each task that it touched, and so the identity.
        if revisions.doubts(self.name, stored):
            stored["revision"] = revisions.current(self.name)
            versioned.write(self.folder / prepared.DESCRIPTION, prepared.FORMAT_VERSION, stored)

    def _has_whole_shards(self) -> bool:
        with buckets.explained(self.folder):
            self.info.read_from_directory(self.data_dir)
        splits = self.info.splits.values()
        files = [self.folder / name for split in splits for name in split.filenames]
        counts = [count for split in splits for count in split.shard_lengths]
        with ThreadPoolExecutor(_SHARDS_AT_ONCE) as pool:
            return all(pool.map(staging.is_whole, files, counts))

    def _download_and_prepare(self, plan: Plan) -> None:
        if isinstance(self._staging, Path):
            self._staging.mkdir(parents=True, exist_ok=True)
        staging.stage_all(plan.tasks, self._staging, self._beam_options)
        tasks = sorted(plan.tasks, key=lambda task: task.participant.name)
        done = staging.reports(tasks, self._staging)
        description = _describe(plan, done) | {"revision": revisions.current(self.name)}
        with buckets.explained(self.folder):
            for name in (prepared.INFO, prepared.DESCRIPTION):
                (self.folder / name).unlink(missing_ok=True)
        if isinstance(self.folder, Path):
            self.folder.mkdir(exist_ok=True)
        parts = shards.divide(done, plan.layout.window, self._shard_name)
        shards.write_all(parts, self._staging, self.folder, self._beam_options)
        versioned.write(self.folder / prepared.DESCRIPTION, prepared.FORMAT_VERSION, description)
        self._write_info(parts)
        staging.discard(self._staging)

    def _shard_name(self, split: str, number: int, count: int) -> str:
        template = self._get_filename_template(split_name=split)
        return str(template.sharded_filepath(shard_index=number, num_shards=count).name)

    def _write_info(self, parts: Sequence[shards.Shard]) -> None:
        """What TFDS reads. Its last file makes the data set whole."""
        splits = []
        for split in dict.fromkeys(shard.split for shard in parts):
            own = [shard for shard in parts if shard.split == split]
            with buckets.explained(self.folder):
                size = sum((self.data_path / shard.name).stat().length for shard in own)
            template = self._get_filename_template(split_name=split)
            splits.append(tfds.core.SplitInfo(split, [s.length for s in own], size, template))
        self.info.set_splits(tfds.core.SplitDict(splits))
        settings = self.folder.parent.parent / ".config"
        if isinstance(settings, Path):
            settings.mkdir(exist_ok=True)
        default = {"default_config_name": self.BUILDER_CONFIGS[0].name}
        atomic.write_bytes(settings / "metadata.json", json.dumps(default).encode())
        with tempfile.TemporaryDirectory() as scratch:
            self.info.write_to_directory(scratch)
            for file in sorted(Path(scratch).iterdir(), key=lambda x: x.name == prepared.INFO):
                atomic.write_bytes(self.folder / file.name, file.read_bytes())


def source_folder(source: str) -> Path:
    folder = paths.local(source)
    if not folder.is_dir():
        raise InputError(f"The source {source} is not a folder. Check the path.")
    return folder.resolve()


def require_source(path: str) -> None:
    """Of what was there when the work was planned."""
    if not Path(path).exists():
        raise remote.Unreachable(
            f"{path} is no longer there, or a worker cannot see it. Mount it at the same path on "
            "every machine, and run the same command again."
        )


def split_of(start: float, duration: float, is_test: bool) -> str:
    """A window's split. The end of each training recording serves for validation."""
    return "test" if is_test else "validation" if start >= 0.9 * duration else "train"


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
    notes = list(plan.notes)
    if held_out := [name for name, count in counts["train"].items() if not count]:
        notes.append(f"Held out, without a training window: {listing(held_out)}.")
    return {
        "identity": plan.identity,
        "layout": replace(plan.layout, participants=participants).to_json(),
        "counts": counts,
        "rejected": dict(rejected),
        "skipped": skipped,
        "notes": notes,
    }


def _with_scales(participant: Participant, reports: Sequence[Report]) -> Participant:
    total, count = np.sum([report.log_spreads for report in reports], axis=0)
    if not count.any():  # held out, and a scale of one would be a million times too large for EEG
        others = [report.held_out_log_spreads or report.log_spreads for report in reports]
        total, count = np.sum(others, axis=0)
    scales = or_median(np.exp(total / np.where(count > 0, count, np.nan)))
    return replace(participant, scales=tuple(scales.tolist()))
