"""From a workdir's checkpoint to a folder that stands alone."""

import os

from jaxfill.core.corpus import Layout
from jaxfill.core.errors import InputError, require_choice
from jaxfill.io import atomic, buckets, exported
from jaxfill.io.buckets import Place
from jaxfill.models import opening, program
from jaxfill.models.network import Network
from jaxfill.models.recipe import Recipe
from jaxfill.training import workdir
from jaxfill.training.checkpoints import Checkpoints
from jaxfill.training.experiment import Experiment


def export(
    name: str | os.PathLike[str],
    out: str | os.PathLike[str],
    checkpoint: str = "best",
    overwrite: bool = False,
    recipe: Recipe | None = None,
) -> int:
    """Returns the step that was exported. A run without validation has only its latest.

    A user's own model takes the program that its run has kept, unless she gives its `recipe`.
    """
    require_choice("checkpoint", checkpoint, ("best", "latest"))
    folder, target = buckets.locate(name), buckets.locate(out)
    stored = workdir.experiment(folder)
    exported.check_target(target, overwrite)
    model, layout = stored["config"]["model"], Layout.from_json(stored["layout"])
    network = None
    if recipe or "recipe" not in model:
        network = opening.rebuilt(model, layout, b"", recipe)
    checkpoints = Checkpoints(folder)
    step = (checkpoint == "best" and checkpoints.best) or checkpoints.latest
    if not step:
        raise InputError(f"{folder} has no checkpoint yet. Let the training run for longer.")
    weights = checkpoints.weights(step, network.shapes if network else None)
    content = exported.Export(stored["config"], layout, step, checkpoints.losses[step], weights)
    written = _serialised(network)[0] if isinstance(network, Network) else _kept_program(folder)
    exported.write(target, content, written, overwrite)
    return step


def keep_program(experiment: Experiment, folder: Place) -> str:
    """Lets a user's own model be exported without its Python. Returns a warning, or nothing."""
    model = experiment.network.config
    if "recipe" not in model:
        return ""
    written, warning = _serialised(Network(model, experiment.network.layout))
    atomic.write_bytes(folder / exported.PROGRAM, written)
    return warning


def _kept_program(folder: Place) -> bytes:
    with buckets.explained(folder):
        is_there = exported.PROGRAM in buckets.names_in(folder)
        return (folder / exported.PROGRAM).read_bytes() if is_there else b""


def _serialised(network: Network) -> tuple[bytes, str]:
    try:
        return program.serialise(network), ""
    except Exception as error:  # a user's code can fail in any way
        if "recipe" not in network.config:
            raise
        cause = str(error).strip().splitlines() or [type(error).__name__]
        return b"", (
            f"WARNING: {network.name} cannot be written as a StableHLO program ({cause[0]}). Its "
            "export will run only with its recipe: `--recipe`, or `jaxfill.load(folder, recipe=)`."
        )
