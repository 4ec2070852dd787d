"""Rematerialisation of single layers."""

from collections.abc import Callable
from typing import Any

import jax


def recomputed(layer: Callable[..., Any], remat: bool) -> Callable[..., Any]:
    """With `remat`, the backward pass runs the layer again instead of keeping its activations."""
    # A new function each time: JAX caches traces by identity, and a layer's weights change.
    return jax.checkpoint(lambda *inputs: layer(*inputs)) if remat else layer
