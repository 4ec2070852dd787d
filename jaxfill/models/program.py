"""A network as a serialised StableHLO program, which runs without its Python."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfill.core.corpus import Layout
from jaxfill.core.errors import InputError
from jaxfill.models import backend
from jaxfill.models.batch import Batch
from jaxfill.models.network import Network, Weights
from jaxfill.models.table import traits_of

PLATFORMS = ("cpu", "cuda", "tpu")

_FRAMES = "jax_traceback_in_locations_limit"
_WAY_OUT = (
    "Give the model's recipe: `--recipe` with its config file, or `jaxfill.load(folder, recipe=)`."
)


def serialise(network: Network) -> bytes:
    """For any number of windows. Plain arguments let it run without jaxfill."""
    layout = network.layout
    channels = "channel" if network.traits.serves == "positions" else max(layout.counts)
    shape = jax.export.symbolic_shape(f"batch, {channels}, {layout.window}")
    arguments = (
        {name: jax.ShapeDtypeStruct(x.shape, x.dtype) for name, x in network.shapes.items()},
        jax.ShapeDtypeStruct(shape, np.float32),
        jax.ShapeDtypeStruct(shape, np.bool_),
        jax.ShapeDtypeStruct(shape[:1], np.int32),
        jax.ShapeDtypeStruct((*shape[:2], 3), np.float32),
    )

    def impute(weights: Any, *arrays: Any) -> Any:
        return network.impute(weights, Batch(*arrays))

    def in_turn(weights: Any, *arrays: Any) -> Any:
        each = jax.lax.map(lambda one: impute(weights, *(x[None] for x in one)), arrays)
        return {name: values[:, 0] for name, values in each.items()}

    def written(function: Any) -> bytes:
        with _without_file_names(), backend.using(backend.Backend()):
            program = jax.export.export(jax.jit(function), platforms=PLATFORMS)(*arguments)
        return bytes(program.serialize())

    # A user's code may need the number of windows as an integer, and can fail in any way without.
    with contextlib.suppress(Exception):
        return written(impute)
    return written(in_turn)


@contextlib.contextmanager
def _without_file_names() -> Iterator[None]:
    """An export is handed on, and should not tell of its maker's folders."""
    before = jax.config.values[_FRAMES]
    jax.config.update(_FRAMES, 0)
    try:
        yield
    finally:
        jax.config.update(_FRAMES, before)


class Program:
    """Stands for the `Network` of a user's own model."""

    def __init__(self, model: Mapping[str, Any], layout: Layout, serialised: bytes) -> None:
        self.name, self.config, self.layout = model["name"], dict(model), layout
        self.traits = traits_of(model)
        if not serialised:
            raise InputError(f"{self.name} was exported without a program. {_WAY_OUT}")
        try:
            self._program = jax.export.deserialize(bytearray(serialised))
            (self.shapes, *arrays), _ = jax.tree.unflatten(
                self._program.in_tree, self._program.in_avals
            )
            # The StableHLO itself is not parsed before it is lowered.
            sizes = 1, max(layout.counts), layout.window
            shapes = sizes, sizes, sizes[:1], (*sizes[:2], 3)
            batch: Any = map(jax.ShapeDtypeStruct, shapes, (x.dtype for x in arrays))
            jax.jit(self.impute).lower(self.shapes, Batch(*batch))
        except Exception as error:  # a damaged program can fail in any way
            raise InputError(
                f"The program of {self.name} is damaged, or too old or too new for this JAX "
                f"({error}). {_WAY_OUT}"
            ) from error

    def impute(self, weights: Weights, batch: Batch) -> dict[str, Array]:
        dtypes = (x.dtype for x in self._program.in_avals[-4:])
        outputs: dict[str, Array] = self._program.call(
            dict(weights), *map(jnp.asarray, batch[:4], dtypes)
        )
        return outputs
