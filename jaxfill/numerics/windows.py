"""Cut a signal into windows of one size, and join them again by weighted overlap-add.

    joined[t] = sum_k weight[t - start_k] * window_k[t - start_k]

One size means one compilation, whatever the signal's length. Time is the last axis. NumPy arrays
stay on the host, and JAX arrays may be traced. The starts and the weight are never traced.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxfill.core.late import Array, jax, jnp

Starts = Int[np.ndarray, " window"]  # may lie before the signal, and windows may run past its end
Weight = Float[np.ndarray, " size"]

_SAMPLES_AT_ONCE = 1 << 12  # of each channel, in one call of the function that `blend` runs


def grid(length: int, size: int, hop: int, past: int = 0) -> Starts:
    """Starts on a grid that began `past` samples earlier. Windows at the ends are moved to fit."""
    last = max(length - size, 0)
    return np.unique(np.r_[0, np.arange(-past % hop, last, hop), last])


def touching(
    starts: Starts, weight: Weight, wanted: Bool[np.ndarray, " time"]
) -> Int[np.ndarray, " kept"]:
    """The starts of the windows that give weight to a `wanted` instant."""
    first, stop = _support(weight)
    before = np.r_[0, np.cumsum(wanted)]
    return starts[
        before.take(starts + stop, mode="clip") > before.take(starts + first, mode="clip")
    ]


def cut(
    signal: Shaped[np.ndarray | Array, "*row time"],
    starts: Starts,
    size: int,
    outside: float | None = None,
) -> Shaped[Any, "window *row size"]:
    """The windows. Beyond its ends the signal is mirrored, or has the value `outside`."""
    length = signal.shape[-1]
    if not isinstance(signal, np.ndarray):
        times = starts[:, None] + np.arange(size)
        folded = np.minimum(times % (2 * length), (-1 - times) % (2 * length))
        taken = signal.take(folded, axis=-1)
        taken = taken if outside is None else jnp.where(folded == times, taken, outside)
        return jnp.moveaxis(taken, -2, 0)
    windows = np.empty((len(starts), *signal.shape[:-1], size), signal.dtype)
    for window, start in zip(windows, starts.tolist(), strict=True):
        # Slices of the signal and of its mirror image are several times as fast as a gather.
        for turn in range(start // length, -(-(start + size) // length)):
            shift = start - turn * length
            low, high = max(-shift, 0), min(length - shift, size)
            part = signal[..., :: -1 if turn % 2 else 1][..., low + shift : high + shift]
            window[..., low:high] = outside if turn and outside is not None else part
    return windows


def overlap_add(
    windows: Shaped[np.ndarray | Array, "window *row size"],
    starts: Starts,
    weight: Weight,
    length: int,
    onto: Float[np.ndarray, "*row time"] | None = None,
) -> Float[Any, "*row time"]:
    """The weighted sum of the windows. On the host it can be added `onto` an earlier one."""
    first, stop = _support(weight)
    shape = (*windows.shape[1:-1], length)
    if not isinstance(windows, np.ndarray):
        weighted = windows[..., first:stop] * weight[first:stop].astype(windows.dtype)
        times = starts[:, None] + np.arange(first, stop)
        places = jnp.zeros(shape, windows.dtype).at[..., np.where(times < 0, length, times)]
        return places.add(jnp.moveaxis(weighted, 0, -2), mode="drop")
    total = np.zeros(shape, np.result_type(windows, weight)) if onto is None else onto
    for start, window in zip(starts, windows, strict=True):
        low, high = max(-start, first), min(length - start, stop)
        if low < high:
            total[..., start + low : start + high] += window[..., low:high] * weight[low:high]
    return total


def apply(
    function: Callable[..., Any],
    signals: Sequence[np.ndarray | Array],
    starts: Starts,
    weight: Weight,
    *,
    at_once: int,
    outside: float | None = None,
    average: bool = False,
) -> Any:
    """Runs `function` on the windows of the signals, and joins what it gives.

    Args:
        function: Takes a stack of windows of each signal, and gives a stack or a pytree of stacks.
        signals: Of one length. If any is a JAX array, all windows go through in one call, and the
            result is made of JAX arrays.
        starts: At least one.
        weight: Its length is the size of a window.
        at_once: On the host, the depth of every stack. Windows of zeros complete the last one.
        outside: As for `cut`.
        average: Divides by the sum of the weights, and leaves NaN out of both sums. The result is
            then NaN where no window has a value.
    """
    length, size = signals[0].shape[-1], len(weight)
    on_host = all(isinstance(signal, np.ndarray) for signal in signals)
    numpy: Any = np if on_host else jnp
    at_once = at_once if on_host else len(starts)
    sums: dict[int, Any] = {}
    for first in range(0, len(starts), at_once):
        some = starts[first : first + at_once]
        stacks = [_deepened(cut(signal, some, size, outside), at_once) for signal in signals]
        outputs, rebuilt = _flattened(function(*stacks))
        for index, output in enumerate(outputs):
            windows = numpy.asarray(output)[: len(some)]
            if average:
                known = numpy.isfinite(windows)
                windows = numpy.stack([numpy.where(known, windows, 0), known], axis=1)
            sums[index] = overlap_add(windows, some, weight, length, sums.get(index))
    return rebuilt([_quotient(*one) if average else one for one in sums.values()])


def blend(
    function: Callable[..., Any],
    signal: Float[np.ndarray, "channel time"],
    size: int,
    wanted: Bool[np.ndarray, " time"],
    in_one_call: bool = False,
) -> Any:
    """Averages what `function` gives for half-overlapping windows, under a Hann taper.

    Only windows that hold a `wanted` instant are run, and there must be one. A signal that is
    shorter than a window is padded with NaN. The stacks have one depth, unless `in_one_call`.
    """
    taper = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2
    starts = touching(grid(len(wanted), size, max(size // 2, 1)), taper, wanted)
    at_once = len(starts) if in_one_call else max(_SAMPLES_AT_ONCE // size, 1)
    return apply(function, [signal], starts, taper, at_once=at_once, outside=np.nan, average=True)


def blend_each_channel(
    function: Callable[..., Any], signal: Float[np.ndarray, "channel time"], size: int
) -> Float[np.ndarray, "channel time"]:
    """`blend` for a function of one channel. It runs on those that have both NaN and samples."""
    values, missing = np.full(signal.shape, np.nan), np.isnan(signal)
    for row in np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1)):
        values[row] = blend(function, signal[row, None], size, missing[row])[0]
    return values


def _flattened(tree: Any) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """Its leaves, and the way back. An array of the host, or a list of arrays, needs no JAX."""
    if isinstance(tree, np.ndarray | list):
        return (tree, list) if isinstance(tree, list) else ([tree], itemgetter(0))
    leaves, structure = jax.tree.flatten(tree)
    return leaves, partial(jax.tree.unflatten, structure)


def _support(weight: Weight) -> tuple[int, int]:
    places = np.flatnonzero(weight)
    return int(places[0]), int(places[-1]) + 1


def _deepened(stack: Any, depth: int) -> Any:
    if len(stack) == depth:
        return stack
    return np.concatenate([stack, np.zeros((depth - len(stack), *stack.shape[1:]), stack.dtype)])


def _quotient(total: Any, weights: Any) -> Any:
    if isinstance(total, np.ndarray):
        with np.errstate(invalid="ignore"):
            return total / weights
    # A division by zero would put NaN into the gradient, even where it is not selected.
    return jnp.where(weights > 0, total / jnp.where(weights > 0, weights, 1), jnp.nan)
