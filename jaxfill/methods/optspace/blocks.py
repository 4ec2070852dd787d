"""Run OptSpace on stacks of blocks from the host, spread over its devices."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxfill.core import threads
from jaxfill.methods.optspace.completion import published, refined
from jaxfill.methods.optspace.refinement import RankTest
from jaxfill.numerics import windows
from jaxfill.numerics.batching import batched, on_accelerator
from jaxfill.numerics.signals import Signal

Blocks = Float[np.ndarray, "block channel time"]

_BLOCKS_PER_CPU = 16
_FEW_PER_ACCELERATOR, _MANY_PER_ACCELERATOR = 128, 1024


def _depth(blocks: int) -> int:
    """Of the stacks in which so many blocks are run. Each depth is compiled."""
    devices = jax.local_device_count()
    if not on_accelerator():
        return devices * _BLOCKS_PER_CPU
    are_many = blocks > 2 * devices * _FEW_PER_ACCELERATOR
    return devices * (_MANY_PER_ACCELERATOR if are_many else _FEW_PER_ACCELERATOR)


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
    count = _depth(len(blocks))

    def models(some: Blocks) -> Blocks:
        # Any unit must fit into float32.
        peak = np.float64(np.max(np.abs(some), initial=0.0, where=np.isfinite(some)) or 1.0)
        stack = np.empty((count, *some.shape[1:]), np.float32)
        np.divide(some, peak, out=stack[: len(some)])
        stack[len(some) :] = np.nan
        found, rank_tests = descend(stack, np.full(count, seed % 2**31, np.int32))
        if (promising := np.isin(rank_tests, refine)).any():
            found = finish(stack, found, promising)
        return peak * np.asarray(found.model)[: len(some)]

    first, *more = threads.in_order(models, np.split(blocks, range(count, len(blocks), count)))
    return np.concatenate([first, *more]) if more else first


def complete_signal(
    signal: Signal, starts: windows.Starts, weight: windows.Weight, run: Callable[[Blocks], Blocks]
) -> Signal:
    """As `windows.apply` averages them, but a block that overlaps no other is only copied."""
    size, length = len(weight), signal.shape[1]
    apart = np.r_[True, np.diff(starts) >= size, True]
    is_alone = apart[:-1] & apart[1:] & (starts + size <= length)
    model = np.full(signal.shape, np.nan)
    if len(shared := starts[~is_alone]):
        span, at_once = (
            np.s_[:, shared[0] : shared[-1] + size],
            threads.jobs() * _depth(len(shared)),
        )
        options: Any = {"at_once": min(at_once, len(shared)), "outside": np.nan, "average": True}
        model[span] = windows.apply(run, [signal[span]], shared - shared[0], weight, **options)

    def copy(some: windows.Starts) -> None:
        given, found = (
            sliding_window_view(x, size, 1, writeable=x is model).swapaxes(0, 1)
            for x in (signal, model)
        )
        found[some] = run(given[some])

    if len(alone := starts[is_alone]):
        # A short recording is a single chunk, so the engine's threads alone would leave cores idle.
        parts = np.array_split(alone, math.ceil(len(alone) / _depth(len(alone))))
        list(threads.in_order(copy, parts))
    return model
