"""Ragged windows as batches of one shape. A process reads only its own rows.

The stream is a function of the seed and a position, so that position is all a checkpoint needs.
"""

import contextlib
import functools
import itertools
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from multiprocessing import resource_tracker
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from jaxfill.models.batch import Batch
from jaxfill.training import budget, halt
from jaxfill.training.ahead import Ahead, Crew
from jaxfill.training.held import SAMPLE_BYTES, Held
from jaxfill.training.order import Draws, Order
from jaxfill.training.selection import Selection

_BATCHES_AHEAD = 4
# A stretch of the stream is read at once. These bound the wait for one.
_STRETCH_WINDOWS, _STRETCH_STORED_BYTES = 1 << 15, 2e9


class Share(NamedTuple):
    process: int
    processes: int


def training(selection: Selection, config: ConfigDict, position: int, share: Share) -> Any:
    """Endless batches, from the window at `position`. Close the iterator when it is done with."""
    # The rest may hold a user's own model, which a worker cannot import.
    config = ConfigDict({key: config.to_dict()[key] for key in ("seed", "batch_size", "data")})
    workers = config.data.workers
    stream = _Stream(selection, config, position, share, budget.input_bytes() // (workers or 1))
    if not workers:
        return stream.start(0)
    import grain

    _start_resource_tracker()
    numbers = grain.MapDataset.range(sys.maxsize)
    batches = numbers.map(stream.in_worker).to_iter_dataset(grain.ReadOptions(0, 0))
    options = grain.MultiprocessingOptions(workers, per_worker_buffer_size=2)
    return iter(batches.mp_prefetch(options, worker_init_fn=_set_up_worker))


def validation(selection: Selection, config: ConfigDict, share: Share) -> Iterator[Batch]:
    """The same evenly spread windows each time. Empty ones fill the last batch."""
    everything = selection.windows("validation")
    if not len(everything):
        return
    # A stored window holds several of the model's, so a small set is gone through repeatedly.
    pieces = selection.corpus.layout.window // selection.layout.window
    count = min(config.validation_windows, len(everything) * pieces)
    places = _own_rows(np.arange(0, count, config.batch_size), config, share)
    windows = everything[np.minimum(places.ravel(), count - 1) * len(everything) // count]
    rngs = map(np.random.default_rng, places.ravel())
    choices = selection.choices("validation", windows)
    cuts = [
        (rng.integers(n), rng.integers(selection.starts))
        for rng, n in zip(rngs, choices, strict=True)
    ]
    channels, starts = np.transpose(cuts)
    draws = Draws(windows, channels, starts, np.zeros(len(windows), bool))
    held = Held(selection, "validation", windows)
    with contextlib.closing(Crew(config.data.threads)) as crew:
        crew.wait(_read(held, draws, crew))
    for batch, own in zip(_batches(held, draws, places.shape[1]), places, strict=True):
        yield batch._replace(missing=batch.missing | (own >= count)[:, None, None])


class _Stream:
    """Reads one stretch of batches, shard by shard, while it serves the one before.

    A set that fits `memory`, in bytes, stays there. Of a larger one, only those two stretches do.
    """

    def __init__(
        self, selection: Selection, config: ConfigDict, position: int, share: Share, memory: int
    ) -> None:
        self._selection, self._config, self._position = selection, config, position
        self._share, self._size = share, config.batch_size // share.processes
        row = SAMPLE_BYTES * selection.corpus.layout.window
        sizes = [
            (len(x), row * len(selection.rows[n])) for n, x in selection.ranges("train").items()
        ]
        self._fits = sum(count * size for count, size in sizes) <= memory
        # A shard is copied whole, so the rows of other processes and workers count as well.
        readers = share.processes * (config.data.workers or 1)
        most = min(_STRETCH_WINDOWS, _STRETCH_STORED_BYTES / selection.stored_bytes / readers)
        if not self._fits:
            most = min(most, memory / 2 / max(size for _, size in sizes))
        self._longest = max(int(most / self._size), 1)
        self._started: Ahead[Batch] | None = None

    def start(self, first: int) -> Ahead[Batch]:
        """From this batch on: all, or a worker's part."""
        items = functools.partial(self._served, first)
        return Ahead(items, self._config.data.threads, _BATCHES_AHEAD)

    def in_worker(self, number: int) -> Batch:
        """Grain gives each worker a copy of this object, and asks it for its batches in order."""
        self._started = self._started or self.start(number)
        return next(self._started)

    def _served(self, first: int, crew: Crew) -> Iterator[Batch]:
        stretches = self._stretches(first, crew)
        coming = next(stretches)
        while True:
            held, draws, reading = coming
            crew.wait(reading)
            coming = next(stretches)
            yield from _batches(held, draws, self._size)

    def _stretches(self, first: int, crew: Crew) -> Iterator[tuple[Held, Draws, list[Future[Any]]]]:
        """They begin with one batch and double, so that a run starts at once."""
        selection, config = self._selection, self._config
        order = Order(selection, config.seed, config.data.balanced, config.data.flip)
        kept = Held(selection, "train", selection.windows("train")) if self._fits else None
        numbers, count = itertools.count(first, config.data.workers or 1), 1
        # Each stretch begins with the shards that the last one ended with, which are still on disk.
        for direction in itertools.cycle((1, -1)):
            starts = self._position + config.batch_size * np.fromiter(numbers, np.int64, count)
            draws = order.at(_own_rows(starts, config, self._share).ravel())
            held = kept or Held(selection, "train", draws.window)
            yield held, draws, _read(held, draws, crew, direction)
            count = min(2 * count, self._longest)


def _own_rows(starts: np.ndarray, config: ConfigDict, share: Share) -> np.ndarray:
    """The positions of a process's rows, in the batches that begin at `starts`."""
    size = config.batch_size // share.processes
    return starts[:, None] + share.process * size + np.arange(size)


def _read(held: Held, draws: Draws, crew: Crew, direction: int = 1) -> list[Future[Any]]:
    parts = held.ask(draws.window)[::direction]
    return [crew.submit(held.read, part, crew.closed) for part in parts]


def _batches(held: Held, draws: Draws, size: int) -> Iterator[Batch]:
    for first in range(0, len(draws.window), size):
        yield held.batch(draws.part(slice(first, first + size)))


def _start_resource_tracker() -> None:
    """With SIGHUP blocked. If that killed it, a new one would delete the workers' shared memory."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    try:
        resource_tracker.ensure_running()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _set_up_worker(index: int, count: int) -> None:
    """It outlives a signal to the whole job, which still needs batches, but not its trainer."""
    jax.config.update("jax_platforms", "cpu")
    for number in halt.SIGNALS:
        signal.signal(number, signal.SIG_IGN)

    def end_with_trainer() -> None:
        if trainer := multiprocessing.parent_process():
            trainer.join()
            os._exit(1)

    threading.Thread(target=end_with_trainer, daemon=True).start()
