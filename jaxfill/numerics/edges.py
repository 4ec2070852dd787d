"""The observed samples on either side of each gap, and the interpolation between them.

An Ornstein-Uhlenbeck process has the correlation `exp(-lag / memory)`. If `a` and `b` are its
correlations with the samples at a gap's two edges, its conditional mean in the gap is

    (x_before a (1 - b²) + x_after b (1 - a²)) / (1 - a² b²).
"""

from typing import Any

import numpy as np
from array_api_compat import is_lazy_array
from jaxtyping import Bool, Float, Int

from jaxfill.core.late import Array, jax, jit, jnp
from jaxfill.numerics.arrays import AnyArray, namespace

_NO_EDGE = 1e9  # samples; the distance to an edge that does not exist

Mask = Bool[AnyArray, "*row time"]
Indices = Int[AnyArray, "*row time"]
Samples = Float[AnyArray, "*row time"]


def with_edges(damaged: Bool[AnyArray, " time"]) -> Bool[AnyArray, " time"]:
    """These instants and the one to each side. A gap keeps its edges if the rest is cut out."""
    padded = namespace(damaged).pad(damaged, 1)
    return padded[:-2] | padded[1:-1] | padded[2:]


def edge_distances(missing: Mask, dtype: Any) -> tuple[Samples, Samples]:
    """The number of samples back to the last observed one, and ahead to the next."""
    if is_lazy_array(missing):
        return _distances(*_nearest_observed(missing), dtype)
    back, ahead = np.zeros((2, *missing.shape), dtype)
    back[missing], ahead[missing] = _edges_of_each_missing(back, missing)[2:]
    return back, ahead


def ornstein_uhlenbeck_fill(signal: Samples, missing: Mask, memory: float | Array) -> Samples:
    """Fills each gap by the formula above. `memory` is in samples."""
    xp = namespace(signal)

    def between(x_before: Any, x_after: Any, back: Any, ahead: Any) -> Any:
        a, b = xp.exp(-back / memory), xp.exp(-ahead / memory)
        weighted = x_before * a * (1 - b**2) + x_after * b * (1 - a**2)
        return weighted / xp.maximum(1 - (a * b) ** 2, 1e-12)

    if not is_lazy_array(signal):
        filled = signal.copy()
        filled[missing] = between(*_edges_of_each_missing(filled, missing))
        return filled
    edges, known = _nearest_observed(missing), xp.where(missing, 0.0, signal)
    last = signal.shape[-1] - 1
    x_before, x_after = (xp.take_along_axis(known, at.clip(0, last), -1) for at in edges)
    return xp.where(missing, between(x_before, x_after, *_distances(*edges, signal.dtype)), signal)


bridge = jit(ornstein_uhlenbeck_fill)  # for windows whose shape recurs


def _edges_of_each_missing(signal: np.ndarray, missing: np.ndarray) -> list[np.ndarray]:
    """The samples before and after its gap, and its distances from them."""
    length = missing.shape[-1]
    changes = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2).T
    rows, (starts, stops) = changes[0] // (length + 1), changes % (length + 1)
    sizes, exists = stops - starts, np.array([starts > 0, stops < length])
    values = np.where(exists, signal.take(rows * length + [starts - 1, stops], mode="clip"), 0)
    passed = (np.arange(sizes.sum()) - (sizes.cumsum() - sizes).repeat(sizes)).astype(signal.dtype)
    at_start = np.where(exists, [np.ones_like(sizes), sizes], _NO_EDGE).astype(signal.dtype)
    back, ahead = at_start.repeat(sizes, axis=1)
    return [*values.repeat(sizes, axis=1), back + passed, ahead - passed]


def _nearest_observed(missing: Mask) -> tuple[Indices, Indices]:
    """The index of the last observed sample (or -1), and of the next one (or the length)."""
    length, axis = missing.shape[-1], missing.ndim - 1
    time = jnp.arange(length, dtype=np.int32)
    before, after = jnp.where(missing, -1, time), jnp.where(missing, length, time)
    return jax.lax.cummax(before, axis), jax.lax.cummin(after, axis, reverse=True)


def _distances(before: Indices, after: Indices, dtype: Any) -> tuple[Samples, Samples]:
    xp, length = namespace(before), before.shape[-1]
    time = xp.arange(length, dtype=np.int32)
    return (
        xp.where(before < 0, _NO_EDGE, (time - before).astype(dtype)),
        xp.where(after >= length, _NO_EDGE, (after - time).astype(dtype)),
    )
