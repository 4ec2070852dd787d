"""Attention that never stores its weights: cuDNN's kernel on a GPU, and Splash on a TPU.

Neither is given a mask as an array. cuDNN would take it as a bias, which is slow, and which JAX
batches wrongly under `vmap`.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxfill.models import backend

Heads = Float[Array, "batch time head size"]

_TPU_LANES, _TPU_BLOCK = 128, 512


def obstacle(
    dtype: DTypeLike, size: int, length: int, reach: int, dilation: int, rate: float
) -> str:
    """Why the kernel cannot serve heads of this `size`, with dropout at `rate`. Empty if it can."""
    widest = backend.current().widest_head
    obstacles = {
        "it needs a TPU, or an NVIDIA GPU from Ampere on": not widest,
        f"it needs heads of a multiple of 8 features, up to {widest}": size % 8 or size > widest,
        "it needs a signal that is longer than the sliding window": (
            reach and (_half(length, dilation) + reach) * dilation > length
        ),
        "it needs precision=bfloat16": jnp.dtype(dtype) != jnp.bfloat16,
        "it needs model.attention_dropout=0": rate,
    }
    return next((text for text, is_so in obstacles.items() if is_so), "")


def attend(query: Heads, keys: Heads, values: Heads, reach: int, dilation: int) -> Heads:
    function = partial(_sliding, reach=reach, dilation=dilation) if reach else _kernel
    return backend.on_each_device(function)(query, keys, values)


def _half(length: int, dilation: int) -> int:
    """Samples of each residue in half of a signal."""
    return -(-length // (2 * dilation))


def _sliding(query: Heads, keys: Heads, values: Heads, reach: int, dilation: int) -> Heads:
    """A window of `reach` keys on either side, from a kernel whose window only looks back.

    Queries that are delayed by `reach`, and look back twice as far, see the right keys. At the end
    of the signal they would also see padding, so the second half is attended in reverse.
    """
    (batch, length, *heads), half = query.shape, _half(query.shape[1], dilation)

    def by_residue(array: Heads, delay: int = 0) -> Array:
        both = jnp.concatenate([array, array[:, ::-1]])[:, : (half + reach - delay) * dilation]
        both = jnp.pad(both, ((0, 0), (delay * dilation, 0), (0, 0), (0, 0)))
        split = both.reshape(2 * batch, half + reach, dilation, *heads).swapaxes(1, 2)
        return split.reshape(-1, half + reach, *heads)

    mixed = _kernel(by_residue(query, reach), by_residue(keys), by_residue(values), 2 * reach)
    mixed = mixed[:, reach:].reshape(2 * batch, dilation, half, *heads).swapaxes(1, 2)
    first, second = mixed.reshape(2, batch, half * dilation, *heads)
    return jnp.concatenate([first, second[:, : length - half * dilation][:, ::-1]], axis=1)


def _kernel(query: Heads, keys: Heads, values: Heads, back: int = 0) -> Heads:
    """A query sees its own key and the `back` before it, or all keys if that is 0."""
    if backend.current().platform == "tpu":
        return _splash(query, keys, values, back)
    return jax.nn.dot_product_attention(
        query,
        keys,
        values,
        is_causal=bool(back),
        local_window_size=(back, 0) if back else None,
        implementation="xla" if backend.current().is_emulated else "cudnn",
    )


def _splash(query: Heads, keys: Heads, values: Heads, back: int) -> Heads:
    from jax.experimental.pallas.ops.tpu import splash_attention as splash

    _, length, heads, size = query.shape
    block = min(-(-length // _TPU_LANES) * _TPU_LANES, _TPU_BLOCK)
    padded = -(-length // block) * block
    shape = padded, padded
    mask = splash.LocalMask(shape, (back, 0), 0) if back else splash.FullMask(shape)
    parts = ("q", "kv", "q_dkv", "kv_dkv", "q_dq", "kv_dq")
    sizes: dict[str, Any] = {f"block_{part}": block for part in parts}
    kernel = splash.make_splash_mha_single_device(
        splash.MultiHeadMask([mask] * heads),
        block_sizes=splash.BlockSizes(**sizes),
        interpret=backend.current().is_emulated,
    )
    # A window that looks back never reaches the padding at the end.
    is_padding = (jnp.arange(padded) >= length).astype(jnp.int32)
    segments = None if back or padded == length else splash.SegmentIds(is_padding, is_padding)
    arrays = [
        jnp.pad(x, ((0, 0), (0, padded - length), (0, 0), (0, 0))).swapaxes(1, 2)
        for x in (query * size**-0.5, keys, values)
    ]
    mixed: Array = jax.vmap(partial(kernel, segment_ids=segments))(*arrays)
    return mixed.swapaxes(1, 2)[:, :length]
