"""How much memory a process may fill with windows."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from jaxfill.core import settings

MEMORY_MB = "JAXFILL_INPUT_MB"

_SHARE = 1 / 16  # so that eight runs on one host leave half of it free


def input_bytes(root: Path = Path("/")) -> int:
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return settings.megabytes(MEMORY_MB, _SHARE * min([physical, *_limits(root)]))


def _limits(root: Path) -> Iterator[int]:
    """Of a container or a scheduler's job. Any control group above the process's may set one."""
    try:
        groups = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for group in (Path(line.split(":", 2)[2].lstrip("/")) for line in groups):
        for above in (group, *group.parents):
            for name in (above / "memory.max", "memory" / above / "memory.limit_in_bytes"):
                with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                    yield int((root / "sys/fs/cgroup" / name).read_text())
