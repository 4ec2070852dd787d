"""A function of fixed windows, applied to a signal of any length without seams."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxfill.methods.base import Signal

Windows = Float[np.ndarray, "window channel time"]

_SAMPLES_AT_ONCE = 1 << 12


def by_windows(
    function: Callable[[Windows], Mapping[str, Any]], signal: Signal, window: int
) -> dict[str, Signal]:
    """Blends half-overlapping windows, each weighted most in its middle.

    `function` always gets one shape, so it compiles once; NaN stands for what does not exist.
    """
    length = signal.shape[1]
    signal = np.pad(signal, ((0, 0), (0, max(window - length, 0))), constant_values=np.nan)
    last = signal.shape[1] - window
    starts = [*range(0, last, max(window // 2, 1)), last]
    taper = np.sin(np.pi * (np.arange(window) + 0.5) / window) ** 2
    at_once = max(_SAMPLES_AT_ONCE // window, 1)
    weight = np.zeros(signal.shape[1])
    sums: dict[str, Signal] = {}
    for first in range(0, len(starts), at_once):
        some = starts[first : first + at_once]
        windows = np.stack([signal[:, s : s + window] for s in np.resize(some, at_once)])
        outputs = {name: np.asarray(values) for name, values in function(windows).items()}
        sums = sums or {name: np.zeros(signal.shape) for name in outputs}
        for row, start in enumerate(some):
            weight[start : start + window] += taper
            for name, values in outputs.items():
                sums[name][:, start : start + window] += taper * values[row]
    return {name: (total / weight)[:, :length] for name, total in sums.items()}
