"""Settings of the process that decide speed: the cache of compiled code, threads, the allocator.

A repair changes the first two only while it runs, and the environment can switch each off.
"""

import atexit
import contextlib
import ctypes
import functools
import gc
import importlib.util
import os
import platform
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxfill.core import late, settings

CACHE_MB, LIMIT_BLAS = "JAXFILL_CACHE_MB", "JAXFILL_LIMIT_BLAS"

_DEFAULT_CACHE_BYTES = 500e6
_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8  # from malloc.h


@functools.cache
def reuse_freed_memory() -> None:
    """On a CPU, XLA frees its scratch space after each step. glibc would return it to the system,
    and faulting it in again can take as long as the step. Call this before JAX starts its threads.

    Beside an accelerator, one arena would only make the many threads of its host wait for a lock.
    """
    if platform.libc_ver()[0] == "glibc" and not _may_use_an_accelerator():
        for option, value in ((_TRIM_THRESHOLD, 2**31 - 1), (_MMAP_MAX, 0), (_ARENA_MAX, 1)):
            ctypes.CDLL(None).mallopt(option, value)


def _may_use_an_accelerator() -> bool:
    """Asking JAX would start its threads."""
    has_plugin = any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))
    return has_plugin and os.environ.get("JAX_PLATFORMS") != "cpu"


def release_freed_memory() -> None:
    """glibc keeps what a thread has freed for that thread, where the next stage cannot use it.

    After `reuse_freed_memory`, all threads share what is freed, and there is no need.
    """
    is_shared = reuse_freed_memory.cache_info().currsize and not _may_use_an_accelerator()
    if platform.libc_ver()[0] == "glibc" and not is_shared:
        ctypes.CDLL(None).malloc_trim(0)


@functools.cache
def exit_without_collecting() -> None:
    """As Python exits, it looks for garbage among all that JAX and SciPy have imported. That takes
    a tenth of a short repair's time, and a command that has closed its files has no use for it.
    """
    atexit.register(gc.freeze)


@contextlib.contextmanager
def cached_compilations() -> Iterator[None]:
    """Uses the user's cache folder, unless JAX has been given one or it cannot be written."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    given = jax.config.values["jax_compilation_cache_dir"]
    if "://" in str(given):
        # JAX would hand XLA the address for its autotuning cache, and XLA opens only local files.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    most_bytes = settings.megabytes(CACHE_MB, _DEFAULT_CACHE_BYTES)
    if given or not most_bytes or not (folder := _cache_folder(os.environ.get("XDG_CACHE_HOME"))):
        yield
        return
    ours = {
        "jax_compilation_cache_dir": str(folder),
        "jax_compilation_cache_max_size": most_bytes,
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    with contextlib.ExitStack() as stack:
        stack.callback(compilation_cache.reset_cache)
        for name, value in ours.items():
            stack.callback(jax.config.update, name, jax.config.values[name])
            jax.config.update(name, value)
        yield


@functools.cache
def _cache_folder(above: str | None) -> Path | None:
    """None if it cannot be written or locked, where JAX would warn at every compilation."""
    import filelock

    try:
        folder = Path(above or Path.home() / ".cache") / "jaxfill"
        folder.mkdir(parents=True, exist_ok=True)
        # Under a size limit, JAX stores nothing more once a program lacks its time of last use.
        # Those of an unlimited cache do, and so may that of a killed process.
        with filelock.FileLock(folder / ".lockfile", timeout=10, fallback_to_soft=False):
            names = {path.name for path in folder.iterdir()}
            for name in {re.sub("-cache$", "-atime", name) for name in names} - names:
                (folder / name).touch()
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


class _Repairs:
    """Holds the settings from the first repair's start to the last one's end, in any thread.

    The cache is set only once JAX has been imported.
    """

    def __init__(self) -> None:
        self._lock, self._running, self._stack = threading.Lock(), 0, contextlib.ExitStack()
        self._has_jax = False
        late.with_jax(self._on_import)

    def _on_import(self, _: object) -> None:
        with self._lock:
            self._has_jax = True
            if self._running:
                self._stack.enter_context(cached_compilations())

    def __enter__(self) -> None:
        with self._lock:
            if not self._running:
                limits_blas = settings.number(LIMIT_BLAS, 1)
                settings.megabytes(CACHE_MB, _DEFAULT_CACHE_BYTES)  # or it might fail an import
                if self._has_jax:
                    self._stack.enter_context(cached_compilations())
                # Between small products, BLAS's idle threads would spin on the cores that we need.
                if limits_blas:
                    self._stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self._running += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._running -= 1
            if not self._running:
                self._stack.close()


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own, which must be loaded to be found)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


repairing = _Repairs()
