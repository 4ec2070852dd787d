"""Baselines that fill a sample from the other channels at the same instant."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxfill.methods import geometry
from jaxfill.methods.base import (
    Chunk,
    Evidence,
    Fill,
    Filler,
    Method,
    Sensors,
    Signal,
    observed_mean,
)
from jaxfill.methods.covariance import covariance_with_gaps, pick_columns
from jaxfill.methods.numerics import host_float64

Square = Float[Array, "channel channel"]
Pattern = Bool[Array, " channel"]
# Row i of the result weighs the usable channels to estimate channel i.
Weights = Callable[[Square, Pattern], Square]

_PATTERNS_AT_ONCE = 16


def spline_kernel(sensors: Sensors) -> Float[np.ndarray, "placed placed"]:
    """Perrin's kernel between the channels with a position: stiffness 4, 50 Legendre terms."""
    positions = sensors.positions[sensors.placed]
    offsets = positions - (sensors.head_origin or geometry.sphere_centre(positions))
    directions = offsets / np.linalg.norm(offsets, axis=1, keepdims=True).clip(1e-30)
    order = np.arange(1.0, 51)
    terms = (2 * order + 1) / (4 * np.pi * (order * (order + 1)) ** 4)
    return np.polynomial.legendre.legval(directions @ directions.T, np.r_[0, terms])


def regression_weights(covariance: Square, usable: Pattern) -> Square:
    """The least-squares weights that a covariance implies."""
    system = jnp.where(usable[:, None] & usable, covariance, jnp.eye(len(usable)))
    return jnp.linalg.solve(system, jnp.where(usable[:, None], covariance, 0.0)).T


def spline_weights(kernel: Square, usable: Pattern) -> Square:
    """Spherical-spline weights with MNE-Python's ridge. Each row sums to 1."""
    bordered = jnp.pad(kernel + 1e-5 * jnp.eye(len(usable)), (0, 1), constant_values=1.0)
    return regression_weights(bordered.at[-1, -1].set(0.0), jnp.append(usable, True))[:-1, :-1]


def neighbour_weights(distance: Square, usable: Pattern) -> Square:
    """Inverse-distance weights of the three nearest usable electrodes, and any tied with them."""
    distance = jnp.where(usable, distance + 1e-6 * distance.max() + 1e-30, jnp.inf)
    third = jnp.sort(distance, axis=1)[:, min(2, len(usable) - 1), None]
    weights = jnp.where(distance <= third * (1 + 1e-9), 1 / distance, 0.0)
    return weights / weights.sum(axis=1, keepdims=True)


@partial(jax.jit, static_argnums=0)
def _weights_for_each(weights: Weights, matrix: Square, usable: Array) -> Array:
    return jax.lax.map(partial(weights, matrix), usable)


def solve_patterns(
    weights: Weights, matrix: np.ndarray, usable: Bool[np.ndarray, "pattern channel"]
) -> Float[np.ndarray, "pattern channel channel"]:
    """Weights for a few patterns, in float64 because the spline's system needs it."""
    padded = np.resize(usable, (_PATTERNS_AT_ONCE, usable.shape[1]))
    with host_float64():
        return np.asarray(_weights_for_each(weights, matrix, padded))[: len(usable)]


def times_by_pattern(missing: np.ndarray, wanted: np.ndarray) -> list[np.ndarray]:
    """The `wanted` instants, grouped by which channels are missing."""
    times = np.flatnonzero(wanted)
    if not len(times):
        return []
    packed = np.ascontiguousarray(np.packbits(missing[:, times], axis=0).T)
    _, which = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)
    return np.split(times[np.argsort(which, kind="stable")], np.cumsum(np.bincount(which))[:-1])


def fill_by_pattern(signal: Signal, weights: Weights, matrix: np.ndarray) -> Signal:
    """Fills each instant with the weights for its own set of observed channels."""
    missing = np.isnan(signal)
    filled = signal.copy()
    groups = times_by_pattern(missing, missing.any(axis=0) & ~missing.all(axis=0))
    for first in range(0, len(groups), _PATTERNS_AT_ONCE):
        batch = groups[first : first + _PATTERNS_AT_ONCE]
        usable = ~missing[:, [group[0] for group in batch]].T
        solved = solve_patterns(weights, matrix, usable)
        for group, seen, rows in zip(batch, usable, solved, strict=True):
            filled[np.ix_(~seen, group)] = rows[np.ix_(~seen, seen)] @ signal[np.ix_(seen, group)]
    return filled


def _filler(
    rows: np.ndarray, weights: Weights, matrix: np.ndarray, level: np.ndarray | float = 0.0
) -> Filler:
    def fill(chunk: Chunk) -> Fill:
        values = np.full_like(chunk.signal, np.nan)
        values[rows] = fill_by_pattern(chunk.signal[rows] - level, weights, matrix) + level
        return Fill(values)

    return fill


class Spline(Method):
    """MNE-Python's spherical spline, applied to each span."""

    name = "spline"
    needs_positions = True

    def fit(self, evidence: Evidence) -> Filler:
        return _filler(evidence.sensors.placed, spline_weights, spline_kernel(evidence.sensors))


class Neighbours(Method):
    """The inverse-distance mean of the three nearest observed electrodes."""

    name = "neighbours"
    needs_positions = True

    def fit(self, evidence: Evidence) -> Filler:
        placed = evidence.sensors.placed
        distance = geometry.distances(evidence.sensors.positions[placed])
        return _filler(placed, neighbour_weights, distance)


class Regression(Method):
    """Ridge regression on the other channels, learned from the history and the good samples."""

    name = "regression"

    def fit(self, evidence: Evidence) -> Filler:
        level = observed_mean(evidence.excerpts)
        centred = [excerpt - level[:, None] for excerpt in evidence.excerpts]
        if evidence.history:
            earlier = observed_mean(evidence.history)
            centred += [excerpt - earlier[:, None] for excerpt in evidence.history]
            level = np.where(np.isnan(level), earlier + np.nanmedian(level - earlier), level)
        rows = np.isfinite(level)
        columns = pick_columns([excerpt[rows] for excerpt in centred])
        spread = np.sqrt(np.nan_to_num(observed_mean([columns**2])))
        scaled = columns / np.where(spread > 0, spread, 1.0)[:, None]
        correlation = covariance_with_gaps(scaled, 1e-3, rounds=30)
        spread = np.maximum(spread / (spread.max() or 1.0), 1e-9)
        covariance = correlation * np.outer(spread, spread)
        return _filler(rows, regression_weights, covariance, level[rows, None])
