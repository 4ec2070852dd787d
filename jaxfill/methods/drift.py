"""Offsets and slow drift, taken off in float64 before a signal goes to the device in float32."""

import numpy as np
from jaxtyping import Float

from jaxfill.methods.base import Signal

KNOT_SECONDS = 6.0
_MOST_KNOTS = 64


def slow_part(signal: Signal, sfreq: float, knot_seconds: float = KNOT_SECONDS) -> Signal:
    """A broken line through each channel's observed samples; NaN for an empty channel."""
    observed = np.isfinite(signal)
    length = signal.shape[1]
    count = observed.sum(axis=1, keepdims=True)
    mean = np.nansum(signal, axis=1, keepdims=True) / np.where(count > 0, count, np.nan)
    if length < 0.5 * KNOT_SECONDS * sfreq:
        return np.repeat(mean, length, axis=1)
    rest = np.where(observed, signal - mean, 0.0)
    pieces = min(max(round(length / (knot_seconds * sfreq)), 1), _MOST_KNOTS)
    weight = observed.astype(np.float64)
    line = _straight_line(rest, weight)
    return mean + line + _broken_line(weight * (rest - line), weight, pieces)


def _straight_line(centred: Signal, weight: Signal) -> Signal:
    time = np.linspace(-1, 1, centred.shape[1])
    count = weight.sum(axis=1).clip(1)
    middle = weight @ time / count
    spread = weight @ time**2 / count - middle**2
    # A slope seen over a short stretch says little about the rest, so it is shrunk.
    slope = centred @ time / count * spread / (spread**2 + 1e-3)
    return slope[:, None] * (time - middle[:, None])


def _broken_line(rest: Signal, weight: Signal, pieces: int) -> Signal:
    length = rest.shape[1]
    knots = np.arange(pieces + 1)
    hats: Float[np.ndarray, "knot time"] = np.maximum(
        1 - np.abs(np.linspace(0, pieces, length) - knots[:, None]), 0
    )
    system = np.zeros((len(rest), pieces + 1, pieces + 1))
    system[:, knots, knots] = weight @ (hats**2).T
    shared = weight @ (hats[:-1] * hats[1:]).T
    system[:, knots[:-1], knots[1:]] = system[:, knots[1:], knots[:-1]] = shared
    # The penalty on steps carries the line across knots that have no data.
    steps = np.diff(np.eye(pieces + 1), axis=0)
    system += 0.05 * length / pieces * steps.T @ steps + 1e-6 * np.eye(pieces + 1)
    return np.linalg.solve(system, (rest @ hats.T)[..., None])[..., 0] @ hats
