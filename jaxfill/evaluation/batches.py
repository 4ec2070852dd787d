"""Runs a network on the windows of many signals at once, split over all local devices.

A repair asks for its network from deep inside the engine, for one signal. So `together` runs each
repair on a thread, which pauses there until the others have asked too. Only one thread runs at a
time, so the batches are the same in every run.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent import futures
from contextvars import ContextVar, copy_context
from itertools import groupby
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfill.core import threads
from jaxfill.models.batch import Batch
from jaxfill.numerics.batching import batch_size

Result = TypeVar("Result")
Outputs = Mapping[str, np.ndarray]

MOST_SIGNALS, MOST_VALUES = 128, 1 << 22  # that are repaired together

_SAMPLES_ON_CPU = 1 << 12  # of each channel, in one device's share of a batch
_STEP = 8  # between the depths of batches, so that few shapes compile


class Batched:
    """`function(weights, batch)` for any number of windows."""

    def __init__(self, function: Callable[[Any, Batch], Mapping[str, Any]], weights: Any) -> None:
        self._mesh = Mesh(jax.local_devices(), ("window",))
        whole, split = PartitionSpec(), PartitionSpec("window")
        self._weights = jax.device_put(weights, NamedSharding(self._mesh, whole))
        # Each device runs the plain program, so a user's StableHLO need not be partitioned.
        mapped = jax.shard_map(
            function, mesh=self._mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )
        self._compiled = jax.jit(mapped)

    def __call__(self, batch: Batch) -> Outputs:
        ask = _ask.get()
        return ask(self, batch) if ask else self.run(batch)

    def run(self, batch: Batch) -> Outputs:
        count, devices = len(batch.signal), self._mesh.size
        depth, parts = batch_size(batch.signal.shape[2], _SAMPLES_ON_CPU), list[Any]()
        while depth >= _STEP**2 and depth // _STEP * devices >= count:
            depth //= _STEP
        for first in range(0, count, depth * devices):
            # The last window completes the last batch.
            rows = np.arange(first, first + depth * devices).clip(max=count - 1)
            parts.append(self._compiled(self._weights, _rows(batch, rows)))
            # The devices hold two batches: one that they work on, and one that is fetched.
            parts[-2:-1] = jax.device_get(parts[-2:-1])
        outputs: Outputs = _rows(_joined(parts), slice(count))
        return outputs


class _Request(NamedTuple):
    network: Batched
    batch: Batch
    answer: "futures.Future[Outputs]"


_ask: ContextVar[Callable[[Batched, Batch], Outputs] | None] = ContextVar("ask", default=None)


def together(jobs: Sequence[Callable[[], Result]], sizes: Sequence[int]) -> Iterator[Result]:
    """What each job returns. `sizes` are the values of their signals, which bound the memory."""
    first, values = 0, 0
    for place, size in enumerate(sizes):
        if place > first and (values + size > MOST_VALUES or place - first == MOST_SIGNALS):
            yield from _interleaved(jobs[first:place])
            first, values = place, 0
        values += size
    if jobs:
        yield from _interleaved(jobs[first:])


def _interleaved(jobs: Sequence[Callable[[], Result]]) -> list[Result]:
    paused: SimpleQueue[_Request | None] = SimpleQueue()  # None for a job that has ended
    over: futures.Future[Any] = futures.Future()

    def ask(network: Batched, batch: Batch) -> Outputs:
        paused.put(request := _Request(network, batch, futures.Future()))
        futures.wait([request.answer, over], return_when=futures.FIRST_COMPLETED)
        return request.answer.result(timeout=0)  # which raises, if the caller has given up

    def work(job: Callable[[], Result]) -> Result:
        _ask.set(ask)
        try:
            with threads.limited(1):
                return job()
        finally:
            paused.put(None)

    with futures.ThreadPoolExecutor(len(jobs)) as pool:
        try:
            results, waiting = [], []
            for job in jobs:
                results.append(pool.submit(copy_context().run, work, job))
                waiting.append(paused.get())
            while requests := [each for each in waiting if each]:
                waiting = []
                for request, outputs in zip(requests, _answers(requests), strict=True):
                    request.answer.set_result(outputs)
                    waiting.append(paused.get())
        finally:
            over.set_result(None)
    return [result.result() for result in results]


def _answers(requests: Sequence[_Request]) -> Iterator[Outputs]:
    alike = groupby(requests, lambda each: (each.network, each.batch.signal.shape[1:]))
    for (network, _), group in alike:
        batches = [request.batch for request in group]
        outputs, stop = network.run(_joined(batches)), 0
        for batch in batches:
            start, stop = stop, stop + len(batch.signal)
            yield _rows(outputs, slice(start, stop))


def _rows(arrays: Any, rows: np.ndarray | slice) -> Any:
    return jax.tree.map(lambda x: x[rows], arrays)


def _joined(parts: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)
