"""A cheap approximation of the conditional covariance `Q_mm⁻¹` of the gaps in one window.

It is the preconditioner of the conjugate gradients, and its diagonal gives the error bars.

- Deep in a gap, a channel's error has its partial spectrum: that given all other channels. The
  errors of channels that are missing together covary as the inverse of their block of precision.
- Deep in a blackout, when all channels are missing, each principal component has its own spectrum.
- Near a gap's edge the neighbouring samples are known, and the error is that of one missing sample.
"""

from collections.abc import Callable
from functools import partial

import array_api_extra as xpx
import numpy as np
from array_api_compat import is_lazy_array
from jaxtyping import Bool, Float

from jaxfill.core.late import Array, jax
from jaxfill.methods.gaussian.spectrum import Rows, Spectrum, Times
from jaxfill.numerics import fourier
from jaxfill.numerics.arrays import (
    AnyArray,
    if_any,
    in_any_epoch,
    may_have_any,
    namespace,
    possibly_true,
    spread,
    take,
)
from jaxfill.numerics.edges import edge_distances

Window = Float[AnyArray, "*window row instant"]

_TILES = 64  # Within each of these parts of a window, the set of missing channels counts as fixed.
_EDGE_SECONDS = 0.02  # the time constant of the change from a gap's edge to its depth
_RIDGE = 1e-5  # on a precision of unit diagonal


def approximate_covariance(
    spectrum: Spectrum,
    missing: Bool[AnyArray, "*window row time"],
    blackout: Bool[AnyArray, "*window 1 time"],
    rows: Rows,
    at: Times,
    sfreq: float | Array,
) -> tuple[Callable[[AnyArray], AnyArray], Callable[[], AnyArray]]:
    """The product with the approximation, and each sample's variance, at the times `at`.

    Those include the edges of the gaps. `missing` is of the `rows`, which are all in a blackout.
    """
    xp, size, dtype = namespace(missing), missing.shape[-1], spectrum.partial_power.dtype
    channels = xp.arange(len(spectrum.components))[rows]
    # Beside a blackout, few rows have a gap of their own.
    own = possibly_true(in_any_epoch((in_gap := missing & ~blackout).any(axis=-1)))
    block = spectrum.instant_precision[channels[..., None], channels[..., None, :]]
    coupling, inflation = _tile_covariances(block, in_gap[..., own, :], own)
    missing, blackout, in_gap = (take(mask, at) for mask in (missing, blackout, in_gap))
    in_blackout, (back, ahead) = missing & blackout, edge_distances(missing, dtype)
    depth = 1 - xp.exp(-xp.minimum(back, ahead) / (_EDGE_SECONDS * sfreq))
    power = spectrum.partial_power[channels[..., own]]
    amplitude, deep = fourier.for_parts(xp.sqrt(power)), (in_gap * depth)[..., own, :]
    at_edges = (in_gap[..., own, :] - deep) * _interpolation_variance(power)

    def for_gaps(residual: AnyArray) -> AnyArray:
        part = residual[..., own, :]
        smooth = fourier.filtered(amplitude, spread(deep * part, at, size))
        tiles = smooth.reshape(*part.shape[:-1], _TILES, -1).swapaxes(-3, -2)
        coupled = (coupling @ tiles).swapaxes(-3, -2).reshape(smooth.shape)
        part = deep * take(fourier.filtered(amplitude, coupled), at) + at_edges * part
        return xpx.at(xp.zeros_like(residual))[..., own, :].set(part, xp=xp)

    def variance() -> AnyArray:
        alone = _gap_variance(spectrum.partial_forecast_variance, channels, back, ahead)
        found = alone * inflation.mT.take(np.arange(size)[at] // (size // _TILES), axis=-1)
        if may_have_any(blackout):
            distances = edge_distances(blackout, dtype)
            floor = in_blackout * _gap_variance(spectrum.forecast_variance, channels, *distances)
            found = xp.maximum(found, floor)
        # Conditioning on the other channels cannot raise the variance.
        ceiling = _gap_variance(spectrum.forecast_variance, channels, back, ahead)
        return missing * xp.minimum(found, ceiling)

    if not may_have_any(blackout):
        return for_gaps, variance

    dark = possibly_true(in_any_epoch(blackout))
    places = at if isinstance(dark, slice) else np.arange(size)[at][dark]
    is_dark, lost = take(blackout, dark), take(in_blackout, dark)
    least = xp.min(take(depth, dark), axis=-2, keepdims=True, where=lost, initial=1.0)
    blackout_depth, within, own_power = is_dark * least, lost.astype(dtype), spectrum.whitening**-2
    beside = (is_dark - blackout_depth) * _interpolation_variance(own_power)
    gain = fourier.for_parts(own_power)

    def for_blackouts(residual: AnyArray) -> AnyArray:
        rotated = spectrum.components.T @ (within * take(residual, dark))
        deep = take(fourier.filtered(gain, spread(blackout_depth * rotated, places, size)), places)
        part = within * (spectrum.components @ (blackout_depth * deep + beside * rotated))
        return spread(part, dark, residual.shape[-1])

    def for_both(residual: AnyArray) -> AnyArray:
        zeros = partial(xp.zeros_like, residual)
        in_gaps = if_any(in_gap, lambda: for_gaps(residual), zeros)
        return in_gaps + if_any(in_blackout, lambda: for_blackouts(residual), zeros)

    return for_both if may_have_any(in_gap) else for_blackouts, variance


def level_inflation(
    power: Float[AnyArray, "*#window row frequency"], missing: Bool[AnyArray, "*window row time"]
) -> Float[AnyArray, "*window row 1"]:
    """The factor by which the variance grows if a row's level is the mean of its observed samples.

    That mean is a filter, and its variance is the power that the filter passes.
    """
    observed = (~missing).astype(power.dtype)
    response = fourier.transform(observed / observed.sum(axis=-1, keepdims=True).clip(1))
    passed = (fourier.for_parts(power) * response**2).sum(axis=-1, keepdims=True)
    return 1 + passed / power.sum(axis=-1, keepdims=True)


def _interpolation_variance(power: Float[AnyArray, "*row frequency"]) -> Float[AnyArray, "*row 1"]:
    """The variance of one sample given all the others: the harmonic mean of the spectrum."""
    return 1 / (1 / power).mean(axis=-1, keepdims=True)


def _tile_covariances(
    precision: Float[AnyArray, "*#window row row"],
    missing: Bool[AnyArray, "*window own time"],
    own: AnyArray | slice,
) -> tuple[Float[AnyArray, "*window tile own own"], Float[AnyArray, "*window tile row"]]:
    """The error covariance of the `own` rows missing in each tile, and each row's variance.

    Both are relative to the variance of a channel that is missing alone. An observed channel gets
    the variance that it would have if it were missing too.
    """
    xp, count = namespace(missing), precision.shape[-1]
    eye, scale = xp.eye(missing.shape[-2], dtype=precision.dtype), _diagonal(precision) ** -0.5
    precision = precision * scale[..., None] * scale[..., None, :]
    precision = (precision + _RIDGE * xp.eye(count, dtype=eye.dtype))[..., own]

    def invert(precision: AnyArray, lost: AnyArray) -> tuple[AnyArray, AnyArray]:
        both = lost[..., None] & lost[..., None, :]
        covariance = xp.linalg.inv(xp.where(both, precision[..., own, :], eye))
        cross = precision * lost[..., None, :]
        variance = 1 / xp.maximum(1 + _RIDGE - xp.vecdot(cross @ covariance, cross), _RIDGE)
        of_own = xp.where(lost, _diagonal(covariance), variance[..., own])
        return covariance, xpx.at(variance)[..., own].set(of_own, xp=xp)

    def next_tile(last: tuple[Array, Array], tile: tuple[Array, Array]) -> tuple[tuple, tuple]:
        result = jax.lax.cond(tile[1], partial(invert, precision), lambda _: last, tile[0])
        return result, result

    tiles = missing.reshape(*missing.shape[:-1], _TILES, missing.shape[-1] // _TILES)
    lost = tiles.shape[-1] < 2 * tiles.sum(axis=-1).mT
    # Most tiles lack the same channels as the one before, and need no new inverse.
    is_new = xp.diff(lost, axis=-2, prepend=False).any(axis=-1) | (xp.arange(_TILES) == 0)
    if is_lazy_array(missing):
        return jax.lax.scan(next_tile, (eye, xp.diag(eye)), (lost, is_new))[1]
    each = np.broadcast_to(precision[..., None, :, :], (*is_new.shape, count, len(eye)))
    covariances, variances = invert(each[is_new], lost[is_new])
    latest = is_new.cumsum().reshape(is_new.shape) - 1
    return covariances[latest], variances[latest]


def _diagonal(matrices: AnyArray) -> AnyArray:
    return matrices.diagonal(axis1=-2, axis2=-1)


def _gap_variance(
    forecast_variance: Float[AnyArray, "channel lag"],
    rows: AnyArray,
    back: AnyArray,
    ahead: AnyArray,
) -> Window:
    """Combines the forecasts from both edges of a gap. It is exact for a first-order process."""
    xp, lags = namespace(back), forecast_variance.shape[1]

    def precision(distance: AnyArray) -> AnyArray:
        lag = xp.clip(distance - 1, 0, lags - 1).astype(np.int32)
        return 1 / xp.take(forecast_variance, lags * rows[..., None] + lag, mode="clip")

    return 1 / (precision(back) + precision(ahead) - 1 / forecast_variance[rows, -1:])
