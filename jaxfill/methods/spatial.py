"""Baselines that fill a sample from the other channels at the same instant.

The spline's system needs float64, so they stay on the host.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.methods.base import Chunk, Evidence, Fill, Filler, Method, Sensors
from jaxfill.numerics import geometry
from jaxfill.numerics.covariance import covariance_with_gaps, pick_columns
from jaxfill.numerics.signals import Signal, observed_mean

Square = Float[np.ndarray, "channel channel"]
Pattern = Bool[np.ndarray, " channel"]
Mixing = Float[np.ndarray, "lost usable"]
Weights = Callable[[Square, Pattern], Mixing]


def spline_kernel(sensors: Sensors) -> Float[np.ndarray, "placed placed"]:
    """Perrin's kernel between the channels with a position: stiffness 4, 50 Legendre terms."""
    positions = sensors.positions[sensors.placed]
    offsets = positions - (sensors.head_origin or geometry.sphere_centre(positions))
    directions = offsets / np.linalg.norm(offsets, axis=1, keepdims=True).clip(1e-30)
    order = np.arange(1.0, 51)
    terms = (2 * order + 1) / (4 * np.pi * (order * (order + 1)) ** 4)
    return np.polynomial.legendre.legval(directions @ directions.T, np.r_[0, terms])


def regression_weights(covariance: Square, usable: Pattern) -> Mixing:
    """The least-squares weights that a covariance implies."""
    return np.linalg.solve(covariance[usable][:, usable], covariance[usable][:, ~usable]).T


def spline_weights(kernel: Square, usable: Pattern) -> Mixing:
    """Spherical-spline weights with MNE-Python's ridge. Each row sums to 1."""
    bordered = np.ones((len(usable) + 1,) * 2)
    bordered[:-1, :-1], bordered[-1, -1] = kernel + 1e-5 * np.eye(len(usable)), 0.0
    return regression_weights(bordered, np.append(usable, True))[:, :-1]


def neighbour_weights(distance: Square, usable: Pattern) -> Mixing:
    """Inverse-distance weights of the three nearest usable electrodes, and any tied with them."""
    distance = distance[~usable][:, usable] + 1e-6 * distance.max() + 1e-30
    third = np.sort(distance, axis=1)[:, min(2, usable.sum() - 1), None]
    weights = np.where(distance <= third * (1 + 1e-9), 1 / distance, 0.0)
    return weights / weights.sum(axis=1, keepdims=True)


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
    for times in times_by_pattern(missing, missing.any(axis=0) & ~missing.all(axis=0)):
        seen = ~missing[:, times[0]]
        filled[np.ix_(~seen, times)] = weights(matrix, seen) @ signal[:, times][seen]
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
