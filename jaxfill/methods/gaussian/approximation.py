"""A cheap approximation of the conditional covariance `Q_mm⁻¹` of the gaps in one window.

It is the preconditioner of the conjugate gradients, and its diagonal gives the error bars.

- Deep in a gap, a channel's error has its partial spectrum: that given all other channels. The
  errors of channels that are missing together covary as the inverse of their block of precision.
- Deep in a blackout, when all channels are missing, each principal component has its own spectrum.
- Near a gap's edge the neighbouring samples are known, and the error is that of one missing sample.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from array_api_compat import is_lazy_array
from jax import Array
from jaxtyping import Bool, Float

from jaxfill.methods.gaussian.spectrum import Rows, Spectrum
from jaxfill.numerics import fourier
from jaxfill.numerics.arrays import AnyArray, if_any, may_have_any, namespace
from jaxfill.numerics.edges import edge_distances

Window = Float[AnyArray, "row time"]

_TILES = 64  # Within each of these parts of a window, the set of missing channels counts as fixed.
_EDGE_SECONDS = 0.02  # the time constant of the change from a gap's edge to its depth
_RIDGE = 1e-5  # on a precision of unit diagonal


def approximate_covariance(
    spectrum: Spectrum,
    missing: Bool[AnyArray, "channel time"],
    blackout: Bool[AnyArray, " time"],
    rows: Rows,
    sfreq: float | Array,
) -> tuple[Callable[[AnyArray], AnyArray], Window]:
    """The product with the approximation, and the variance of each sample, for the given `rows`.

    If there is a blackout, `rows` must be the slice of all rows.
    """
    xp, missing, power = namespace(missing), missing[rows], spectrum.partial_power[rows]
    in_blackout = missing & blackout
    in_gap = missing & ~in_blackout
    coupling, inflation = _tile_covariances(spectrum.instant_precision[rows][:, rows], in_gap)
    back, ahead = edge_distances(missing, power.dtype)
    depth = 1 - xp.exp(-xp.minimum(back, ahead) / (_EDGE_SECONDS * sfreq))
    amplitude, deep = fourier.for_parts(xp.sqrt(power)), in_gap * depth
    at_edges = in_gap * (1 - depth) * _interpolation_variance(power)

    def for_gaps(residual: AnyArray) -> AnyArray:
        tiles = fourier.filtered(amplitude, deep * residual).reshape(len(residual), _TILES, -1)
        coupled = (coupling @ tiles.swapaxes(0, 1)).swapaxes(0, 1).reshape(residual.shape)
        return deep * fourier.filtered(amplitude, coupled) + at_edges * residual

    alone = _gap_variance(spectrum.partial_forecast_variance[rows], back, ahead)
    variance = alone * xp.repeat(inflation.T, missing.shape[1] // _TILES, axis=1)
    # Conditioning on the other channels cannot raise the variance.
    ceiling = _gap_variance(spectrum.forecast_variance[rows], back, ahead)
    if not may_have_any(blackout):
        return for_gaps, missing * xp.minimum(variance, ceiling)

    blackout_depth = blackout * xp.min(depth, axis=0, where=in_blackout, initial=1.0)
    own_power = 1 / spectrum.whitening**2
    gain = fourier.for_parts(own_power)
    beside = (blackout - blackout_depth) * _interpolation_variance(own_power)

    within = in_blackout.astype(power.dtype)

    def for_blackouts(residual: AnyArray) -> AnyArray:
        rotated = spectrum.components.T @ (within * residual)
        deep = blackout_depth * fourier.filtered(gain, blackout_depth * rotated)
        return within * (spectrum.components @ (deep + beside * rotated))

    def for_both(residual: AnyArray) -> AnyArray:
        zeros = partial(xp.zeros_like, residual)
        in_gaps = if_any(in_gap, lambda: for_gaps(residual), zeros)
        return in_gaps + if_any(in_blackout, lambda: for_blackouts(residual), zeros)

    distances = edge_distances(in_blackout[:1], power.dtype)
    floor = in_blackout * _gap_variance(spectrum.forecast_variance, *distances)
    variance = missing * xp.minimum(xp.maximum(variance, floor), ceiling)
    return for_both if may_have_any(in_gap) else for_blackouts, variance


def level_inflation(
    power: Float[AnyArray, "row frequency"], missing: Bool[AnyArray, "window row time"]
) -> Float[AnyArray, "window row 1"]:
    """The factor by which the variance grows if a row's level is the mean of its observed samples.

    That mean is a filter, and its variance is the power that the filter passes.
    """
    observed = (~missing).astype(power.dtype)
    response = fourier.transform(observed / observed.sum(axis=2, keepdims=True).clip(1))
    passed = (fourier.for_parts(power) * response**2).sum(axis=2, keepdims=True)
    return 1 + passed / power.sum(axis=1, keepdims=True)


def _interpolation_variance(power: Float[AnyArray, "row frequency"]) -> Float[AnyArray, "row 1"]:
    """The variance of one sample given all the others: the harmonic mean of the spectrum."""
    return 1 / (1 / power).mean(axis=1, keepdims=True)


def _tile_covariances(
    precision: Float[AnyArray, "row row"], missing: Bool[AnyArray, "row time"]
) -> tuple[Float[AnyArray, "tile row row"], Float[AnyArray, "tile row"]]:
    """The error covariance of the channels missing in each tile, and each channel's variance.

    Both are relative to the variance of a channel that is missing alone. An observed channel gets
    the variance that it would have if it were missing too.
    """
    xp = namespace(missing)
    eye, scale = xp.eye(len(precision), dtype=precision.dtype), xp.diag(precision) ** -0.5
    precision = precision * scale * scale[:, None] + _RIDGE * eye

    def invert(lost: AnyArray) -> tuple[AnyArray, AnyArray]:
        covariance = xp.linalg.inv(xp.where(lost[..., None] & lost[..., None, :], precision, eye))
        cross = precision * lost[..., None, :]
        schur = xp.diag(precision) - xp.sum(cross @ covariance * cross, axis=-1)
        own = xp.diagonal(covariance, axis1=-2, axis2=-1)
        return covariance, xp.where(lost, own, 1 / xp.maximum(schur, _RIDGE))

    def next_tile(last: tuple[Array, Array], tile: tuple[Array, Array]) -> tuple[tuple, tuple]:
        result = jax.lax.cond(tile[1], invert, lambda _: last, tile[0])
        return result, result

    tiles = missing.reshape(len(missing), _TILES, -1)
    lost = tiles.shape[2] < 2 * tiles.sum(axis=2).T
    # Most tiles lack the same channels as the one before, and need no new inverse.
    is_new = xp.diff(lost, axis=0, prepend=False).any(axis=1)
    first = eye, xp.diag(eye)
    if is_lazy_array(missing):
        return jax.lax.scan(next_tile, first, (lost, is_new))[1]
    covariances, variances = (
        np.concatenate([[before], new])[is_new.cumsum()]
        for before, new in zip(first, invert(lost[is_new]), strict=True)
    )
    return covariances, variances


def _gap_variance(
    forecast_variance: Float[AnyArray, "row lag"],
    back: Float[AnyArray, "#row time"],
    ahead: Float[AnyArray, "#row time"],
) -> Window:
    """Combines the forecasts from both edges of a gap. It is exact for a first-order process."""
    xp, (rows, lags) = namespace(back), forecast_variance.shape
    precision = 1 / forecast_variance

    def at(distance: AnyArray) -> AnyArray:
        lag = xp.clip(distance - 1, 0, lags - 1).astype(np.int32)
        return xp.take(precision, lags * xp.arange(rows)[:, None] + lag, mode="clip")

    return 1 / (at(back) + at(ahead) - precision[:, -1:])
