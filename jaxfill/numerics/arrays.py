"""Tools for functions that run on NumPy arrays and on traced JAX arrays alike.

Such a function keeps float64 offsets and needs no compilation when the engine calls it on the host,
and the same lines go through `jit`, `vmap` and `grad`. array-api-compat tells the kinds apart, and
array-api-extra's `at` updates either. A function branches on `is_lazy_array` only for what the
array API lacks: control flow, rules of differentiation, and shapes that depend on values, by which
the host skips the rows and instants that have no gap. On the host, signals may have a leading
axis of epochs, each of which is treated as if it came alone.
"""

import math
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, TypeAlias

import numpy as np
from array_api_compat import is_lazy_array
from jaxtyping import Bool, Float, Shaped

from jaxfill.core.late import jax, jnp
from jaxfill.numerics.linalg import solve_small

AnyArray: TypeAlias = Any  # A static checker cannot tell that a call's arrays are of one kind.

_VALUES_AT_ONCE = 1 << 18


def namespace(array: AnyArray) -> Any:
    """`numpy` or `jax.numpy`, whichever the array belongs to."""
    return jnp if is_lazy_array(array) else np


def may_have_any(mask: Bool[AnyArray, "..."]) -> bool:
    """False only if the mask is known to be all False. A JAX array's values are not known."""
    return is_lazy_array(mask) or bool(mask.any())


def possibly_true(mask: Bool[AnyArray, "*index"]) -> AnyArray | slice:
    """An index of the True entries, or of all entries if their values are not known."""
    return slice(None) if is_lazy_array(mask) or mask.all() else np.flatnonzero(mask)


def take(
    array: Shaped[AnyArray, "*row time"], times: AnyArray | slice
) -> Shaped[AnyArray, "*row _"]:
    """`array[..., times]`, which NumPy would lay out with time as its slowest axis."""
    return array[..., times] if isinstance(times, slice) else array.take(times, axis=-1)


def spread(
    values: Float[AnyArray, "*row _"], times: AnyArray | slice, length: int
) -> Float[AnyArray, "*row _"]:
    """The inverse of `take`, with zeros at the other instants. A slice must be that of all."""
    if isinstance(times, slice):
        return values
    whole = np.zeros((*values.shape[:-1], length), values.dtype)
    # An index of the last axis alone would walk through memory column by column.
    whole.ravel()[np.arange(0, whole.size, length).reshape(*whole.shape[:-1], 1) + times] = values
    return whole


def in_any_epoch(mask: Bool[AnyArray, "*epoch index"]) -> Bool[AnyArray, " index"]:
    return mask.any(axis=tuple(range(mask.ndim - 1)))


def end_to_end(epochs: Shaped[AnyArray, "*epoch row time"]) -> Shaped[AnyArray, "row _"]:
    return epochs.swapaxes(0, -2).reshape(epochs.shape[-2], -1)


def in_epochs(
    signal: Shaped[AnyArray, "row time"], epochs: tuple[int, ...]
) -> Shaped[AnyArray, "*epoch row _"]:
    """The inverse of `end_to_end`. `epochs` holds their number, or is empty for no such axis."""
    return signal.reshape(len(signal), *epochs, -1).swapaxes(0, -2)


def if_any(
    mask: Bool[AnyArray, "..."], then: Callable[[], AnyArray], otherwise: Callable[[], AnyArray]
) -> AnyArray:
    """Evaluates only one of the two functions, as `jax.lax.cond` does."""
    if is_lazy_array(mask):
        return jax.lax.cond(mask.any(), then, otherwise)
    return then() if mask.any() else otherwise()


def row_blocks(array: np.ndarray) -> list[slice]:
    """A few rows at a time, which stay within the processor's cache and need little memory."""
    step = max(_VALUES_AT_ONCE // max(array[:1].size, 1), 1)
    return [slice(first, first + step) for first in range(0, len(array), step)]


def in_stacks(
    function: Callable[..., np.ndarray], *lists: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """`map`, which gives `function` short signals of one shape together, as epochs."""
    results: list[np.ndarray] = []
    for shape, alike in groupby(zip(*lists, strict=True), lambda each: each[0].shape):
        items, step = list(alike), max(_VALUES_AT_ONCE // max(math.prod(shape), 1), 1)
        for first in range(0, len(items), step):
            some = items[first : first + step]
            stacks = map(np.stack, zip(*some, strict=True))
            results.extend(function(*stacks) if len(some) > 1 else [function(*some[0])])
    return results


def replace_rows(
    array: Float[AnyArray, "*epoch row time"],
    rows: Bool[AnyArray, "*#epoch row"],
    function: Callable[..., Any],
    *arguments: Any,
    in_place: bool = False,
) -> Float[AnyArray, "*epoch row time"]:
    """`array` with `function(*arguments)` in the given rows. It must treat each row on its own.

    With `in_place`, the host may overwrite the array.
    """
    if is_lazy_array(array):
        return jnp.where(rows[:, None], function(*arguments), array)
    if rows.any():
        array, shape = array if in_place else array.copy(order="K"), array.shape[:-1]
        chosen = np.broadcast_to(rows, shape).nonzero()
        step = max(_VALUES_AT_ONCE // array.shape[-1], 1)
        whole = [x if x is None else np.broadcast_to(x, (*shape, x.shape[-1])) for x in arguments]
        for first in range(0, len(chosen[0]), step):
            some = tuple(index[first : first + step] for index in chosen)
            array[some] = function(*(each if each is None else each[some] for each in whole))
    return array


def pad_rows(
    array: Shaped[AnyArray, "*epoch _ time"], count: int
) -> Shaped[AnyArray, "*epoch _ time"]:
    """Appends rows of zeros until there are `count`."""
    widths = [(0, 0)] * (array.ndim - 2) + [(0, count - array.shape[-2]), (0, 0)]
    return namespace(array).pad(array, widths) if widths[-2][1] else array


def solve_each(
    matrices: Float[AnyArray, "*batch n n"], right: Float[AnyArray, "*batch n"]
) -> Float[AnyArray, "*batch n"]:
    """Solves many small positive definite systems."""
    if not is_lazy_array(right):
        return np.linalg.solve(matrices, right[..., None])[..., 0]
    # Implicit differentiation saves storing every step of the elimination.
    return jax.lax.custom_linear_solve(
        lambda solution: jnp.sum(matrices * solution[:, None], axis=2),
        right,
        lambda _, right: solve_small(jnp.asarray(matrices), right),
        symmetric=True,
    )
