"""Attention over a whole signal, or over a dilated window that slides along it."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxfill.models import fused_attention
from jaxfill.models.dropout import dropout
from jaxfill.models.fused_attention import Heads

Queries = Float[Array, "batch query head size"]
Keys = Float[Array, "batch key head size"]
Visible = Bool[Array, "... key"]  # broadcasts to (batch, 1, query, key)

_LARGEST_BLOCK = 256


def attend(
    query: Heads,
    keys: Heads,
    values: Heads,
    reach: int,
    dilation: int,
    rate: float = 0.0,
    key: Array | None = None,
) -> Heads:
    """With a `key`, weights are dropped at `rate`. A `reach` of 0 sees the whole signal."""
    _, length, _, size = query.shape
    rate = 0.0 if key is None else rate
    if not fused_attention.obstacle(query.dtype, size, length, reach, dilation, rate):
        return fused_attention.attend(query, keys, values, reach, dilation)
    if reach:
        return sliding(query, keys, values, reach, dilation, rate, key)
    return dense(query, keys, values, None, rate, key)


def in_window(distance: Array, reach: int, dilation: int) -> Bool[Array, "..."]:
    """Whether a query sees a key that lies `distance` samples away. A `reach` of 0 sees all."""
    return (reach == 0) | (jnp.abs(distance) <= reach * dilation) & (distance % dilation == 0)


def weights(
    query: Queries, keys: Keys, visible: Visible | None
) -> Float[Array, "batch head query key"]:
    votes = _votes(query, keys, visible)
    return votes / votes.sum(axis=3, keepdims=True)


def _votes(
    query: Queries, keys: Keys, visible: Visible | None
) -> Float[Array, "batch head query key"]:
    """The weights before they are divided by their sum."""
    # With the heads in front, no transpose of the large array is needed.
    scores = query.swapaxes(1, 2) / math.sqrt(query.shape[-1]) @ keys.transpose(0, 2, 3, 1)
    scores = scores.astype(jnp.float32)
    scores = scores if visible is None else jnp.where(visible, scores, -1e30)
    return jnp.exp(scores - jax.lax.stop_gradient(scores).max(axis=3, keepdims=True))


def dense(
    query: Queries,
    keys: Keys,
    values: Keys,
    visible: Visible | None = None,
    rate: float = 0.0,
    key: Array | None = None,
) -> Queries:
    votes = _votes(query, keys, visible)
    mixed = dropout(votes, rate, key).astype(values.dtype) @ values.swapaxes(1, 2)
    # Dividing afterwards spares passes over the large array, forward and backward.
    return (mixed / votes.sum(axis=3, keepdims=True)).astype(values.dtype).swapaxes(1, 2)


def sliding(
    query: Heads,
    keys: Heads,
    values: Heads,
    reach: int,
    dilation: int,
    rate: float = 0.0,
    key: Array | None = None,
) -> Heads:
    """Query t sees the keys t + dilation * j, for |j| <= reach. Time and memory are linear.

    That is a plain band within each residue of t. Blocks of queries go through it one at a time,
    and their weights are recomputed for the gradient rather than kept.
    """
    batch, length = query.shape[:2]
    side = -(-reach // _LARGEST_BLOCK)  # blocks of keys on either side of a block of queries
    block = -(-reach // (8 * side)) * 8
    blocks = -(-length // (dilation * block))

    def by_residue(array: Heads, margin: int) -> Array:
        ends = (margin * dilation, (blocks * block + margin) * dilation - length)
        padded = jnp.pad(array, ((0, 0), ends, (0, 0), (0, 0)))
        split = padded.reshape(batch, -1, dilation, *array.shape[2:]).swapaxes(1, 2)
        return split.reshape(batch * dilation, -1, *array.shape[2:])

    def in_blocks(array: Array, count: int) -> Array:
        return array.reshape(batch * dilation, count, block, *array.shape[2:]).swapaxes(0, 1)

    # Each block's keys are laid out beforehand. Slicing them inside the loop would make its
    # gradient add a whole signal's worth of zeros in every round, which is quadratic.
    def neighbourhoods(array: Heads) -> Array:
        parts = in_blocks(by_residue(array, side * block), blocks + 2 * side)
        return jnp.concatenate([parts[i : i + blocks] for i in range(2 * side + 1)], axis=2)

    offsets = jnp.arange(-side * block, (side + 1) * block)
    in_band = jnp.abs(offsets - jnp.arange(block)[:, None]) <= reach
    residue = jnp.arange(batch * dilation)[:, None, None, None] % dilation

    @jax.checkpoint
    def one(inputs: tuple[Array, Array, Array, Array]) -> Array:
        index, *arrays = inputs
        time = (index * block + offsets) * dilation + residue
        own_key = None if key is None else jax.random.fold_in(key, index)
        visible = in_band & (time >= 0) & (time < length)
        return dense(arrays[0], arrays[1], arrays[2], visible, rate, own_key)

    queries = in_blocks(by_residue(query, 0), blocks)
    mixed = jax.lax.map(
        one, (jnp.arange(blocks), queries, neighbourhoods(keys), neighbourhoods(values))
    )
    mixed = mixed.swapaxes(0, 1).reshape(batch, dilation, blocks * block, *values.shape[2:])
    return mixed.swapaxes(1, 2).reshape(batch, -1, *values.shape[2:])[:, :length]
