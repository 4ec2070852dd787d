"""Keep freed memory for the next training step."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8  # from malloc.h


def reuse_freed_memory() -> None:
    """On a CPU, XLA frees its scratch space after each step. glibc would return it to the system,
    and faulting it in again can take as long as the step. Call this before JAX starts its threads.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, value in ((_TRIM_THRESHOLD, 2**31 - 1), (_MMAP_MAX, 0), (_ARENA_MAX, 1)):
            ctypes.CDLL(None).mallopt(option, value)
