"""Which kernels a network is traced with. No other module of a network asks for the hardware."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxfill.core.errors import require_choice

REHEARSE = "JAXFILL_REHEARSE"


@dataclass(frozen=True)
class Backend:
    """The default is stock JAX at full precision, which lowers for any platform."""

    platform: str = "any"  # or "cpu", "gpu" or "tpu"
    precision: str = "highest"  # of float32 products, as JAX names it
    widest_head: int = 0  # that the fused attention kernel takes; 0 leaves attention unfused
    mesh: Mesh | None = None  # over which the trainer has split the windows
    is_emulated: bool = False  # a CPU runs the platform's code, with a stand-in for its kernel

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"


_CURRENT: contextvars.ContextVar[Backend | None] = contextvars.ContextVar("backend", default=None)


def current() -> Backend:
    """Outside training, this machine's at full precision."""
    return _CURRENT.get() or Backend(jax.default_backend())


@contextlib.contextmanager
def using(backend: Backend) -> Iterator[None]:
    token = _CURRENT.set(backend)
    try:
        with jax.default_matmul_precision(backend.precision):
            yield
    finally:
        _CURRENT.reset(token)


def on_each_device(function: Callable[..., Array]) -> Callable[..., Array]:
    """For a kernel or a grouped convolution, which the compiler cannot split by windows.

    It would have every device gather and compute the whole batch. The trainer's `vmap` adds the
    axis that is split.
    """
    mesh, whole = current().mesh, PartitionSpec()
    if mesh is None or mesh.size == 1:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)


def convolve(features: Array, kernel: Array, *arguments: Any, **options: Any) -> Array:
    """`jax.lax.conv_general_dilated`, for groups too."""

    def plain(features: Array, kernel: Array) -> Array:
        return jax.lax.conv_general_dilated(features, kernel, *arguments, **options)

    function = on_each_device(plain) if options["feature_group_count"] > 1 else plain
    return function(features, kernel)


def for_training(mesh: Mesh, precision: str, fuses: bool) -> Backend:
    device = mesh.devices.flat[0]
    rehearsed = os.environ.get(REHEARSE, "") if device.platform == "cpu" else ""
    if rehearsed:
        require_choice(REHEARSE, rehearsed, ("gpu", "tpu"))
    platform = rehearsed or device.platform
    # cuDNN's kernel needs Ampere, and has a backward pass for heads over 128 on Hopper alone.
    generation = str(getattr(device, "compute_capability", "9" if rehearsed else "")).split(".")[0]
    on_gpu = {"8": 128, "9": 256, "10": 128, "11": 128, "12": 128}.get(generation, 0)
    widest = {"gpu": on_gpu, "tpu": 256}.get(platform, 0) if fuses else 0
    return Backend(platform, precision, widest, mesh, bool(rehearsed))
