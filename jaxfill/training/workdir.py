"""A workdir belongs to one experiment, and to one run at a time."""

import contextlib
import json
import uuid
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import filelock
from ml_collections import ConfigDict

from jaxfill.core.errors import InputError, listing
from jaxfill.io import atomic, buckets, versioned
from jaxfill.io.buckets import Place
from jaxfill.training.config import flatten, plain
from jaxfill.training.selection import Selection

FORMAT_VERSION = 1  # of the workdir as a whole, checkpoints included
EXPERIMENT = "experiment.json"
CHECKPOINTS, TENSORBOARD = "checkpoints", "tensorboard"
METRICS, STARTS = "metrics.jsonl", "starts.jsonl"
_LOCK = ".lock"
# These say how long and where a run goes and how often it logs, and may change when it resumes.
_FREE_KEYS = (
    "steps epochs log_every validate_every checkpoint_every checkpoint_minutes keep_checkpoints "
    "shard_parameters remat optimiser.accumulate adversarial.steps data.path data.threads "
    "data.workers per_device_batch_size matmul_precision fused_attention stall_minutes"
)


def experiment(workdir: Place) -> dict[str, Any]:
    if EXPERIMENT not in buckets.names_in(workdir):
        raise InputError(f"{workdir} is not a workdir: it has no {EXPERIMENT}. Check the path.")
    return versioned.read(workdir / EXPERIMENT, FORMAT_VERSION)


@contextlib.contextmanager
def claimed(
    workdir: Place, config: ConfigDict, selection: Selection
) -> Iterator[Callable[[], None]]:
    """Refuses another experiment's workdir, and locks and describes this one's.

    Yields a function that raises an error once the workdir is another run's.
    """
    description = {
        "config": plain(config),
        "layout": selection.layout.to_json(),
        "data": selection.corpus.identity,
    }
    names = buckets.names_in(workdir)
    if EXPERIMENT in names:
        _require_same(workdir, experiment(workdir), json.loads(json.dumps(description)))
    elif CHECKPOINTS in names or METRICS in names:
        raise InputError(f"{workdir} holds the results of something else. Choose another workdir.")
    with contextlib.ExitStack() as stack:
        if isinstance(workdir, Path):
            try:
                workdir.mkdir(parents=True, exist_ok=True)
                _lock(workdir, stack)
            except OSError as error:
                raise InputError(f"Cannot write to {workdir}: {error.strerror}.") from error
        confirm = (lambda: None) if isinstance(workdir, Path) else _take_over(workdir)
        versioned.write(workdir / EXPERIMENT, FORMAT_VERSION, description)
        yield confirm


def joined(workdir: Place) -> Callable[[], None]:
    """For the other processes of a run whose leader has claimed the workdir: the same function."""
    if EXPERIMENT not in buckets.names_in(workdir):
        raise InputError(f"This host does not see {workdir}. Choose a shared folder or a bucket.")
    if isinstance(workdir, Path):
        return lambda: None
    with buckets.explained(workdir):
        return partial(_require_lock, workdir, (workdir / _LOCK).read_bytes())


def _take_over(workdir: Place) -> Callable[[], None]:
    """A bucket cannot tell a live run from a killed one. So the later run gets the workdir."""
    own = uuid.uuid4().hex.encode()
    atomic.write_bytes(workdir / _LOCK, own)
    return partial(_require_lock, workdir, own)


def _require_lock(workdir: Place, own: bytes) -> None:
    with buckets.explained(workdir):
        if (workdir / _LOCK).read_bytes() != own:
            raise InputError(
                f"Another run has since started in {workdir}, so this one has stopped writing."
            )


def _lock(workdir: Path, stack: contextlib.ExitStack) -> None:
    try:
        stack.enter_context(filelock.FileLock(workdir / _LOCK, timeout=0, fallback_to_soft=False))
    except filelock.Timeout:
        raise InputError(f"Another run is using {workdir}. Stop it, or choose another.") from None
    except PermissionError:
        raise
    except OSError:
        pass  # some cluster file systems have no locks, and a lease would refuse a requeued job


def _require_same(workdir: Place, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    old, new = flatten(stored["config"]), flatten(wanted["config"])
    # A key that the stored config lacks was added by a later release.
    changes = [
        f"{key} was {old[key]!r}, not {new[key]!r}"
        for key in new
        if key in old and old[key] != new[key] and key not in _FREE_KEYS.split()
    ]
    if ("model.recipe.serves" in old) != ("model.recipe.serves" in new):
        changes.append("the model was another")
    if stored["data"] != wanted["data"]:
        changes.append("the data set was another")
    elif not changes and stored["layout"] != wanted["layout"]:
        changes.append("the participants were others")
    if changes:
        raise InputError(
            f"{workdir} belongs to another experiment: {listing(changes, 5)}. Choose another "
            "workdir, or resume with the same config."
        )
