"""A model as pure functions of a flat dictionary of weights."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.lax import conv_general_dilated

from jaxfill.core.corpus import Layout
from jaxfill.core.errors import InputError
from jaxfill.models import backend
from jaxfill.models.batch import Batch
from jaxfill.models.multi_cnnae import OwnParam
from jaxfill.models.table import recipe_of

# Checkpoints and exports store these names, so renaming a module's attribute needs a migration.
Weights = dict[str, Array]

BATCH_AXIS = "batch"  # training maps over the windows of a batch under this name


class Network:
    """`model` is that part of a config: a name or a recipe, and the network's options.

    The weights are all that the module holds but its random streams, and floats are float32.
    Only `parameters` are trained. The others are state, such as BatchNorm's statistics.
    """

    def __init__(
        self,
        model: Mapping[str, Any],
        layout: Layout,
        precision: str = "float32",
        remat: bool = False,
    ) -> None:
        self.name, self.config, self.layout = model["name"], dict(model), layout
        self.recipe = recipe_of(model)
        self.traits, self.dtype = self.recipe.traits, jnp.dtype(precision)
        self._options = {k: _tuples(x) for k, x in model.items() if k not in ("name", "recipe")}
        supplied = {"dtype": self.dtype, "remat": remat}
        self._options |= {name: x for name, x in supplied.items() if self.recipe.takes(name)}
        if remat and "remat" not in self._options:
            raise InputError(f"{self.name} takes no `remat`, so the config's remat is idle.")
        abstract = nnx.eval_shape(lambda: self._build(jax.random.key(0)))
        parts: Any = nnx.split(abstract, nnx.RngState, ...)
        self._graph, self._streams, state = parts
        self._structure, self._held = jax.tree.structure(state), _flat(state)
        self.shapes: dict[str, Any] = {
            name: jax.ShapeDtypeStruct(x.shape, _stored_type(x)) for name, x in self._held.items()
        }
        self.parameters = frozenset(_flat(nnx.filter_state(state, nnx.Param)))
        self.own_layers = frozenset(_flat(nnx.filter_state(state, OwnParam)))

    def init(self, key: Array) -> Weights:
        return self.weights_of(self._build(key))

    def weights_of(self, model: nnx.Module) -> Weights:
        held = _flat(nnx.state(model))
        return {name: jnp.asarray(held[name], x.dtype) for name, x in self.shapes.items()}

    def bind(self, weights: Mapping[str, Any], key: Array | None = None) -> Any:
        """The module. With a key it is in training mode, and its random streams start from that."""
        leaves = [
            weights[name] if x.dtype == self.shapes[name].dtype else weights[name].astype(x.dtype)
            for name, x in self._held.items()
        ]
        state = jax.tree.unflatten(self._structure, leaves)
        model = nnx.merge(self._graph, _seeded(self._streams, key), state)
        (model.eval if key is None else model.train)()
        for _, layer in nnx.iter_graph(model):
            # A module is called on one window, and would take that window's statistics.
            if isinstance(layer, nnx.BatchNorm) and key is not None:
                layer.axis_name = BATCH_AXIS
            if isinstance(layer, nnx.Conv) and layer.conv_general_dilated is conv_general_dilated:
                layer.conv_general_dilated = backend.convolve
        return model

    def impute(self, weights: Weights, batch: Batch) -> dict[str, Array]:
        # Left to itself, an accelerator would round float32 products to bfloat16 or TF32.
        with backend.using(backend.current()):
            return self.recipe.impute(self.bind(weights), batch.without(batch.missing))

    def _build(self, key: Array) -> nnx.Module:
        counts = self.layout.counts
        sizes: Any = {"positions": [], "each": [counts]}.get(self.recipe.serves, counts[:1])
        model: nnx.Module = self.recipe.network(*sizes, **self._options, rngs=nnx.Rngs(key))
        for _, layer in nnx.iter_graph(model):
            # Flax takes a bare array for data, but not while it is traced.
            for name, value in list(vars(layer).items()) if isinstance(layer, nnx.Module) else ():
                if isinstance(value, jax.core.Tracer):
                    setattr(layer, name, nnx.data(value))
        if self.dtype != jnp.float32 and "dtype" not in self._options:
            self._set_dtype_of_layers(model)
        return model

    def _set_dtype_of_layers(self, model: nnx.Module) -> None:
        """Flax's layers compute in their `dtype`, and without one in that of their weights."""
        modules = (layer for _, layer in nnx.iter_graph(model) if isinstance(layer, nnx.Module))
        layers: list[Any] = [each for each in modules if getattr(each, "dtype", "") is None]
        if not layers:
            raise InputError(
                f"{self.name} takes no `dtype` and has no layer of Flax's, so the config's "
                "precision is idle."
            )
        for layer in layers:
            layer.dtype = self.dtype


def _flat(state: nnx.State) -> Weights:
    # A variable's path ends in its attribute `value`, and a bare array's does not.
    return {
        jax.tree_util.keystr(
            path[:-1] if isinstance(path[-1], jax.tree_util.GetAttrKey) else path,
            simple=True,
            separator=".",
        ): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def _stored_type(array: Any) -> Any:
    return jnp.float32 if jnp.issubdtype(array.dtype, jnp.floating) else array.dtype


def _seeded(streams: nnx.State, key: Array | None) -> nnx.State:
    """Each stream with a key of its own, and a count of zero."""
    leaves, structure = jax.tree.flatten(streams)
    for place, leaf in enumerate(leaves):
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            own = jax.random.fold_in(jax.random.key(0) if key is None else key, place)
            leaves[place] = jax.random.split(own, leaf.shape)
        else:
            leaves[place] = jnp.zeros(leaf.shape, leaf.dtype)
    return jax.tree.unflatten(structure, leaves)


def _tuples(value: Any) -> Any:
    """JSON has made lists of them."""
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
