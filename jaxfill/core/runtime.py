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
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxfill.core.errors import InputError

CACHE_MB, LIMIT_BLAS = "JAXFILL_CACHE_MB", "JAXFILL_LIMIT_BLAS"

_DEFAULT_CACHE_MB = 500
_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8  # from malloc.h
_FOLDER, _LEAST_SECONDS = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"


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

    before = {name: jax.config.values[name] for name in (_FOLDER, _LEAST_SECONDS)}
    if "://" in str(before[_FOLDER]):
        # JAX would hand XLA the address for its autotuning cache, and XLA opens only local files.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    most_bytes = 1e6 * _setting(CACHE_MB, _DEFAULT_CACHE_MB)
    if before[_FOLDER] or not most_bytes or not (folder := _cache_folder()):
        yield
        return
    jax.config.update(_FOLDER, str(folder))
    jax.config.update(_LEAST_SECONDS, 0.0)
    changed_before = _changed_at(folder)
    try:
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        if _changed_at(folder) != changed_before:
            prune(folder, most_bytes)


def prune(folder: Path, most_bytes: float) -> None:
    """Deletes the compiled programs that were used longest ago, until the rest fit."""
    # Another process may be pruning too, and then leaves the cache small enough itself.
    with contextlib.suppress(OSError):
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        total = 0
        for status, path in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
            total += status.st_size
            if total > most_bytes:
                path.unlink()


def _changed_at(folder: Path) -> int:
    return folder.stat().st_mtime_ns if folder.exists() else 0


def _setting(name: str, default: float) -> float:
    text = os.environ.get(name, "").strip()
    if text and not text.replace(".", "", 1).isdecimal():
        raise InputError(f"{name} is {text!r}. Set it to a number, or to 0 to switch that off.")
    return float(text or default)


def _cache_folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxfill"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


class _Repairs:
    """Holds the settings from the first repair's start to the last one's end, in any thread."""

    def __init__(self) -> None:
        self._lock, self._running, self._stack = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._running:
                limits_blas = _setting(LIMIT_BLAS, 1)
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
