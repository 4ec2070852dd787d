"""The terms of the spatial `field`. Each gives its value and its pull-back, as `jax.vjp` would.

A pull-back turns the gradient with respect to the value into those with respect to the arguments.
The gradients of covariances are symmetric. A covariance has the dtype of the places.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Places = Float[np.ndarray, "place 3"]
Covariances = Float[np.ndarray, "band place place"]
PullBack = Callable[[np.ndarray], tuple[np.ndarray, ...]]

_MIRROR = np.array([-1, 1, 1], np.int8)  # across the midline
_EYE_MOMENT = 0.3


def matern_sum(
    places: Places,
    weights: Float[np.ndarray, "kernel band"],
    lengths: Float[np.ndarray, "kernel band"],
    amplitude: Float[np.ndarray, "band place"],
) -> tuple[Covariances, PullBack]:
    """`a aᵀ Σ weight M(d / length)`. A third kernel measures `d` to the mirror images.

    The pull-back is to the places, the weights, and the logarithms of the last two arguments.
    """
    dtype, bands = places.dtype, len(amplitude)
    others = [places, places, places * _MIRROR][: len(weights)]
    squares = [_squared_distances(places, other) for other in others]
    distances = [np.sqrt(square) for square in squares]
    rates, weights = (3**0.5 / lengths).astype(dtype), weights.astype(dtype)
    amplitude = amplitude.astype(dtype)
    gain = amplitude[:, :, None] * amplitude[:, None]
    field, decays = np.zeros_like(gain), []
    for distance, rate, weight in zip(distances, rates, weights, strict=True):
        term = -rate[:, None, None] * distance
        decays.append(np.exp(term))
        np.subtract(1, term, out=term)
        term *= decays[-1]
        term *= weight[:, None, None]
        field += term
    field *= gain

    def pull_back(gradient: np.ndarray) -> tuple[np.ndarray, ...]:
        of_places, (of_weights, of_lengths) = np.zeros_like(places), np.zeros((2, *rates.shape))
        inner = gradient * gain
        for k, other in enumerate(others):
            damped = (inner * decays[k]).reshape(bands, -1)
            of_weights[k] = damped.sum(axis=1) + rates[k] * (damped @ distances[k].ravel())
            curvature = weights[k] * rates[k] ** 2
            of_lengths[k] = curvature * (damped @ squares[k].ravel())
            pulls = (curvature @ damped).reshape(len(places), -1)
            of_places += 2 * (pulls @ other - pulls.sum(axis=1, keepdims=True) * places)
        return of_places, of_weights, of_lengths, 2 * np.vecdot(gradient, field)

    return field, pull_back


def eye_dipoles(
    places: Places,
    eyes: Float[np.ndarray, "eye 3"],
    squared_radius: float,
    variances: Float[np.ndarray, "band 3"],
) -> tuple[Covariances, PullBack]:
    """Of a dipole that both eyes share, with these `variances` along the axes.

    The pull-back is to the places, a shift of both eyes, and the logarithms of the last two.
    """
    offsets = places[:, None] - eyes
    squared = np.sum(offsets**2, axis=-1, keepdims=True) + squared_radius
    decay = _EYE_MOMENT * squared**-1.5
    dipoles = np.sum(offsets * decay, axis=1).astype(places.dtype)

    def pull_back(gradient: np.ndarray) -> tuple[np.ndarray, ...]:
        along = gradient @ dipoles * variances[:, None]
        of_dipoles = 2 * along.sum(axis=0)[:, None]
        of_squared = -1.5 * decay / squared * np.sum(of_dipoles * offsets, axis=-1, keepdims=True)
        of_places = np.sum(of_dipoles * decay + 2 * offsets * of_squared, axis=1)
        of_radius = squared_radius * of_squared.sum()
        return of_places, -of_places.sum(axis=0), of_radius, np.sum(along * dipoles, axis=1)

    return dipoles * variances[:, None].astype(places.dtype) @ dipoles.T, pull_back


def referenced(
    field: Covariances, reference: Float[np.ndarray, " place"], count: int
) -> tuple[Float[np.ndarray, "band electrode electrode"], PullBack]:
    """Of the first `count` places, each less the sum of all places under the `reference`."""
    reference = reference.astype(field.dtype)
    cross = field @ reference
    shift = (cross - (cross @ reference)[:, None] / 2)[:, :count]

    def pull_back(gradient: np.ndarray) -> tuple[np.ndarray, ...]:
        of_field = np.zeros_like(field)
        of_field[:, :count, :count] = gradient
        sums = of_field.sum(axis=2)
        total = sums.sum(axis=1, keepdims=True)
        half = sums - total / 2 * reference
        both = np.broadcast_to(reference, half.shape)
        of_field -= np.stack([half, both], axis=2) @ np.stack([both, half], axis=1)
        return of_field, 2 * np.sum(total * cross - (field @ sums[..., None])[..., 0], axis=0)

    return field[:, :count, :count] - shift[:, None] - shift[..., None], pull_back


def _squared_distances(first: Places, second: Places) -> Float[np.ndarray, "place place"]:
    return np.asarray(sum((first[:, axis, None] - second[:, axis]) ** 2 for axis in range(3)))
