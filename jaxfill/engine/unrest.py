"""Error bars for the moment: a fill is less sure while the channels around it are restless."""

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from jaxfill.methods.base import Sensors
from jaxfill.methods.gaussian.surprise import Assessment, Expectation
from jaxfill.numerics import geometry
from jaxfill.numerics.coarse import Cells

# The squared error of a lost channel grows with these powers of what its neighbours show. They are
# the coefficients of a regression on scalp EEG of six caps.
_SURPRISE, _LOUDNESS, _HISS = 0.25, 0.35, 0.25
_LEAST, _MOST = 0.05, 300.0
_OWN_SHARE = 0.9  # of what a channel shows beside its gap, beyond its neighbours
_OWN_CELLS = 12.0  # the standard deviation of the stretch that counts as beside
_FAR = 1e-6  # the weight of a channel that is no neighbour, for when all of those are out


def std_factors(
    sensors: Sensors,
    expectation: Expectation,
    seen: Assessment,
    rows: Int[np.ndarray, " row"],
    length: int,
) -> Float[np.ndarray, "row time"]:
    """About 1 at an ordinary moment."""
    terms = ((_SURPRISE, seen.surprise), (_LOUDNESS, seen.loudness), (_HISS, seen.hiss))
    unrest = np.sum([power * np.log(each.clip(_LEAST, _MOST)) for power, each in terms], axis=0)
    # The fill does not read an artifact, which thus says nothing of its error.
    is_witness = np.isfinite(unrest) & ~seen.odd
    weights = _nearness(sensors, expectation, rows)
    with np.errstate(invalid="ignore", divide="ignore"):
        around = weights @ np.where(is_witness, unrest, 0) / (weights @ is_witness)
    around = _bridged(around)
    # A channel's own error is its surprise among the slow waves, and its hiss above them.
    own = np.log(((seen.surprise[rows] + seen.hiss[rows]) / 2).clip(_LEAST, _MOST))
    logs = around + _OWN_SHARE * _nearby_mean(own - around)
    centres, times = (np.arange(logs.shape[1]) + 0.5) * seen.size, np.arange(length)
    return np.array([np.interp(times, centres, row) for row in np.exp(logs / 2)])


def _nearness(
    sensors: Sensors, expectation: Expectation, rows: Int[np.ndarray, " row"]
) -> Float[np.ndarray, "row channel"]:
    """By partial correlation for a channel that the fit saw, and else by distance."""
    is_known = np.asarray(expectation.level) > 0
    precision = np.linalg.inv(np.asarray(expectation.correlation, float))
    weights = precision[rows] ** 2 / np.outer(precision.diagonal()[rows], precision.diagonal())
    if not is_known[rows].all():
        distances = np.where(is_known, geometry.distances(sensors.places)[rows], np.nan)
        nearest = np.where(distances > 0, distances, np.inf).min(axis=1, keepdims=True)
        by_place = np.nan_to_num(np.exp(-2 * distances / nearest))
        weights = np.where(is_known[rows, None], weights, by_place)
    return (weights + _FAR) * (rows[:, None] != np.arange(len(is_known)))


def _bridged(values: Cells) -> Cells:
    """Straight lines across the cells in which no channel was observed."""
    for row in values:
        if len(holes := np.flatnonzero(np.isnan(row))):
            known = np.flatnonzero(~np.isnan(row))
            row[holes] = np.interp(holes, known, row[known]) if len(known) else 0.0
    return values


def _nearby_mean(values: Cells) -> Cells:
    """It fades to zero far from any cell that has a value."""
    is_seen = np.isfinite(values)
    sums, shares = ndimage.gaussian_filter1d(
        [np.where(is_seen, values, 0), is_seen], _OWN_CELLS, mode="constant"
    )
    return np.asarray(sums / (shares + 0.1))
