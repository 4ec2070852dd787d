"""A function of fixed windows, applied to a signal of any length without seams."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.numerics.signals import Signal

Windows = Float[np.ndarray, "window channel time"]

_SAMPLES_AT_ONCE = 1 << 12


def by_windows(
    function: Callable[[Windows], Mapping[str, Any]],
    signal: Signal,
    window: int,
    wanted: Bool[np.ndarray, " time"],
) -> dict[str, Signal]:
    """Blends half-overlapping windows, each weighted most in its middle.

    Only windows that hold a `wanted` instant are run, and there must be one. The result is NaN
    where no window had an answer. `function` always gets one shape, so it compiles once.
    """
    length = signal.shape[1]
    signal = np.pad(signal, ((0, 0), (0, max(window - length, 0))), constant_values=np.nan)
    last = signal.shape[1] - window
    starts = [*range(0, last, max(window // 2, 1)), last]
    starts = [start for start in starts if wanted[start : start + window].any()]
    taper = np.sin(np.pi * (np.arange(window) + 0.5) / window) ** 2
    at_once = max(_SAMPLES_AT_ONCE // window, 1)
    sums: dict[str, Float[np.ndarray, "2 channel time"]] = {}
    for first in range(0, len(starts), at_once):
        some = starts[first : first + at_once]
        windows = np.stack([signal[:, s : s + window] for s in np.resize(some, at_once)])
        outputs = {name: np.asarray(values) for name, values in function(windows).items()}
        sums = sums or {name: np.zeros((2, *signal.shape)) for name in outputs}
        for row, start in enumerate(some):
            for name, values in outputs.items():
                answers = [np.nan_to_num(values[row]), np.isfinite(values[row])]
                sums[name][..., start : start + window] += taper * np.array(answers)
    return {
        name: (total / np.where(weight > 0, weight, np.nan))[:, :length]
        for name, (total, weight) in sums.items()
    }


def fill_each_channel(
    function: Callable[[Windows], Mapping[str, Any]], signal: Signal, window: int
) -> Signal:
    """The "mean" of a function of one channel, for each channel that has both gaps and samples."""
    values, missing = np.full(signal.shape, np.nan), np.isnan(signal)
    for row in np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1)):
        values[row] = by_windows(function, signal[row, None], window, missing[row])["mean"][0]
    return values
