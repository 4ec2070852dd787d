"""What makes a training step faster or smaller on a CPU. None of it changes the result."""

import functools

import jax
from ml_collections import ConfigDict

from jaxfill.models.network import Network

_LARGE_WINDOW = 1 << 17  # samples times features


def goes_window_by_window(config: ConfigDict, network: Network) -> bool:
    """One window of a large transformer fits the processor's cache, and a batch does not."""
    is_large = (
        network.recipe.attends and network.layout.window * config.model.width >= _LARGE_WINDOW
    )
    return is_large and jax.default_backend() == "cpu"


def compiler_options(config: ConfigDict, network: Network) -> dict[str, str]:
    options = {}
    if config.remat and jax.default_backend() == "cpu":
        # Otherwise the compiler does all recomputing early, which saves little.
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    if goes_window_by_window(config, network):
        # Its library is fast at matrix products, and slower than XLA's own loops at sums.
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    return {name: value for name, value in options.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: str) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(abs).lower(0.0).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
