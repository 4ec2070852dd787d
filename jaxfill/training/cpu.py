"""What makes a training step faster or smaller on a CPU, and is never used elsewhere.

None of it changes the result.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jaxtyping import Float
from ml_collections import ConfigDict

from jaxfill.models import cnnae_loss
from jaxfill.models.network import Network

_LARGE_WINDOW = 1 << 17  # samples times features
_LARGE_PART = 3 << 18  # the same, over the windows of an autoencoder


def goes_window_by_window(config: ConfigDict, network: Network) -> bool:
    """One window of a large transformer fits the processor's cache, and a batch does not."""
    is_large = _size_of_window(config, network) >= _LARGE_WINDOW
    return network.recipe.attends and is_large and _may_be_cut(network)


def windows_at_once(config: ConfigDict, network: Network, count: int) -> int:
    """Of the `count` windows that a device has, as many as fit the cache and divide that count."""
    if goes_window_by_window(config, network):
        return 1
    if network.recipe.loss is not cnnae_loss.masked_loss or not _may_be_cut(network):
        return count
    most = max(_LARGE_PART // max(_size_of_window(config, network), 1), 1)
    return max(size for size in range(1, min(most, count) + 1) if count % size == 0)


def _size_of_window(config: ConfigDict, network: Network) -> int:
    return int(network.layout.window * config.model.get("width", 0))


def _may_be_cut(network: Network) -> bool:
    # Statistics of a batch, if the network holds any, need its windows together.
    return network.parameters == set(network.shapes)


def convolve_by_products(model: nnx.Module) -> None:
    """For use inside a loop, where XLA takes thirty times as long over a convolution's gradient."""
    for _, layer in nnx.iter_graph(model):
        if (
            isinstance(layer, nnx.Conv)
            and len(layer.kernel_size) == layer.feature_group_count == layer.input_dilation == 1
            and isinstance(layer.padding, str)
        ):
            layer.conv_general_dilated = _as_product


def _as_product(
    features: Float[Array, "batch time input"],
    kernel: Float[Array, "tap input output"],
    strides: Sequence[int],
    padding: str,
    *,
    rhs_dilation: Sequence[int],
    **_: Any,
) -> Float[Array, "batch step output"]:
    view = (len(kernel) - 1) * rhs_dilation[0] + 1
    [ends] = jax.lax.padtype_to_pads(features.shape[1:2], (view,), strides, padding)
    padded = jnp.pad(features, ((0, 0), ends, (0, 0)))
    starts = jnp.arange(0, padded.shape[1] - view + 1, strides[0])
    taps = starts[:, None] + jnp.arange(0, view, rhs_dilation[0])
    patches = padded.at[:, taps].get(mode="promise_in_bounds")
    # Kept transposed, the kernel's gradient is a product in the form that is fast on a CPU.
    turned = jax.lax.optimization_barrier(kernel.reshape(-1, kernel.shape[2]).T)
    return patches.reshape(len(features), len(starts), -1) @ turned.T


def compiler_options(config: ConfigDict, network: Network) -> dict[str, str]:
    options = {}
    if config.remat:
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
