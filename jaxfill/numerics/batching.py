"""Many small problems of one shape, solved in the way that suits the device."""

from collections.abc import Callable
from typing import Any

from jaxfill.core.late import jax


def on_accelerator() -> bool:
    """Whether new arrays go to a GPU or a TPU. Compiled code keeps the answer of its tracing."""
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return getattr(device, "platform", device) != "cpu"


def batched(function: Callable[..., Any], vectorize: bool | None = None) -> Callable[..., Any]:
    """Maps `function` over the leading axis of each of its positional arguments.

    An accelerator gets `vmap`. A CPU gets the loop `lax.map`, in which a problem stays in the
    cache, an iteration stops as soon as it can, and no LAPACK call is batched (see `core.threads`).
    `vectorize` overrules that choice.
    """

    def mapped(*arguments: Any) -> Any:
        if on_accelerator() if vectorize is None else vectorize:
            return jax.vmap(function)(*arguments)
        return jax.lax.map(lambda one: function(*one), arguments)

    return mapped


def batch_size(values_each: int, values_on_cpu: int) -> int:
    """How many problems to run in one call. An accelerator needs more, to hide the transfer."""
    scale = 32 if on_accelerator() else 1
    return min(max(scale * values_on_cpu // values_each, 1), 16 * scale)
