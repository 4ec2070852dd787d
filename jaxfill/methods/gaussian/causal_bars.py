"""How large a stream's errors are, over what the fit expects.

A channel that is read shows the error that its fill would have. While it is lost, that error grows
and shrinks with those of its neighbours.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfill.methods.calibration import CHANNEL, Calibration
from jaxfill.methods.gaussian.causal import Channels, Filter, Flags
from jaxfill.methods.gaussian.causal_model import Process
from jaxfill.numerics.arrays import AnyArray, namespace
from jaxfill.numerics.leave_one_out import error_weights

TICK_SECONDS = 0.05  # between two updates
_MOMENT_SECONDS, _FIRST_SECONDS, _USUAL_SECONDS = 0.4, 1.0, 20.0
_MOMENT_POWER = 0.7  # A lost channel's squared error grows with this power of its neighbours'.
_MEDIAN_SQUARE = 0.455  # of a standard normal variable

Powers = Float[AnyArray, "2 channel"]  # of what the other channels leave, and of the channel itself


class Bars(NamedTuple):
    usual: Powers
    rate: Float[AnyArray, ""]  # at which that adapts
    recent: Powers  # over the usual
    factors: Powers  # for a channel that is lost now
    slow: Channels  # the power of the slow waves that the other channels leave, over the fit's
    origins: Float[AnyArray, "channel channel"]  # all levels, when each channel was last read
    wander: Channels  # the variance of the level that it has reached since then


def start(count: int, calibration: Calibration | None) -> Bars:
    usual = np.ones((2, count))
    if calibration and CHANNEL in calibration.scales:
        usual[0] = np.where(calibration.unseen, calibration.scales[CHANNEL], 1) ** 2
    rate = np.array(TICK_SECONDS / _FIRST_SECONDS)
    none = np.zeros(count)
    return Bars(usual, rate, np.ones((2, count)), usual, none + 1, np.outer(none, none), none)


def updated(
    process: Process,
    bars: Bars,
    nearness: Float[AnyArray, "channel channel"],
    power: Powers,
    level: Channels,
    slow_waves: Channels,
    read: Flags,
) -> Bars:
    xp, weights = namespace(power), (nearness * read).T
    weights = weights / (weights.sum(axis=0) + 1e-30)

    def followed(usual: AnyArray, ratio: AnyArray) -> AnyArray:
        # A loud moment counts by its logarithm, so that no burst decides what is usual.
        growth = xp.minimum(ratio - 1, 3 + xp.log(ratio.clip(1, 1e12)))
        return (usual * xp.exp(bars.rate * xp.where(read, growth, growth @ weights))).clip(
            1e-18, 1e18
        )

    ratio = (power / bars.usual).clip(1e-6, 1e12)
    recent = bars.recent + TICK_SECONDS / _MOMENT_SECONDS * read * (ratio - bars.recent)
    usual = followed(bars.usual, ratio)
    factors = usual * xp.exp(_MOMENT_POWER * xp.log(recent) @ weights)
    # Drift does not show in `power`.
    drift = (process.slow_errors @ slow_waves) ** 2 / process.slow_variance / bars.slow
    slow = followed(bars.slow, drift)
    # A lost channel's level has strayed from its prediction as far as the typical other one has.
    origins = xp.where(read[:, None], level, bars.origins)
    units = (process.scale / process.scale.max()) ** 2
    strayed = ((level - origins) @ error_weights(process.level_precision).T) ** 2 * units
    typical = xp.sort(xp.where(read, strayed, np.inf), axis=1)[:, read.sum() // 2]
    return Bars(
        usual,
        xp.maximum(bars.rate / (1 + bars.rate), TICK_SECONDS / _USUAL_SECONDS),
        recent,
        xp.where(read.any(), factors, bars.factors),
        slow,
        origins,
        xp.where(read.any(), typical / _MEDIAN_SQUARE / units, bars.wander),
    )


def drift_variance(process: Process, bars: Bars, kalman: Filter) -> Channels:
    """What drift adds to the newest error. Its slow waves count as the gap's start is forgotten."""
    stationary = kalman.predictor.variance * kalman.predictor.own(bars.factors)
    excess = (bars.slow - bars.usual[0]).clip(0) * process.slow_variance
    return bars.wander + excess * (kalman.variance[:, 0] / stationary).clip(0, 1)
