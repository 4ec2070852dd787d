"""From a workdir's checkpoint to a folder that stands alone."""

import contextlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfill.core import paths
from jaxfill.core.corpus import Layout
from jaxfill.core.errors import InputError, require_choice
from jaxfill.io import exported
from jaxfill.models.batch import Batch
from jaxfill.models.network import Network
from jaxfill.training import workdir
from jaxfill.training.checkpoints import Checkpoints

PLATFORMS = ("cpu", "cuda", "tpu")


def export(folder: Path, out: Path, checkpoint: str = "best", overwrite: bool = False) -> int:
    """Returns the step that was exported. A run without validation has only its latest."""
    require_choice("checkpoint", checkpoint, ("best", "latest"))
    folder, out = paths.local(folder), paths.local(out)
    stored = workdir.experiment(folder)
    exported.check_target(out, overwrite)
    network = Network(stored["config"]["model"], Layout.from_json(stored["layout"]))
    nothing = InputError(f"{folder} has no checkpoint yet. Let the training run for longer.")
    if not (folder / workdir.CHECKPOINTS).is_dir():
        raise nothing
    with contextlib.closing(Checkpoints(folder, read_only=True)) as checkpoints:
        step = (checkpoint == "best" and checkpoints.best) or checkpoints.latest
        if not step:
            raise nothing
        weights, loss = checkpoints.weights(step, network.shapes)
    content = exported.Export(stored["config"], network.layout, step, loss, jax.device_get(weights))
    exported.write(out, content, _program(network), overwrite)
    return step


def _program(network: Network) -> bytes:
    """StableHLO for any number of windows. Plain arguments let it run without jaxfill."""
    layout = network.layout
    channels = "channel" if network.recipe.serves == "positions" else max(layout.counts)
    shape = jax.export.symbolic_shape(f"batch, {channels}, {layout.window}")

    def impute(weights: Any, *arrays: Any) -> Any:
        return network.impute(weights, Batch(*arrays))

    program = jax.export.export(jax.jit(impute), platforms=PLATFORMS)(
        {name: jax.ShapeDtypeStruct(x.shape, x.dtype) for name, x in network.shapes.items()},
        jax.ShapeDtypeStruct(shape, np.float32),
        jax.ShapeDtypeStruct(shape, np.bool_),
        jax.ShapeDtypeStruct(shape[:1], np.int32),
        jax.ShapeDtypeStruct((*shape[:2], 3), np.float32),
    )
    return bytes(program.serialize())
