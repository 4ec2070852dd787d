"""Where every array lives. No other module decides that."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfill.core.errors import InputError

Tree = TypeVar("Tree")

AXIS = "data"


class Placement:
    """Batches are split over all devices. The state is copied to each, or split as well."""

    def __init__(self, shard_parameters: bool, devices: Sequence[Any] | None = None) -> None:
        # In this order, each process's rows of a batch follow those of the one before.
        ordered = sorted(devices or jax.devices(), key=lambda d: (d.process_index, d.id))
        self.mesh = Mesh(np.array(ordered), (AXIS,))
        self._shard_parameters = shard_parameters
        self.rows = NamedSharding(self.mesh, PartitionSpec(AXIS))
        self.replicated = NamedSharding(self.mesh, PartitionSpec())

    def check_batch(self, batch_size: int, accumulate: int) -> None:
        unit = self.mesh.size * accumulate
        if batch_size % unit:
            parts = f" and {accumulate} parts (optimiser.accumulate)" if accumulate > 1 else ""
            raise InputError(
                f"A batch of {batch_size} does not divide over {self.mesh.size} devices{parts}. "
                f"Use a multiple of {unit}, as in "
                f"--config.batch_size={-(-batch_size // unit) * unit}, or give each device its "
                f"share with --config.per_device_batch_size={-(-batch_size // unit) * accumulate}."
            )

    def of_state(self, shapes: Tree) -> Tree:
        return jax.tree.map(lambda array: self._of_array(array.shape), shapes)

    def gathered(self, weights: Tree) -> Tree:
        """Left split, weights would make the compiler pass the batch round the devices instead."""
        if not self._shard_parameters:
            return weights
        whole: Tree = jax.lax.with_sharding_constraint(weights, self.replicated)
        return whole

    def by_rows(self, function: Callable[[Any, Any], Tree]) -> Callable[[Any, Any], Tree]:
        """Each device runs `function(weights, batch)` on its own rows of the batch."""
        whole, split = self.replicated.spec, self.rows.spec
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )

    def put_rows(self, local: Tree) -> Tree:
        """One batch over all devices, from this process's rows."""
        return jax.tree.map(lambda x: jax.make_array_from_process_local_data(self.rows, x), local)

    def put_on_each(self, whole: Tree) -> Tree:
        """A copy on every device, from the same arrays on every host."""
        put = partial(jax.make_array_from_process_local_data, self.replicated)
        return jax.tree.map(put, whole)

    def _of_array(self, shape: tuple[int, ...]) -> NamedSharding:
        axes = [axis for axis, size in enumerate(shape) if size % self.mesh.size == 0]
        if not self._shard_parameters or len(shape) < 2 or not axes:
            return self.replicated
        longest = max(axes, key=shape.__getitem__)
        return NamedSharding(self.mesh, PartitionSpec(*[None] * longest, AXIS))
