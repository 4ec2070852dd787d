"""Run OptSpace on the blocks of a long signal, spread over this host's devices."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxfill.methods.optspace.completion import complete
from jaxfill.numerics.linalg import pad_time
from jaxfill.numerics.signals import Signal

_BLOCKS_PER_DEVICE = 16


def block_starts(length: int, block: int, overlap: int, past: int = 0) -> Int[np.ndarray, " block"]:
    """On a grid that began `past` samples earlier. Blocks at the ends are moved to fit."""
    last, hop = max(length - block, 0), block - overlap
    return np.unique(np.r_[0, np.arange(-past % hop, last, hop), last])


@functools.cache
def batched(rank: int) -> Callable[[np.ndarray, int, int], Array]:
    """Completes a stack of blocks whose count the devices divide."""

    def on_one_device(blocks: Array, iterations: int, seed: int) -> Array:
        key = jax.random.key(seed)
        return jax.lax.map(lambda one: complete(one, key, rank=rank, iterations=iterations), blocks)

    split, whole = PartitionSpec("block"), PartitionSpec()
    return jax.jit(
        jax.shard_map(
            on_one_device,
            mesh=Mesh(np.array(jax.local_devices()), ("block",)),
            in_specs=(split, whole, whole),
            out_specs=split,
            check_vma=False,
        )
    )


def complete_blocks(
    blocks: Float[np.ndarray, "block channel time"], rank: int, iterations: int, seed: int
) -> Float[np.ndarray, "block channel time"]:
    count = _BLOCKS_PER_DEVICE * jax.local_device_count()
    peak = np.max(np.abs(blocks), initial=0.0, where=np.isfinite(blocks)) or 1.0
    padded = np.full((-(-len(blocks) // count), count, *blocks.shape[1:]), np.nan, np.float32)
    padded.reshape(-1, *blocks.shape[1:])[: len(blocks)] = blocks / peak
    run = batched(rank)
    models = [np.asarray(run(batch, iterations, seed % 2**31)) for batch in padded]
    return peak * np.concatenate(models)[: len(blocks)].astype(np.float64)


def cut(signal: Signal, starts: np.ndarray, block: int) -> Float[np.ndarray, "block channel time"]:
    padded = signal if signal.shape[1] >= block else pad_time(signal, block, np.nan)
    return sliding_window_view(padded, block, axis=1).swapaxes(0, 1)[starts]


def join(
    models: Float[np.ndarray, "block channel time"], starts: np.ndarray, length: int
) -> Signal:
    """Averages overlapping models, trusting each most in its middle. NaN where there is none."""
    channels, block = models.shape[1:]
    weight = np.minimum(np.arange(1.0, block + 1), np.arange(block, 0, -1))
    total, weights = np.zeros((2, channels, max(length, block)))
    for start, model, known in zip(starts, models, np.isfinite(models), strict=True):
        total[:, start : start + block] += weight * np.where(known, model, 0.0)
        weights[:, start : start + block] += weight * known
    with np.errstate(invalid="ignore"):
        return np.divide(total, weights, out=total)[:, :length]
