"""Which of the models in a benchmark's folder is that of a config. None is ever deleted.

A model lies in `models/NAME`, and its run in `runs/NAME`. A name ends in a digest of the config,
which only keeps models apart, and one of what the user gave besides. A model is found by that
second digest and by its stored config, since another release may add keys to the same config.
"""

import contextlib
import hashlib
import json
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxfill.core.errors import InputError
from jaxfill.io import exported, versioned
from jaxfill.training import workdir
from jaxfill.training.config import flatten

MODELS, RUNS = "models", "runs"

# These do not say what is learned. The trainer fills in the classes.
_IDLE_KEYS = (
    "log_every checkpoint_every checkpoint_minutes keep_checkpoints stall_minutes shard_parameters "
    "remat fused_attention data.path data.threads data.workers model.classes"
)
_SECOND_DIGEST = re.compile(r"_[0-9a-f]{8}-([0-9a-f]{8})$")


@dataclass(frozen=True)
class Wanted:
    config: Mapping[str, Any]  # as JSON can hold it
    chosen: Collection[str]  # the keys that the user set, and that a stored config may not lack
    files: Sequence[Path]  # hers, which the training reads
    digest: str  # of those files
    data: str  # the data set's identity
    # If so, she did not prepare it. The protocol did, and its identity may change with a release.
    is_protocol_s_data: bool

    @property
    def given(self) -> str:
        return _short(self.digest + ("" if self.is_protocol_s_data else self.data))


def name_of(out: Path, label: str, wanted: Wanted) -> str:
    """That of a finished model, or else of a run to resume, or else a new one."""
    for folder in (MODELS, RUNS):
        for path, stored in _described(out, folder):
            can_go_on = folder == MODELS or stored.get("data") == wanted.data
            if can_go_on and _has_config(stored, wanted) and _has_inputs(path, stored, wanted):
                return path.parent.name
    return f"{label}_{_short(repr(wanted.config) + wanted.data)}-{wanted.given}"


def _described(out: Path, folder: str) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Only a run knows its data set, so an export's own description is the second choice."""
    for place in sorted((out / folder).glob("[!.]*")):
        run, model = out / RUNS / place.name / workdir.EXPERIMENT, place / exported.DESCRIPTION
        with contextlib.suppress(InputError):
            if run.exists():
                yield run, workdir.experiment(run.parent)
            else:
                yield model, versioned.read(model, exported.FORMAT_VERSION)


def _has_config(stored: Mapping[str, Any], wanted: Wanted) -> bool:
    old, new = flatten(stored.get("config", {})), flatten(json.loads(json.dumps(wanted.config)))
    idle = {*_IDLE_KEYS.split(), *["batch_size"] * bool(new["per_device_batch_size"])}
    # A key that the stored config lacks was added by a later release.
    compared = {"model.name", *wanted.chosen, *(new.keys() & old.keys())} - idle
    is_same_kind = ("model.recipe.serves" in old) == ("model.recipe.serves" in new)
    return is_same_kind and all(old.get(key) == new[key] for key in compared)


def _has_inputs(description: Path, stored: Mapping[str, Any], wanted: Wanted) -> bool:
    if found := _SECOND_DIGEST.search(description.parent.name):
        return found[1] == wanted.given
    # The first names had no such digest. There, her files must be older than the run.
    changes = (max(file.stat().st_mtime, file.stat().st_ctime) for file in wanted.files)
    is_same_data = wanted.is_protocol_s_data or stored.get("data") == wanted.data
    return is_same_data and all(time <= description.stat().st_mtime for time in changes)


def _short(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]
