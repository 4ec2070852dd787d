"""Work in the background that can be given up at once, also while a bucket keeps it waiting.

Python joins the threads of a `ThreadPoolExecutor` as it exits, so a run that was told to stop would
first finish copying its shards.
"""

import contextlib
import queue
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")

_POLL_SECONDS = 0.1
_GRACE_SECONDS = 1.0


class Crew:
    """Threads that take jobs in order."""

    def __init__(self, count: int) -> None:
        self.closed = threading.Event()
        self._jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._threads = [threading.Thread(target=self._work, daemon=True) for _ in range(count)]
        for thread in self._threads:
            thread.start()

    def submit(self, function: Callable[..., object], *arguments: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._jobs.put((future, function, arguments))
        return future

    def wait(self, futures: list[Future[Any]]) -> None:
        for future in futures:
            while not (future.done() or self.closed.is_set()):
                with contextlib.suppress(TimeoutError):
                    future.exception(_POLL_SECONDS)
            if self.closed.is_set():
                raise CancelledError
            future.result()

    def close(self) -> None:
        """A thread that is still in C++ when Python exits would abort it, so they get a moment."""
        self.closed.set()
        for _ in self._threads:
            self._jobs.put(None)
        end = time.monotonic() + _GRACE_SECONDS
        for thread in set(self._threads) - {threading.current_thread()}:
            thread.join(max(end - time.monotonic(), 0))

    def _work(self) -> None:
        while (job := self._jobs.get()) and not self.closed.is_set():
            _run(*job)
            del job  # it would keep its arrays alive


def _run(future: Future[Any], function: Callable[..., object], arguments: tuple[Any, ...]) -> None:
    try:
        future.set_result(function(*arguments))
    except BaseException as error:
        future.set_exception(error)


class Ahead(Generic[Item]):
    """An endless iterator that one thread runs, `depth` items ahead, with `helpers` more to use."""

    def __init__(self, items: Callable[[Crew], Iterator[Item]], helpers: int, depth: int) -> None:
        self._own, crew = Crew(1), Crew(helpers)
        self._items = items(crew)
        self._coming = [self._own.submit(next, self._items) for _ in range(depth)]
        crews = contextlib.ExitStack()
        crews.callback(self._own.close)
        crews.callback(crew.close)
        self._finalizer = weakref.finalize(self, crews.close)  # which also runs as Python exits

    def __iter__(self) -> "Ahead[Item]":
        return self

    def __next__(self) -> Item:
        if not self._coming:
            raise StopIteration
        # A signal that another thread has received is handled only between two waits.
        self._own.wait(self._coming[:1])
        self._coming.append(self._own.submit(next, self._items))
        item: Item = self._coming.pop(0).result()
        return item

    def close(self) -> None:
        self._finalizer()
        self._coming, self._items = [], iter(())
