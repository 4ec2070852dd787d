"""Worker processes, for long work whose many short NumPy calls would wait for Python's lock.

They come from joblib's executor, loky, which does not run the user's script again.
`joblib.Parallel` itself would run ahead of its consumer without bound, and keep its workers.

Workers can change only the speed. They get items once one has reproduced our first output bit for
bit, and whatever they fail at is done here, where an error can be raised.
"""

import contextlib
import gc
import os
import pickle
import shutil
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from pathlib import Path
from typing import Any

from jaxfill.core import runtime, threads
from jaxfill.core.threads import Item, Output

_QUEUED = 2  # items of a worker, so that it has work while this process is busy with its own

_function: Callable[[Any], Any]  # set in a worker


def in_order(function: Callable[[Item], Output], items: Iterable[Item]) -> Iterator[Output]:
    """As `threads.in_order`, but each job after the first is a process on the CPU.

    The function must be pure. It and the items must be picklable, and there must be an item.
    This process works alone until a worker is ready, and takes an item whenever all have enough.
    """
    count = threads.jobs() - 1
    # In a program that embeds Python, the executable is that program.
    if not count or not Path(sys.executable or "").name.lower().startswith("python"):
        yield from threads.in_order(function, items)
        return
    rest, due = iter(items), deque[tuple[Any, Future[Any]]]()  # an item only if a worker has it

    def next_output() -> Output:
        item, future = due.popleft()
        if future.exception():
            return function(item)
        return future.result() if item is None else _load_and_delete(future.result())

    with contextlib.ExitStack() as stack:
        item, probe = next(rest), Future[str]()
        with contextlib.suppress(Exception):  # the system may grant no process, semaphore or file
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="jaxfill-")))
            pool = _pool(function, count, folder)
            stack.callback(pool.shutdown, kill_workers=True)
            probe = pool.submit(_hash_of_output, item)
        output = function(item)
        expected = _hash(output)
        yield output
        del output
        for number, item in enumerate(rest):
            is_ready = probe.done() and not probe.exception() and probe.result() == expected
            future = None
            if is_ready and sum(not each.done() for _, each in due) < _QUEUED * count:
                with contextlib.suppress(BrokenExecutor):
                    future = pool.submit(_store_output, item, folder / str(number))
            due.append((item, future) if future else (None, Future()))
            if not future:
                due[-1][1].set_result(function(item))
            while due and (due[0][1].done() or len(due) > 2 * _QUEUED * count + 1):
                yield next_output()
        while due:
            yield next_output()


def _pool(function: Callable[[Any], Any], count: int, folder: Path) -> Any:
    from joblib.externals import loky

    (folder / "function").write_bytes(pickle.dumps(function))
    return loky.ProcessPoolExecutor(
        count,
        initializer=_set_up_worker,
        initargs=(os.getpid(), folder),
        env={"JAX_PLATFORMS": "cpu"},  # for `reuse_freed_memory`, on a host with an accelerator
    )


def _set_up_worker(parent: int, folder: Path) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)

    global _function
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C
    warnings.simplefilter("ignore")
    runtime.reuse_freed_memory()
    if os.name == "posix":  # on Windows, a launcher may stand between the two
        threading.Thread(target=end_with_parent, daemon=True).start()
    _function = pickle.loads((folder / "function").read_bytes())
    runtime.repairing.__enter__()
    gc.freeze()  # without psutil, loky collects garbage every second


def _hash_of_output(item: Any) -> str:
    return _hash(_function(item))


def _hash(output: Any) -> str:
    import joblib

    return str(joblib.hash(output))


def _store_output(item: Any, path: Path) -> Path:
    """Not through loky's pipe, which waits forever for a worker that is killed while it sends."""
    path.write_bytes(pickle.dumps(_function(item), protocol=5))
    return path


def _load_and_delete(path: Path) -> Any:
    output = pickle.loads(path.read_bytes())
    path.unlink()
    return output
