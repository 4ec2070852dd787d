"""Checkpoints through Orbax's `CheckpointManager`. Each process writes and reads its own shards.

Orbax writes to no S3, and to Google's buckets with a client of its own. So for a bucket, it writes
to a local folder in each process, and `uploads.py` joins those.
"""

import contextlib
import json
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from jaxfill.core.errors import InputError
from jaxfill.io import buckets, versioned
from jaxfill.io.buckets import Place
from jaxfill.models.network import Weights
from jaxfill.training import cluster, uploads
from jaxfill.training.step import State
from jaxfill.training.workdir import CHECKPOINTS

_PROGRESS = "progress/metadata"
_DISCARDED = "discarded"  # Orbax moves old checkpoints here, so that none is left half deleted


class Checkpoints:
    """The whole checkpoints of a workdir. It only reads, so a run may be writing there."""

    def __init__(self, workdir: Place) -> None:
        self.folder = workdir / CHECKPOINTS
        self.losses: dict[int, float | None] = {
            int(name): self.progress(int(name))["validation_loss"]
            for name in buckets.names_in(self.folder)
            if name.isdigit() and uploads.MARK in buckets.names_in(self.folder / name)
        }

    @property
    def latest(self) -> int | None:
        return max(self.losses, default=None)

    @property
    def best(self) -> int | None:
        """The step with the least validation loss, if any was validated."""
        return _best(self.losses)

    def progress(self, step: int) -> dict[str, Any]:
        path = self.folder / str(step) / _PROGRESS
        try:
            with buckets.explained(path):
                text = path.read_bytes()
            return dict(versioned.parsed(text))
        except (OSError, json.JSONDecodeError) as error:
            raise InputError(
                f"The checkpoint {self.folder / str(step)} is damaged ({error}). Delete that "
                "folder to go on from the one before."
            ) from error

    def restore(self, step: int, abstract: State) -> State:
        """On the devices that `abstract` names, whatever wrote it. Every process must call this."""
        stored = self._read(step, _items(abstract))
        return State(stored["optimiser"]["step"], stored["weights"], stored["optimiser"]["state"])

    def weights(self, step: int, shapes: Mapping[str, Any] | None) -> Weights:
        """On the host. Without `shapes`, all that are stored."""
        weights: Weights = self._read(step, {"weights": shapes})["weights"]
        return weights

    def _read(self, step: int, targets: dict[str, Any]) -> Any:
        folder = self.folder / str(step)
        with contextlib.ExitStack() as stack:
            with cluster.together():
                names = [n for n in buckets.files_in(folder) if n.split("/")[0] in targets]
                copy = stack.enter_context(buckets.local_copy(folder, names)).resolve()
            try:
                return {name: _restored(copy / name, target) for name, target in targets.items()}
            except Exception as error:  # Orbax and TensorStore have errors of many kinds
                raise InputError(
                    f"The checkpoint {folder} is damaged, or the model's code has changed since "
                    f"({str(error)[:300]}). Restore the one or the other, or choose a new workdir."
                ) from error


class Saver:
    """Adds checkpoints in the background, and keeps the last `keep` and the best.

    Every process must call its methods. `before_upload` may refuse a save to a bucket.
    """

    def __init__(
        self, stored: Checkpoints, keep: int, before_upload: Callable[[], None] = lambda: None
    ) -> None:
        self._stored, self._keep, self._before_upload = stored, keep, before_upload
        self._kept, self._stack = dict(stored.losses), contextlib.ExitStack()
        with cluster.together():
            self._delete_all_but_the_kept()
            if isinstance(stored.folder, Path):
                self._local = stored.folder.resolve()
                self._local.mkdir(exist_ok=True)
            else:
                scratch = tempfile.TemporaryDirectory(prefix="jaxfill-")
                self._local = Path(self._stack.enter_context(scratch))
        is_apart = jax.process_count() > 1 and not isinstance(stored.folder, Path)
        self._manager = _manager(self._local, self, is_apart)
        self._stack.callback(self._manager.close)
        self._thread = self._stack.enter_context(ThreadPoolExecutor(1))
        self._saving: Future[None] = self._thread.submit(lambda: None)

    @property
    def has_failed(self) -> bool:
        return self._saving.done() and self._saving.exception() is not None

    def save(self, step: int, state: State, position: int, validation_loss: float | None) -> None:
        """Returns once the state is copied from the devices. Raises the error of the last save."""
        self.wait()
        losses = self._kept | {step: validation_loss}
        steps = {*sorted(losses)[-self._keep :], _best(losses)}
        self._kept = {each: loss for each, loss in losses.items() if each in steps}
        arrays = {name: ocp.args.PyTreeSave(tree) for name, tree in _items(state).items()}
        progress = ocp.args.JsonSave({"position": position, "validation_loss": validation_loss})
        self._manager.save(step, args=ocp.args.Composite(**arrays, progress=progress), force=True)
        self._saving = self._thread.submit(self._finish, step)

    def wait(self) -> None:
        with cluster.together():
            self._saving.result()

    def close(self) -> None:
        self._stack.close()

    def should_preserve(self, checkpoints: Sequence[Any], *, context: Any) -> list[bool]:
        """Orbax's own policies read a file of metrics, which older checkpoints lack."""
        return [checkpoint.step in self._kept for checkpoint in checkpoints]

    def _finish(self, step: int) -> None:
        self._manager.wait_until_finished()
        if not isinstance(self._stored.folder, Path):
            self._before_upload()
            uploads.upload(self._local / str(step), self._stored.folder / str(step))
            shutil.rmtree(self._local / _DISCARDED, ignore_errors=True)
        self._stored.losses = self._kept
        self._delete_all_but_the_kept()

    def _delete_all_but_the_kept(self) -> None:
        """What a killed run left half written goes too."""
        folder = self._stored.folder
        for name in buckets.names_in(folder) if jax.process_index() == 0 else ():
            is_ours = name == _DISCARDED or name.split(".")[0].isdigit()
            if is_ours and name not in map(str, self._kept):
                uploads.delete(folder / name)


@contextlib.contextmanager
def saving(stored: Checkpoints, keep: int, before_upload: Callable[[], None]) -> Iterator[Saver]:
    with contextlib.closing(Saver(stored, keep, before_upload)) as saver:
        yield saver
        saver.wait()


def _best(losses: Mapping[int, float | None]) -> int | None:
    validated = [(loss, step) for step, loss in losses.items() if loss is not None]
    return min(validated)[1] if validated else None


def _items(state: State) -> dict[str, Any]:
    return {"weights": state.weights, "optimiser": {"step": state.step, "state": state.optimiser}}


def _manager(folder: Path, policy: Any, is_apart: bool) -> ocp.CheckpointManager:
    """Processes that are apart share no folder. They write a plain file for each shard."""
    primary = None if is_apart else 0
    hosts = ocp.options.MultiprocessingOptions(primary_host=primary)
    arrays = ocp.type_handlers.ArrayHandler(primary_host=primary, use_replica_parallel=False)
    trees = ocp.PyTreeCheckpointHandler(
        use_ocdbt=not is_apart,
        multiprocessing_options=hosts,
        type_handler_registry=ocp.type_handlers.create_type_handler_registry((jax.Array, arrays)),
    )
    text = ocp.JsonCheckpointHandler(multiprocessing_options=hosts)
    options = ocp.CheckpointManagerOptions(
        create=False,
        preservation_policy=policy,
        todelete_subdir=_DISCARDED,
        multiprocessing_options=hosts,
        save_root_metadata=False,
        # Otherwise a process would take another's signal that the folders exist for its own.
        async_options=ocp.AsyncOptions(create_directories_asynchronously=not is_apart),
    )
    handlers = {"weights": trees, "optimiser": trees, "progress": text}
    return ocp.CheckpointManager(folder, item_handlers=handlers, options=options)


def _restored(folder: Path, target: Any) -> Any:
    """Arrays without a sharding stay on the host."""
    checkpointer = ocp.PyTreeCheckpointer()
    if target is None:
        stored = checkpointer.metadata(folder).item_metadata.tree
        target = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), stored)

    def how(array: jax.ShapeDtypeStruct) -> Any:
        if array.sharding is None:
            return ocp.RestoreArgs(restore_type=np.ndarray)
        return ocp.ArrayRestoreArgs(sharding=array.sharding)

    tree = checkpointer.restore(folder, ocp.args.PyTreeRestore(target, jax.tree.map(how, target)))
    jax.tree.map_with_path(_require_shape, target, tree)
    return tree


def _require_shape(path: Any, wanted: jax.ShapeDtypeStruct, found: Any) -> None:
    if wanted.shape != np.shape(found):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        raise ValueError(f"{name} has the shape {np.shape(found)}, not {wanted.shape}")
