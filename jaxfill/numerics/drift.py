"""Offsets and slow drift, taken off in float64 before a signal goes to the device in float32."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from jaxfill.numerics.signals import Signal, observed_mean

KNOT_SECONDS = 6.0
_CALM_KNOT_SECONDS = 60.0
_MOST_KNOTS = 64

Knots = Float[np.ndarray, "channel knot"]
Gram = Float[np.ndarray, "channel knot knot"]
# The samples between two knots, and the share that each of the two has in them.
Piece = tuple[slice, Float[np.ndarray, "2 time"]]


def slow_part(signal: Signal, sfreq: float, knot_seconds: float = KNOT_SECONDS) -> Signal:
    """A broken line through each channel's observed samples; NaN for an empty channel."""
    return _drawn(*_fit(signal, sfreq, knot_seconds))


def split_mixed(
    signal: Signal, sfreq: float, weights: Float[np.ndarray, "out channel"], unit: float
) -> tuple[Float[np.ndarray, "out time"], Signal]:
    """`weights @ slow_part(signal)`, and the rest of the signal over `unit`, in float32.

    It goes piece by piece, which keeps a long signal's slow part within the processor's cache.
    """
    knots, pieces = _fit(signal, sfreq, KNOT_SECONDS)
    rest = np.empty(signal.shape, np.float32)
    for knot, (times, shares) in enumerate(pieces):
        slow = knots[:, knot : knot + 2] @ shares
        np.multiply(np.subtract(signal[:, times], slow, out=slow), 1 / unit, out=rest[:, times])
    return _drawn(weights @ knots, pieces), rest


def knot_spacing(excerpts: Sequence[Signal], sfreq: float) -> float:
    """Slow waves that a model can hold are better predicted than interpolated. Only drift that
    would drown the signal is followed closely.
    """
    close, loose = (
        observed_mean([(x - slow_part(x, sfreq, seconds)) ** 2 for x in excerpts])
        for seconds in (KNOT_SECONDS, _CALM_KNOT_SECONDS)
    )
    # A constant channel holds rounding error only.
    is_drowned = loose > 4 * close + (1e-9 * observed_mean(excerpts)) ** 2
    return KNOT_SECONDS if is_drowned.mean() > 0.1 else _CALM_KNOT_SECONDS


def _fit(signal: Signal, sfreq: float, knot_seconds: float) -> tuple[Knots, list[Piece]]:
    length = signal.shape[1]
    pieces = _pieces(length, min(max(round(length / (knot_seconds * sfreq)), 1), _MOST_KNOTS))
    gram, moments = _normal_equations(signal, pieces)
    weight = gram.sum(axis=2)
    count = weight.sum(axis=1, keepdims=True)
    mean = moments.sum(axis=1, keepdims=True) / np.where(count > 0, count, np.nan)
    if length < 0.5 * KNOT_SECONDS * sfreq:
        return np.repeat(mean, len(pieces) + 1, axis=1), pieces
    moments -= np.nan_to_num(mean) * weight
    line = _straight_line(gram, moments)
    knots = mean + line + _bends(gram, moments - (gram @ line[..., None])[..., 0], length)
    return knots, pieces


def _drawn(knots: Knots, pieces: list[Piece]) -> Signal:
    slow = np.empty((len(knots), pieces[-1][0].stop))
    for knot, (times, shares) in enumerate(pieces):
        np.matmul(knots[:, knot : knot + 2], shares, out=slow[:, times])
    return slow


def _pieces(length: int, count: int) -> list[Piece]:
    place = np.linspace(0, count, length)
    edges = [*np.searchsorted(place, np.arange(count)).tolist(), length]
    return [
        (slice(start, stop), np.array([knot + 1 - place[start:stop], place[start:stop] - knot]))
        for knot, (start, stop) in enumerate(pairwise(edges))
    ]


def _normal_equations(signal: Signal, pieces: list[Piece]) -> tuple[Gram, Knots]:
    """Of the least-squares fit. This is the only pass over the samples."""
    gram = np.zeros((len(signal), len(pieces) + 1, len(pieces) + 1))
    moments = np.zeros(gram.shape[:2])
    for knot, (times, shares) in enumerate(pieces):
        sums = signal[:, times] @ shares.T
        products = np.tile(shares @ shares.T, (len(signal), 1, 1))
        if len(lossy := np.flatnonzero(np.isnan(sums[:, 0]))):
            part = signal[lossy, times]
            observed = ~np.isnan(part)
            sums[lossy] = np.where(observed, part, 0.0) @ shares.T
            pairs = (shares[:, None] * shares).reshape(4, -1)
            products[lossy] = (observed.astype(float) @ pairs.T).reshape(-1, 2, 2)
        moments[:, knot : knot + 2] += sums
        gram[:, knot : knot + 2, knot : knot + 2] += products
    return gram, moments


def _straight_line(gram: Gram, centred: Knots) -> Knots:
    time = np.linspace(-1, 1, centred.shape[1])
    count = gram.sum(axis=(1, 2)).clip(1)
    middle = gram.sum(axis=1) @ time / count
    spread = gram @ time @ time / count - middle**2
    # A slope seen over a short stretch says little about the rest, so it is shrunk.
    slope = centred @ time / count * spread / (spread**2 + 1e-3)
    return slope[:, None] * (time - middle[:, None])


def _bends(gram: Gram, rest: Knots, length: int) -> Knots:
    eye = np.eye(rest.shape[1])
    # The penalty on steps carries the line across knots that have no data.
    steps = np.diff(eye, axis=0)
    system = gram + 0.05 * length / len(steps) * steps.T @ steps + 1e-6 * eye
    return np.linalg.solve(system, rest[..., None])[..., 0]
