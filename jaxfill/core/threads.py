"""Independent pieces of work on several cores, with their results in order."""

import contextlib
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def in_order(
    function: Callable[[Item], Outcome], items: Iterable[Item], most_threads: int
) -> Iterator[Outcome]:
    """`map` on several cores, which reads only one item ahead of them.

    NumPy and XLA release the GIL, but spread no small operation themselves. No program that runs
    here may factorise a stack of matrices in one call: on a CPU that waits for XLA's threads from
    one of them, and a few such calls at once wait forever. Use `lax.map` or `solve_small`.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(cores or 1, most_threads)
    if threads < 2:
        yield from map(function, items)
        return

    # The caller's choice of device holds in its own thread only. Detection loads no JAX at all.
    jax = sys.modules.get("jax")
    device = jax and jax.config.values["jax_default_device"]

    def on_device(item: Item) -> Outcome:
        with jax.default_device(device) if jax else contextlib.nullcontext():
            return function(item)

    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[Outcome]] = deque()
        for item in items:
            running.append(pool.submit(on_device, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def side_by_side(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    items = list(items)
    return list(in_order(function, items, min(len(items), 4)))


def consume_behind(function: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Calls `function` on each item in turn, in another thread, while the next one is made."""
    with ThreadPoolExecutor(1) as pool:
        running = None
        for item in items:
            if running:
                running.result()
            running = pool.submit(function, item)
        if running:
            running.result()
