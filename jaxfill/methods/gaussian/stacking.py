"""Blend a second prediction into the field's, as far as the observed channels bear it out.

This is stacking (Wolpert, 1992): the blend is scored on each observed channel, from the others.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfill.methods.base import Sensors
from jaxfill.methods.gaussian.prior import Channels, Covariances, block
from jaxfill.numerics import splines
from jaxfill.numerics.leave_one_out import error_weights

_SHARES = np.linspace(0, 1, 31)
_LEAST_CHANNELS_FOR_A_SPLINE = 8
# With more lost, the spline must reach further than leaving one out shows.
_MOST_LOST_FOR_A_SPLINE = 0.2

# Each row turns the observed channels into the error of predicting one of them from the others.
Errors = Float[np.ndarray, "_ observed observed"]


class Terms(NamedTuple):
    """The field was fitted to the channels on which the two are compared, which flatters it."""

    handicap: float  # by so much the other may be worse, in the logarithm of the squared error
    most: float  # The mean of two good predictions is better than either.


COHORT = Terms(0.5, 0.5)


def spline_terms(observed: Channels) -> Terms:
    """It gains little on average, but insures a field that was fitted to few channels."""
    return Terms(1.0, min(1 / 3, 7 / observed.sum()))


def left_out(covariances: Covariances, observed: Channels) -> Errors:
    """Without the band of the drift, which no neighbour tells."""
    return error_weights(np.linalg.inv(block(covariances[1:], observed, observed)))


def share(
    own: Errors, other: Errors, empirical: Covariances, observed: Channels, terms: Terms
) -> float:
    empirical, change = block(empirical[1:], observed, observed), other - own
    constant, linear, square = (
        np.sum(left @ empirical * right, axis=(0, 2))
        for left, right in ((own, own), (own, change), (change, change))
    )
    errors = constant + 2 * _SHARES[:, None] * linear + _SHARES[:, None] ** 2 * square
    losses = np.log(errors.clip(1e-300)).mean(axis=1) - terms.handicap * _SHARES
    return min(float(_SHARES[losses.argmin()]), terms.most)


def spline(
    sensors: Sensors, targets: Channels, observed: Channels
) -> tuple[Float[np.ndarray, "target observed"], Errors] | None:
    """The spherical spline's weights and errors; None where it has nothing to offer."""
    placed = sensors.placed[observed]
    if sensors.kind != "eeg" or placed.sum() < _LEAST_CHANNELS_FOR_A_SPLINE:
        return None
    if targets.mean() > _MOST_LOST_FOR_A_SPLINE:
        return None
    kernel = splines.kernel(splines.directions(sensors.positions))
    used = observed & sensors.placed
    inverse = np.linalg.inv(splines.bordered(kernel[np.ix_(used, used)]))[:, :-1]
    weights, errors = np.zeros((targets.sum(), len(placed))), np.eye(len(placed))
    weights[:, placed] = np.c_[kernel[np.ix_(targets, used)], np.ones(len(weights))] @ inverse
    errors[np.ix_(placed, placed)] = error_weights(inverse[:-1])
    return weights, errors[None]
