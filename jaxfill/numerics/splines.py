"""The spherical spline of Perrin et al. (1989), with the constants of MNE-Python.

For electrodes in the unit directions r_i, and with the Legendre polynomials P_k, the field is

    v(r) = c_0 + sum_i c_i g(r · r_i),    g(x) = sum_k (2k + 1) P_k(x) / (4π (k (k + 1))⁴)

where (G + ridge I) c + c_0 = v at the observed electrodes, and sum_i c_i = 0.

All but `interpolate` take NumPy arrays too, so the method `spline` has them in float64.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.core.late import Array, jax, jnp
from jaxfill.numerics import geometry
from jaxfill.numerics.batching import batched

_STIFFNESS = 4
_ORDERS = np.arange(1.0, 51)
_TERMS = np.r_[0, (2 * _ORDERS + 1) / (4 * np.pi * (_ORDERS * (_ORDERS + 1)) ** _STIFFNESS)]
_RIDGE = 1e-5
_VALUES_AT_ONCE = 1 << 25  # in the systems of the instants that are solved side by side


def directions(
    positions: Float[Any, "channel 3"], origin: Float[Any, " 3"] | None = None
) -> Float[Any, "channel 3"]:
    """Unit vectors, or zeros for a position of NaN. Without an `origin`, a sphere is fitted."""
    xp = positions.__array_namespace__()
    centre = geometry.sphere_centre(positions) if origin is None else origin
    offsets = xp.where(xp.isfinite(positions), positions - centre, 0.0)
    squares = (offsets**2).sum(axis=1, keepdims=True)
    return offsets / xp.sqrt(xp.where(squares > 0, squares, 1.0))


def kernel(directions: Float[Any, "channel 3"], lowest: int = 1) -> Float[Any, "channel channel"]:
    """The matrix G, from the Legendre terms of order `lowest` and above."""
    terms = np.where(np.arange(len(_TERMS)) >= lowest, _TERMS, 0.0).astype(directions.dtype)
    return np.polynomial.legendre.legval(directions @ directions.T, terms)


def bordered(kernel: Float[Any, "channel channel"]) -> Float[Any, "channel+1 channel+1"]:
    """The matrix of the equations for (c, c_0), when every electrode is observed."""
    xp, count = kernel.__array_namespace__(), len(kernel)
    ridge = np.diag(np.append(np.full(count, _RIDGE), -1.0)).astype(kernel.dtype)
    return xp.pad(kernel, (0, 1), constant_values=1.0) + ridge


def interpolate(
    directions: Float[Array, "channel 3"],
    signal: Float[Array, "channel time"],
    usable: Bool[Array, " channel"] | Bool[Array, "channel time"],
) -> Float[Array, "channel time"]:
    """The spline through the `usable` samples, at the other electrodes. It is 0 without any."""
    # The first-order term, F Fᵀ, is 50 times the next, and its rounding would drown the rest
    # of G in float32. So Fᵀ c gets three unknowns of its own.
    factor = jnp.pad(float(np.sqrt(_TERMS[1])) * directions, ((0, 1), (0, 0)))
    rest, identity = bordered(kernel(directions, lowest=2)), jnp.eye(3, dtype=factor.dtype)
    system = jnp.block([[rest, factor], [factor.T, -identity]])
    if usable.ndim == 1:
        return _through(system, signal, usable)

    @jax.checkpoint  # a gradient would otherwise keep a factorisation for every instant
    def instant(values: Array, usable: Array) -> Array:
        return _through(system, values[:, None], usable)[:, 0]

    channels, length = signal.shape
    parts = -(-length * system.size // _VALUES_AT_ONCE)
    if parts <= 1:
        return batched(instant)(signal.T, usable.T).T
    stacks = [
        jnp.pad(array.T, ((0, -length % parts), (0, 0))).reshape(parts, -1, channels)
        for array in (signal, usable)
    ]
    joined = jax.lax.map(lambda part: batched(instant)(*part), stacks)
    return joined.reshape(-1, channels)[:length].T


def _through(
    system: Float[Array, "unknown unknown"],
    signal: Float[Array, "channel time"],
    usable: Bool[Array, " channel"],
) -> Float[Array, "channel time"]:
    extra = len(system) - len(usable)
    kept = jnp.append(usable, jnp.full(extra, usable.any()))
    # The rows of an identity stand in for the other electrodes, so the shape is always the same.
    reduced = jnp.where(kept[:, None] & kept, system, jnp.eye(len(kept), dtype=system.dtype))
    known = jnp.where(usable[:, None], signal, 0.0)
    # A spline passes a common offset on unchanged, so taking it off only saves digits.
    common = known.sum(axis=0) / jnp.maximum(usable.sum(), 1)
    centred = jnp.pad(jnp.where(usable[:, None], known - common, 0.0), ((0, extra), (0, 0)))
    return common + system[:-extra] @ jnp.linalg.solve(reduced, centred)
