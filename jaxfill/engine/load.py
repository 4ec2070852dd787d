"""`jaxfill.load`."""

import os
from functools import partial

import jax

from jaxfill.core import paths
from jaxfill.core.errors import InputError, listing, require_choice
from jaxfill.io import exported
from jaxfill.methods.base import Method
from jaxfill.methods.learned import Learned
from jaxfill.models.network import Network, Weights


def load(folder: str | os.PathLike[str], participant: str | None = None) -> Method:
    """Opens an exported model as a method of `jaxfill.repair`.

    Args:
        folder: What `jaxfill export` wrote.
        participant: Whose layers of an M-CNNAE to use. If None, each repair takes those that best
            predict the recording's good channels, and says which.

    Raises:
        InputError: If the folder is not a whole export.
    """
    network, weights = open_network(folder)
    if network.recipe.classifies:
        raise InputError(f"{folder} holds a classifier, which repairs nothing. Name another model.")
    if participant is not None:
        require_choice("participant", participant, network.layout.names)
    impute, recipe = partial(jax.jit(network.impute), weights), network.recipe
    files = exported.files(paths.local(folder))
    return Learned(
        network.name,
        impute,
        network.layout,
        recipe.serves,
        recipe.has_std,
        participant,
        files=files,
    )


def open_network(folder: str | os.PathLike[str]) -> tuple[Network, Weights]:
    export = exported.read(paths.local(folder))
    try:
        model = export.config["model"]
        # Each layer has weights, and to build an absurd number of them would never end.
        if sum([model.get("layers", 0), *model.get("stages", ())]) > len(export.weights):
            raise ValueError("more layers than weights")
        network = Network(model, export.layout)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"The config in {folder} describes no model that this jaxfill knows ({error}). Export "
            "the model again, or upgrade jaxfill."
        ) from error
    if wrong := [
        name
        for name, wanted in network.shapes.items()
        if name not in export.weights or export.weights[name].shape != wanted.shape
    ]:
        raise InputError(
            f"The weights in {folder} do not fit its config (at {listing(wrong, 3)}). Export the "
            "model again."
        )
    return network, jax.device_put(export.weights)
