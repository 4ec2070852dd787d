"""Which kernels a network is traced with. No other module of a network asks for the hardware."""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from dataclasses import dataclass

import jax
from jax.sharding import Mesh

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
