"""Run OptSpace on stacks of blocks from the host, spread over its devices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Float

from jaxfill.core import threads
from jaxfill.methods.optspace.completion import published, refined
from jaxfill.methods.optspace.refinement import RankTest
from jaxfill.numerics.batching import batched, on_accelerator

Blocks = Float[np.ndarray, "block channel time"]

_BLOCKS_PER_CPU = 16
_BLOCKS_PER_ACCELERATOR = 256


def blocks_at_once() -> int:
    each = _BLOCKS_PER_ACCELERATOR if on_accelerator() else _BLOCKS_PER_CPU
    return each * jax.local_device_count()


def _on_all_devices(function: Callable[..., Any], vectorize: bool) -> Callable[..., Any]:
    """Maps a function of one block over stacks whose depth the devices divide."""
    mesh, split = Mesh(np.array(jax.local_devices()), ("block",)), PartitionSpec("block")
    mapped = batched(function, vectorize)
    return jax.jit(
        jax.shard_map(mapped, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    )


@functools.cache
def stages(
    rank: int, iterations: int, vectorize: bool
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """They are two programs, so that a noisy recording never compiles the second."""

    def first(block: Array, seed: Array) -> Any:
        return published(block, jax.random.key(seed), rank, iterations, may_branch=not vectorize)

    second = functools.partial(refined, rank=rank)
    return _on_all_devices(first, vectorize), _on_all_devices(second, vectorize)


def complete_blocks(
    blocks: Blocks, rank: int, iterations: int, seed: int, refine: Sequence[RankTest] = ()
) -> Blocks:
    """Each block's model by the published algorithm, refined if its rank test is in `refine`."""
    descend, finish = stages(rank, iterations, on_accelerator())
    count = blocks_at_once()
    # Any unit must fit into float32.
    peak = np.max(np.abs(blocks), initial=0.0, where=np.isfinite(blocks)) or 1.0
    padded = np.full((-(-len(blocks) // count), count, *blocks.shape[1:]), np.nan, np.float32)
    padded.reshape(-1, *blocks.shape[1:])[: len(blocks)] = blocks / peak

    def models(stack: np.ndarray) -> np.ndarray:
        found, rank_tests = descend(stack, np.full(count, seed % 2**31, np.int32))
        if (promising := np.isin(rank_tests, refine)).any():
            found = finish(stack, found, promising)
        return np.asarray(found.model)

    # A short recording is a single chunk, so the engine's threads alone would leave cores idle.
    joined = np.concatenate(list(threads.in_order(models, padded)), dtype=np.float64)
    return peak * joined[: len(blocks)]
