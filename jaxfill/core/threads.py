"""The one pool of threads. The engine says how many jobs may run."""

import contextlib
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from itertools import islice
from numbers import Integral
from typing import TypeVar

from jaxfill.core.errors import InputError
from jaxfill.core.runtime import release_freed_memory

Item = TypeVar("Item")
Output = TypeVar("Output")

_DEFAULT_JOBS = 2  # each holds a chunk, and more would take over a gigabyte
_jobs: ContextVar[int | None] = ContextVar("jobs", default=None)


def count(n_jobs: int | None) -> int:
    """The threads that `n_jobs` asks for. As in scikit-learn, -1 is every core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if n_jobs is None:
        return min(cores or 1, _DEFAULT_JOBS)
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of threads, or -1 for all, not {n_jobs!r}.")
    return int(n_jobs) if n_jobs > 0 else max((cores or 1) + 1 + int(n_jobs), 1)


def jobs() -> int:
    """How many may run here."""
    return count(_jobs.get())


@contextlib.contextmanager
def limited(n_jobs: int | None) -> Iterator[None]:
    token = _jobs.set(count(n_jobs))
    try:
        yield
    finally:
        _jobs.reset(token)


def in_order(function: Callable[[Item], Output], items: Iterable[Item]) -> Iterator[Output]:
    """`map` on several threads, which reads only one item ahead of them.

    Pools never nest: within `function`, this is a plain `map`.

    No program that runs here may factorise a stack of matrices in one call. On a CPU, such a call
    waits for XLA's threads from one of them, and a few at once wait forever. Use `lax.map`.
    """
    return _pipelined(function, items, jobs())


def consume_behind(function: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Calls `function` on each item in turn, in another thread, while the next one is made."""
    deque(_pipelined(function, items, 1), maxlen=0)


def _pipelined(
    function: Callable[[Item], Output], items: Iterable[Item], threads: int
) -> Iterator[Output]:
    rest = iter(items)
    first = list(islice(rest, 2))
    is_parallel, items = jobs() > 1 and len(first) > 1, _chained(first, rest)
    if not is_parallel:
        yield from map(function, items)
        return
    # JAX keeps these settings for each thread. Detection does not load JAX at all.
    jax = sys.modules.get("jax")
    device = jax and jax.config.values["jax_default_device"]

    def with_callers_settings(item: Item) -> Output:
        _jobs.set(1)
        with jax.default_device(device) if jax else contextlib.nullcontext():
            return function(item)

    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[Output]] = deque()
        for item in items:
            running.append(pool.submit(copy_context().run, with_callers_settings, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    release_freed_memory()


def _chained(first: list[Item], rest: Iterator[Item]) -> Iterator[Item]:
    """Unlike `itertools.chain`, it keeps no item that was taken, which may be a large chunk."""
    while first:
        yield first.pop(0)
    yield from rest
