"""Each channel's offset and slow drift, as a penalised linear spline through its observed samples.

With `B` the hat functions of evenly spaced knots, the values `k` at the knots minimise

    Σ_observed (x - B k)² + λ Σ_j (d_{j+1} - d_j)²,    d = k - (a straight line fitted first).

This is a P-spline (Eilers and Marx, 1996). The penalty carries the drift across long gaps. On the
host it is taken off in float64, so that a large offset costs a float32 model no precision.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
from array_api_compat import is_lazy_array
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import as_strided

from jaxfill.core.late import Array, ArrayLike, jnp
from jaxfill.numerics.arrays import AnyArray, in_any_epoch, namespace, solve_each
from jaxfill.numerics.signals import observed_mean

KNOT_SECONDS = 6.0
_WIDE_KNOT_SECONDS = 60.0  # for recordings with little drift
_SHORTEST_SLOPED_SECONDS = 3.0  # A shorter signal gets its mean as its drift.
_MOST_INTERVALS = 64
_PENALTY = 0.05  # λ, per sample between two knots
_SLOPE_SHRINKAGE = 1e-3  # against the squared variance of the observed times, which span [-1, 1]
_ANCHOR_BELOW = 0.25  # An anchor counts where an end knot has less than this share of its samples.

Samples = Float[AnyArray, "*epoch channel time"]  # with NaN in the gaps
Knots = Float[AnyArray, "*epoch channel knot"]
Gram = Float[AnyArray, "*epoch channel knot knot"]
# The drift at the first and the last sample, where it is known from outside the signal. Else NaN.
Anchors = Float[AnyArray, "*epoch channel 2"]
# The samples between two knots, and the two hat functions there.
Interval = tuple[slice, np.ndarray]


def slow_part(
    signal: Float[np.ndarray, "*row time"], sfreq: float, knot_seconds: float = KNOT_SECONDS
) -> Float[np.ndarray, "*row time"]:
    """The drift at every sample; NaN for an empty channel."""
    return np.asarray(evaluate(fit_knots(signal, sfreq, knot_seconds), signal.shape[-1]))


def fit_knots(
    signal: Samples,
    sfreq: float,
    knot_seconds: float = KNOT_SECONDS,
    anchors: Anchors | None = None,
) -> Knots:
    """The drift at the knots; NaN for a channel with neither samples nor anchors."""
    xp, length = namespace(signal), signal.shape[-1]
    intervals = min(max(round(length / (knot_seconds * sfreq)), 1), _MOST_INTERVALS)
    origin: AnyArray | float
    if not is_lazy_array(signal):
        origin, (gram, moments) = 0.0, _normal_equations_on_host(signal, intervals)
    else:
        # Sums in float32 would lose the signal under a large offset.
        first = jnp.argmin(jnp.isnan(signal), axis=1, keepdims=True)
        origin = jnp.nan_to_num(jnp.take_along_axis(signal, first, axis=1))
        gram, moments = _normal_equations(signal - origin, intervals)
    if anchors is not None:
        gram, moments = _anchored(gram, moments, anchors - origin, length / intervals / 2)
    weight = gram.sum(axis=-1)
    count = weight.sum(axis=-1, keepdims=True)
    mean = moments.sum(axis=-1, keepdims=True) / xp.where(count > 0, count, 1)
    knots = xp.broadcast_to(mean, moments.shape)
    if length >= _SHORTEST_SLOPED_SECONDS * sfreq:
        centred = moments - mean * weight
        line = _straight_line(gram, centred)
        rest = centred - (gram @ line[..., None])[..., 0]
        knots = mean + line + _penalised_fit(gram, rest, _PENALTY * length / intervals)
    return xp.where(count > 0, origin + knots, np.nan)


def evaluate(knots: Knots, length: int) -> Samples:
    """The spline at each of `length` samples."""
    if not is_lazy_array(knots):
        drift = np.empty((*knots.shape[:-1], length))
        for knot, (times, hats) in enumerate(_intervals(length, knots.shape[-1] - 1)):
            np.matmul(knots[..., knot : knot + 2], hats, out=drift[..., times])
        return drift
    return knots[:, :1] + (knots - knots[:, :1]) @ _hats(length, knots.shape[1] - 1, knots.dtype)


def evaluate_at(
    knots: Float[np.ndarray, "*row knot"], length: int, times: Int[np.ndarray, " instant"]
) -> Float[np.ndarray, "*row instant"]:
    """The spline at some of `length` samples."""
    place = times * ((knots.shape[-1] - 1) / max(length - 1, 1))
    return np.asarray(knots @ (1 - np.abs(place - np.arange(knots.shape[-1])[:, None])).clip(0))


def subtract(signal: Samples, knots: Knots, unit: ArrayLike, dtype: np.dtype) -> Samples:
    """`(signal - evaluate(knots)) / unit` as `dtype`."""
    if is_lazy_array(signal):
        return ((signal - evaluate(knots, signal.shape[1])) / unit).astype(dtype)
    # One interval at a time stays within the processor's cache.
    rest = np.empty(signal.shape, dtype)
    for knot, (times, hats) in enumerate(_intervals(signal.shape[-1], knots.shape[-1] - 1)):
        drift = knots[..., knot : knot + 2] @ hats
        np.subtract(signal[..., times], drift, out=drift)
        np.multiply(drift, 1 / unit, out=rest[..., times])
    return rest


def knot_spacing(excerpts: Sequence[np.ndarray], sfreq: float) -> float:
    """The seconds between knots that suit a recording.

    A model predicts slow waves better than a spline interpolates them. So the knots are close only
    if, in over a tenth of the channels, wide ones would leave four times the variance.
    """
    close, wide = (
        observed_mean((x - slow_part(x, sfreq, seconds)) ** 2 for x in excerpts)
        for seconds in (KNOT_SECONDS, _WIDE_KNOT_SECONDS)
    )
    rounding_error = (1e-9 * observed_mean(excerpts)) ** 2  # all that a constant channel leaves
    return KNOT_SECONDS if np.mean(wide > 4 * close + rounding_error) > 0.1 else _WIDE_KNOT_SECONDS


def _hats(length: int, intervals: int, dtype: np.dtype) -> Float[Array, "knot time"]:
    place = jnp.linspace(0, intervals, length, dtype=dtype)
    return jnp.maximum(1 - jnp.abs(place - jnp.arange(intervals + 1, dtype=dtype)[:, None]), 0)


def _normal_equations(signal: Float[Array, "channel time"], intervals: int) -> tuple[Gram, Knots]:
    """`Bᵀ B`, which is tridiagonal, and `Bᵀ x`, over each channel's observed samples."""
    hats, observed = _hats(signal.shape[1], intervals, signal.dtype), ~jnp.isnan(signal)
    diagonal, upper = (
        (observed @ (hats * jnp.roll(hats, -offset, axis=0)).T)[..., None]
        * jnp.eye(len(hats), k=offset, dtype=signal.dtype)
        for offset in (0, 1)
    )
    return diagonal + upper + upper.mT, jnp.where(observed, signal, 0) @ hats.T


@lru_cache(maxsize=4)  # A chunk asks several times, and most chunks have one length.
def _intervals(length: int, count: int) -> list[Interval]:
    place = np.linspace(0, count, length)
    edges = [*np.searchsorted(place, np.arange(count)).tolist(), length]
    return [
        (slice(start, stop), np.array([knot + 1 - place[start:stop], place[start:stop] - knot]))
        for knot, (start, stop) in enumerate(pairwise(edges))
    ]


@lru_cache(maxsize=4)
def _in_windows(length: int, count: int) -> tuple[int, Float[np.ndarray, "interval 2 sample"]]:
    """The hop between windows of one size that each hold an interval, and its hats in there."""
    hop = (length - 1) // count
    padded = np.zeros((count, 2, length - (count - 1) * hop))
    for knot, (times, hats) in enumerate(_intervals(length, count)):
        padded[knot, :, times.start - knot * hop : times.stop - knot * hop] = hats
    return hop, padded


def _normal_equations_on_host(signal: np.ndarray, intervals: int) -> tuple[Gram, Knots]:
    """The same sums in one pass, which masks only the intervals that have a gap."""
    parts, shape = _intervals(signal.shape[-1], intervals), signal.shape[:-1]
    # A call for each interval would be too small to let other threads run.
    (hop, padded), (*strides, step) = _in_windows(signal.shape[-1], intervals), signal.strides
    windows = as_strided(signal, shape + padded.shape, (*strides, hop * step, 0, step))
    sums, products = np.vecdot(windows, padded), np.tile(padded @ padded.mT, (*shape, 1, 1, 1))
    has_gap = np.isnan(sums[..., 0])
    for knot in np.flatnonzero(in_any_epoch(has_gap)):
        (times, hats), rows = parts[knot], has_gap[..., knot]
        part = signal[rows, times]
        lost = np.isnan(part)
        part[lost] = 0
        sums[rows, knot] = part @ hats.T
        pairs = (hats[:, None] * hats).reshape(4, -1)
        products[rows, knot] = ((~lost).astype(float) @ pairs.T).reshape(-1, 2, 2)
    gram = np.zeros((*shape, intervals + 1, intervals + 1))
    moments, knots = np.zeros(gram.shape[:-1]), np.arange(intervals)
    for row in range(2):
        moments[..., knots + row] += sums[..., row]
        for column in range(2):
            gram[..., knots + row, knots + column] += products[..., row, column]
    return gram, moments


def _anchored(gram: Gram, moments: Knots, anchors: Anchors, full: float) -> tuple[Gram, Knots]:
    """Adds each anchor as an observation of its knot, with up to the `full` weight of that knot."""
    xp = namespace(moments)
    eye = xp.eye(moments.shape[-1], dtype=moments.dtype)
    ends = xp.stack([eye[0], eye[-1]])
    weight = xp.isfinite(anchors) * (full - gram.sum(axis=-1) @ ends.T / _ANCHOR_BELOW).clip(0)
    added = (weight * xp.nan_to_num(anchors)) @ ends
    return gram + (weight @ ends)[..., None] * eye, moments + added


def _straight_line(gram: Gram, centred: Knots) -> Knots:
    time = namespace(centred).linspace(-1, 1, centred.shape[-1], dtype=centred.dtype)
    count = gram.sum(axis=(-2, -1)).clip(1)
    middle = gram.sum(axis=-2) @ time / count
    variance = gram @ time @ time / count - middle**2
    # A slope that is seen over a short stretch says little about the rest, so it is shrunk.
    slope = centred @ time / count * variance / (variance**2 + _SLOPE_SHRINKAGE)
    return slope[..., None] * (time - middle[..., None])


def _penalised_fit(gram: Gram, moments: Knots, penalty: float) -> Knots:
    xp = namespace(moments)
    eye = xp.eye(moments.shape[-1], dtype=moments.dtype)
    differences = xp.diff(eye, axis=0)
    # The penalty alone is singular, so an empty channel needs a ridge.
    ridge = 1e-6 + (gram.sum(axis=(-2, -1), keepdims=True) == 0).astype(eye.dtype)
    return solve_each(gram + penalty * differences.T @ differences + ridge * eye, moments)
