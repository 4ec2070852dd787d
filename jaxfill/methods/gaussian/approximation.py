"""A cheap approximation of the conditional covariance `Q_mm⁻¹` of the gaps in one window.

It is the preconditioner of the conjugate gradients, and its diagonal gives the error bars.

- Deep in a gap, a channel's error has its partial spectrum: that given all other channels. The
  errors of channels that are missing together covary as the inverse of their block of precision.
- Deep in a blackout, when all channels are missing, each principal component has its own spectrum.
- Near a gap's edge the neighbouring samples are known, and the error is that of one missing sample.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxfill.methods.gaussian.spectrum import Rows, Spectrum, filtered
from jaxfill.numerics.arrays import AnyArray
from jaxfill.numerics.edges import edge_distances

Window = Float[Array, "row time"]

_TILES = 64  # Within each of these parts of a window, the set of missing channels counts as fixed.
_EDGE_SECONDS = 0.02  # the time constant of the change from a gap's edge to its depth
_RIDGE = 1e-5  # on a precision of unit diagonal


def if_any(mask: Bool[Array, "..."], function: Callable[[Array], Array], window: Window) -> Window:
    """`function(window)` if the mask has a True, and else zeros at no cost."""
    return jax.lax.cond(mask.any(), function, jnp.zeros_like, window)


def approximate_covariance(
    spectrum: Spectrum,
    missing: Bool[Array, "channel time"],
    blackout: Bool[Array, " time"],
    rows: Rows,
    sfreq: float | Array,
) -> tuple[Callable[[Array], Array], Window]:
    """The product with the approximation, and the variance of each sample, for the given `rows`.

    If there is a blackout, `rows` must be the slice of all rows.
    """
    missing, power = missing[rows], spectrum.partial_power[rows]
    in_blackout = missing & blackout
    in_gap = missing & ~in_blackout
    coupling, inflation = _tile_covariances(spectrum.instant_precision[rows][:, rows], in_gap)
    back, ahead = edge_distances(missing, power.dtype)
    depth = 1 - jnp.exp(-jnp.minimum(back, ahead) / (_EDGE_SECONDS * sfreq))
    amplitude, deep = jnp.sqrt(power), in_gap * depth
    at_edges = in_gap * (1 - depth) * _interpolation_variance(power)

    def for_gaps(residual: Array) -> Array:
        tiles = filtered(amplitude, deep * residual).reshape(len(residual), _TILES, -1)
        coupled = jnp.einsum("kij,jkt->ikt", coupling, tiles).reshape(residual.shape)
        return deep * filtered(amplitude, coupled) + at_edges * residual

    alone = _gap_variance(spectrum.partial_forecast_variance[rows], back, ahead)
    variance = alone * jnp.repeat(inflation.T, missing.shape[1] // _TILES, axis=1)
    # The other channels can only add to what a channel's own samples tell.
    ceiling = _gap_variance(spectrum.forecast_variance[rows], back, ahead)
    if not isinstance(rows, slice):
        return for_gaps, missing * jnp.minimum(variance, ceiling)

    blackout_depth = blackout * jnp.min(depth, axis=0, where=in_blackout, initial=1.0)

    def for_blackouts(residual: Array) -> Array:
        power, rotated = spectrum.whitening**-2, spectrum.components.T @ (in_blackout * residual)
        deep = blackout_depth * filtered(power, blackout_depth * rotated)
        at_edges = (blackout - blackout_depth) * rotated * _interpolation_variance(power)
        return in_blackout * (spectrum.components @ (deep + at_edges))

    def for_both(residual: Array) -> Array:
        return if_any(in_gap, for_gaps, residual) + if_any(in_blackout, for_blackouts, residual)

    distances = edge_distances(in_blackout[:1], power.dtype)
    floor = in_blackout * _gap_variance(spectrum.forecast_variance, *distances)
    return for_both, missing * jnp.minimum(jnp.maximum(variance, floor), ceiling)


def level_inflation(
    power: Float[Array, "row frequency"], missing: Bool[Array, "window row time"]
) -> Float[Array, "window row 1"]:
    """The factor by which the variance grows if a row's level is the mean of its observed samples.

    That mean is a filter, and its variance is the power that the filter passes.
    """
    observed = (~missing).astype(power.dtype)
    response = jnp.fft.rfft(observed / observed.sum(axis=2, keepdims=True).clip(1))
    passed = jnp.sum(power * (response.real**2 + response.imag**2), axis=2, keepdims=True)
    return 1 + passed / power.sum(axis=1, keepdims=True)


def _interpolation_variance(power: Float[AnyArray, "row frequency"]) -> Float[Array, "row 1"]:
    """The variance of one sample given all the others: the harmonic mean of the spectrum."""
    return 1 / jnp.mean(1 / power, axis=1, keepdims=True)


def _tile_covariances(
    precision: Float[AnyArray, "row row"], missing: Bool[Array, "row time"]
) -> tuple[Float[Array, "tile row row"], Float[Array, "tile row"]]:
    """The error covariance of the channels missing in each tile, and each channel's variance.

    Both are relative to the variance of a channel that is missing alone. An observed channel gets
    the variance that it would have if it were missing too.
    """
    eye, scale = jnp.eye(len(precision), dtype=precision.dtype), jnp.diag(precision) ** -0.5
    precision = precision * scale * scale[:, None] + _RIDGE * eye

    def invert(lost: Array) -> tuple[Array, Array]:
        covariance = jnp.linalg.inv(jnp.where(lost[:, None] & lost, precision, eye))
        cross = precision * lost
        schur = jnp.diag(precision) - jnp.sum(cross @ covariance * cross, axis=1)
        return covariance, jnp.where(lost, jnp.diag(covariance), 1 / jnp.maximum(schur, _RIDGE))

    def next_tile(last: tuple[Array, Array], tile: tuple[Array, Array]) -> tuple[tuple, tuple]:
        result = jax.lax.cond(tile[1], invert, lambda _: last, tile[0])
        return result, result

    tiles = missing.reshape(len(missing), _TILES, -1)
    lost = tiles.shape[2] < 2 * tiles.sum(axis=2).T
    # Most tiles lack the same channels as the one before, and need no new inverse.
    is_new = jnp.diff(lost, axis=0, prepend=False).any(axis=1)
    return jax.lax.scan(next_tile, (eye, jnp.diag(eye)), (lost, is_new))[1]


def _gap_variance(
    forecast_variance: Float[AnyArray, "row lag"],
    back: Float[Array, "#row time"],
    ahead: Float[Array, "#row time"],
) -> Window:
    """Combines the forecasts from both edges of a gap. It is exact for a first-order process."""

    def at(distance: Array) -> Array:
        lag = jnp.clip(distance - 1, 0, forecast_variance.shape[1] - 1).astype(jnp.int32)
        return jnp.take_along_axis(forecast_variance, lag, axis=1, mode="clip")

    return 1 / (1 / at(back) + 1 / at(ahead) - 1 / forecast_variance[:, -1:])
