"""The observed samples on either side of each gap, and the interpolation between them.

An Ornstein-Uhlenbeck process has the correlation `exp(-lag / memory)`. If `a` and `b` are its
correlations with the samples at a gap's two edges, its conditional mean in the gap is

    (x_before a (1 - b²) + x_after b (1 - a²)) / (1 - a² b²).
"""

from typing import Any

import jax
import numpy as np
from array_api_compat import is_lazy_array
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxfill.numerics.arrays import AnyArray, namespace

_NO_EDGE = 1e9  # samples; the distance to an edge that does not exist

Mask = Bool[AnyArray, "channel time"]
Indices = Int[AnyArray, "channel time"]
Samples = Float[AnyArray, "channel time"]


def edge_distances(missing: Mask, dtype: Any) -> tuple[Samples, Samples]:
    """The number of samples back to the last observed one, and ahead to the next."""
    return _distances(*_nearest_observed(missing), dtype)


def ornstein_uhlenbeck_fill(signal: Samples, missing: Mask, memory: float | Array) -> Samples:
    """Fills each gap by the formula above. `memory` is in samples."""
    xp, (before, after) = namespace(signal), _nearest_observed(missing)
    a, b = (xp.exp(-distance / memory) for distance in _distances(before, after, signal.dtype))
    known = xp.where(missing, 0.0, signal)
    rows = signal.shape[1] * xp.arange(len(signal))[:, None]
    x_before, x_after = (
        xp.take(known, rows + index.clip(0, signal.shape[1] - 1), mode="clip")
        for index in (before, after)
    )
    weighted = x_before * a * (1 - b**2) + x_after * b * (1 - a**2)
    return xp.where(missing, weighted / xp.maximum(1 - (a * b) ** 2, 1e-12), signal)


bridge = jax.jit(ornstein_uhlenbeck_fill)  # for windows whose shape recurs


def _nearest_observed(missing: Mask) -> tuple[Indices, Indices]:
    """The index of the last observed sample (or -1), and of the next one (or the length)."""
    xp, length = namespace(missing), missing.shape[1]
    time = xp.arange(length, dtype=np.int32)
    before, after = xp.where(missing, -1, time), xp.where(missing, length, time)
    if not is_lazy_array(missing):
        return np.maximum.accumulate(before, 1), np.minimum.accumulate(after[:, ::-1], 1)[:, ::-1]
    return jax.lax.cummax(before, axis=1), jax.lax.cummin(after, axis=1, reverse=True)


def _distances(before: Indices, after: Indices, dtype: Any) -> tuple[Samples, Samples]:
    xp, length = namespace(before), before.shape[1]
    time = xp.arange(length, dtype=np.int32)
    return (
        xp.where(before < 0, _NO_EDGE, (time - before).astype(dtype)),
        xp.where(after >= length, _NO_EDGE, (after - time).astype(dtype)),
    )
