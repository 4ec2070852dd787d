"""A model as pure functions of a flat dictionary of weights."""

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array

from jaxfill.core import paths
from jaxfill.core.corpus import Layout
from jaxfill.core.errors import InputError, listing, require_choice
from jaxfill.io import exported
from jaxfill.models.batch import Batch
from jaxfill.models.multi_cnnae import OwnParam
from jaxfill.models.table import MODELS

# Checkpoints and exports store these names, so renaming a module's attribute needs a migration.
Weights = dict[str, Array]


class Network:
    """`model` is that part of a config: a name, and the network's options."""

    def __init__(
        self,
        model: Mapping[str, Any],
        layout: Layout,
        precision: str = "float32",
        remat: bool = False,
    ) -> None:
        self.name, self.config, self.layout = model["name"], dict(model), layout
        require_choice("model", self.name, MODELS)
        self.recipe = MODELS[self.name]
        self._options = {key: value for key, value in model.items() if key != "name"}
        self._options |= {"dtype": jnp.dtype(precision), "remat": remat}
        self._graph, state = nnx.split(nnx.eval_shape(lambda: self._build(jax.random.key(0))))
        self._structure = jax.tree.structure(state)
        self.shapes: dict[str, Any] = _flat(state)
        self.own_layers = frozenset(_flat(nnx.filter_state(state, OwnParam)))

    def init(self, key: Array) -> Weights:
        return _flat(nnx.state(self._build(key)))

    def bind(self, weights: Mapping[str, Any]) -> Any:
        leaves = [weights[name] for name in self.shapes]
        return nnx.merge(self._graph, jax.tree.unflatten(self._structure, leaves))

    def impute(self, weights: Weights, batch: Batch) -> dict[str, Array]:
        with self.stated_precision():
            return self.recipe.impute(self.bind(weights), batch)

    def stated_precision(self) -> AbstractContextManager[None]:
        """Left to itself, an accelerator would round float32 products to bfloat16 or TF32."""
        is_float32 = self._options["dtype"] == jnp.float32
        return jax.default_matmul_precision("highest" if is_float32 else "default")

    def _build(self, key: Array) -> nnx.Module:
        counts = self.layout.counts
        sizes: Any = {"positions": [], "each": [counts]}.get(self.recipe.serves, counts[:1])
        return self.recipe.network(*sizes, **self._options, rngs=nnx.Rngs(key))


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


def _flat(state: nnx.State) -> Weights:
    # The last part of each path is the variable's value.
    return {
        jax.tree_util.keystr(path[:-1], simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }
