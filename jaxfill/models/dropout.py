"""Dropout from an explicit key."""

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array

from jaxfill.models import backend


def dropout(values: Array, rate: float, key: Array | None) -> Array:
    if key is None or not rate:
        return values
    if not backend.current().is_cpu:
        return nnx.Dropout(rate)(values, deterministic=False, rngs=key)
    # JAX's generator would take a quarter of a transformer's step on a CPU, so there the mask is a
    # hash of the key and the place.
    first, second = jax.random.bits(key, (2,), jnp.uint32)
    place = jnp.arange(values.size, dtype=jnp.uint32).reshape(values.shape)
    lots = _scrambled(_scrambled(place + first) ^ second)
    return jnp.where(lots < jnp.uint32(min(rate * 2**32, 2**32 - 1)), 0, values * (1 / (1 - rate)))


def _scrambled(words: Array) -> Array:
    """MurmurHash3's finaliser, less its last shift, which the high bits do not feel."""
    words = (words ^ (words >> 16)) * jnp.uint32(0x85EBCA6B)
    return (words ^ (words >> 13)) * jnp.uint32(0xC2B2AE35)
