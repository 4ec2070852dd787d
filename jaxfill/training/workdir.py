"""A workdir belongs to one experiment, and to one run at a time."""

import contextlib
import fcntl
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jaxfill.core.errors import InputError, listing
from jaxfill.io import versioned
from jaxfill.training.config import flatten
from jaxfill.training.selection import Selection

FORMAT_VERSION = 1  # of the workdir as a whole, checkpoints included
EXPERIMENT = "experiment.json"
CHECKPOINTS = "checkpoints"
METRICS = "metrics.jsonl"
# These say how long, where and how loudly a run goes, and may change when it resumes.
_FREE_KEYS = (
    "steps epochs log_every validate_every checkpoint_every shard_parameters remat "
    "optimiser.accumulate adversarial.steps data.path data.threads"
)


def experiment(workdir: Path) -> dict[str, Any]:
    if not (workdir / EXPERIMENT).is_file():
        raise InputError(f"{workdir} is not a workdir: it has no {EXPERIMENT}. Check the path.")
    return versioned.read(workdir / EXPERIMENT, FORMAT_VERSION)


@contextlib.contextmanager
def claimed(workdir: Path, config: ConfigDict, selection: Selection, leads: bool) -> Iterator[None]:
    """Refuses another experiment's workdir. The leading process locks it and describes it."""
    description = {
        "config": config.to_dict(),
        "layout": selection.layout.to_json(),
        "data": selection.corpus.identity,
    }
    has_results = any((workdir / name).exists() for name in (CHECKPOINTS, METRICS))
    if (workdir / EXPERIMENT).exists():
        _require_same(workdir, experiment(workdir), json.loads(json.dumps(description)))
    elif has_results:
        raise InputError(f"{workdir} holds the results of something else. Choose another workdir.")
    with contextlib.ExitStack() as stack:
        if leads:
            try:
                workdir.mkdir(parents=True, exist_ok=True)
                _lock(stack.enter_context((workdir / ".lock").open("w")), workdir)
            except OSError as error:
                raise InputError(f"Cannot write to {workdir}: {error.strerror}.") from error
            versioned.write(workdir / EXPERIMENT, FORMAT_VERSION, description)
        yield


def _lock(file: Any, workdir: Path) -> None:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"Another run is using {workdir}. Stop it, or choose another.") from None
    except OSError:
        pass  # some cluster file systems have no locks


def _require_same(workdir: Path, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    old, new = flatten(stored["config"]), flatten(wanted["config"])
    # A key that the stored config lacks was added by a later release.
    changes = [
        f"{key} was {old[key]!r}, not {new[key]!r}"
        for key in new
        if key in old and old[key] != new[key] and key not in _FREE_KEYS.split()
    ]
    if stored["data"] != wanted["data"]:
        changes.append("the data set was another")
    elif not changes and stored["layout"] != wanted["layout"]:
        changes.append("the participants were others")
    if changes:
        raise InputError(
            f"{workdir} belongs to another experiment: {listing(changes, 5)}. Choose another "
            "workdir, or resume with the same config."
        )
