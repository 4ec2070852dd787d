"""How fast a run goes, and how much of its devices it uses."""

import resource
import sys
import time
from collections.abc import Callable

import jax

from jaxfill.training import flops


class Pace:
    """Rates since the last reading, with the pauses to validate and to save."""

    def __init__(self, step: int, batch_size: int, flops_at: Callable[[int], int | None]) -> None:
        self._step, self._batch_size, self._flops_at = step, batch_size, flops_at
        self._began = self._since = time.monotonic()
        self.waited = 0.0

    def read(self, step: int) -> dict[str, float]:
        now = time.monotonic()
        took = max(now - self._since, 1e-9)
        values = {
            "seconds": round(now - self._began, 3),
            "samples_per_second": (step - self._step) * self._batch_size / took,
            "input_wait_seconds": self.waited,
            "input_wait_share": min(self.waited / took, 1.0),
            "peak_memory_bytes": _peak_memory(),
        }
        if count := self._flops_at(step):
            values |= arithmetic(count * (step - self._step), took)
        self._step, self._since, self.waited = step, now, 0.0
        return values


def arithmetic(count: int, seconds: float) -> dict[str, float]:
    """Over all devices. The share of the peak is left out for a chip that is not listed."""
    rate, peak = count / seconds, flops.peak(jax.local_devices()[0].device_kind)
    share = {"peak_flops_share": rate / (peak * jax.device_count())} if peak else {}
    return {"model_flops_per_second": rate, **share}


def _peak_memory() -> int:
    """Of the fullest device of this process, or on a CPU of the process itself."""
    stats = [device.memory_stats() or {} for device in jax.local_devices()]
    if on_devices := max(each.get("peak_bytes_in_use", 0) for each in stats):
        return int(on_devices)
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
