"""The fill of one instant from the past, and its revision by the instants that follow.

A lost channel is its prediction from the features of the others, plus a forecast of what that
prediction leaves. Each channel's residual has a Kalman filter of its own, whose state is its latest
samples, so that a channel's return also corrects them (a fixed-lag smoother). A draw runs the same
recursion on noise. Lag 0 is the newest sample.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxfill.methods.gaussian.causal_model import ORDER, Process
from jaxfill.numerics.arrays import AnyArray, if_any, may_have_any, namespace, possibly_true
from jaxfill.numerics.recursion import put, shifted, when_any

_NEW_LEVEL = 20.0  # A channel that returns so many standard deviations off has a new offset.
_FIRST_RATE = 40.0  # times the usual one, with which a new level begins to settle
_GAIN_RATE = 0.1  # of that of the hum
_JITTER = 1e-3  # keeps a correlation positive definite in float32

Channels = Float[AnyArray, " channel"]
Flags = Bool[AnyArray, " channel"]


class Predictor(NamedTuple):
    """Each channel's, for the channels that were lost when it last was."""

    lost: Flags
    weights: Float[AnyArray, "channel features"]
    level_weights: Float[AnyArray, "channel channel"]
    variance: Channels  # of the residual
    is_alone: Flags  # the channels that are read tell little of it
    root: Float[AnyArray, "channel channel"]  # of the correlation of the lost channels' residuals


class Filter(NamedTuple):
    window: Float[AnyArray, "2 lag channel"]  # the mean's deviations, and what a draw adds to them
    older: Float[AnyArray, "2 feature channel"]  # the features before the window
    variance: Float[AnyArray, "channel lag"]  # of the mean's error
    covariance: Float[AnyArray, "channel lag order"]  # of that error with the latest ones
    unsettled: Channels  # the samples until no error is left in the filter
    predictor: Predictor


class Trend(NamedTuple):
    level: Channels
    rate: Channels
    hum: Complex[AnyArray, "line channel"]  # its real part is the next sample's
    gains: Complex[AnyArray, "line channel"]


def start(process: Process) -> tuple[Filter, Trend]:
    """On the host. Nothing is known of the time before."""
    count, lags = process.autocovariance.shape[1:]
    apart = abs(np.arange(lags)[:, None] - np.arange(ORDER))
    total, none = process.autocovariance[1], np.zeros(count)
    weights, eye = np.zeros((count, len(process.precision))), np.eye(count)
    return Filter(
        np.zeros((2, lags, count)),
        np.zeros((2, len(process.poles), count)),
        total[:, :1].repeat(lags, axis=1),
        total[:, apart],
        none + ORDER + 1,
        Predictor(none == 0, weights, 0 * eye, total[:, 0], none == 0, eye),
    ), Trend(
        none, none + _FIRST_RATE * process.level_rate, 0j * process.hum_gains, process.hum_gains
    )


def advance(
    process: Process,
    state: Filter,
    trend: Trend,
    sample: Channels,
    lost: Flags,
    factors: Float[AnyArray, "2 channel"],
    noise: Channels,
) -> tuple[Filter, Trend, Float[AnyArray, "2 lag channel"]]:
    """Takes a standardised sample without its hum. The third result is the change of the window.

    The `factors` are on the variance of the two kinds of residual, and the `noise` is white.
    """
    xp, before = namespace(sample), state.predictor
    predictor = when_any(lost != before.lost, lambda old: _predictor(process, old, lost), before)
    deviation = xp.where(lost, 0, sample - trend.level)
    state = state._replace(
        window=shifted(state.window, xp.array([deviation, 0 * deviation])),
        older=state.window[:, -1:] + process.poles * (state.older - state.window[:, -1:]),
        variance=shifted(state.variance, 0 * deviation),
        unsettled=xp.where(lost, ORDER + 1, state.unsettled - 1).clip(0),
        predictor=predictor,
    )
    state, jump, change = if_any(
        state.unsettled > 0,
        lambda: _filtered(process, state, before.lost & ~lost, factors, noise),
        lambda: (state, 0 * deviation, 0 * state.window),
    )
    return state, _followed(process, trend, state.window[0, 0], predictor, jump), change


def _predictor(process: Process, old: Predictor, lost: Flags) -> Predictor:
    xp, rows = namespace(lost), possibly_true(lost)
    weights, covariance = _conditional(process.precision, lost)
    std, eye = xp.sqrt(covariance.diagonal()), xp.eye(len(lost), dtype=weights.dtype)[rows]
    root = xp.linalg.cholesky(covariance / std / std[:, None] + _JITTER * eye[:, rows]) @ eye

    def placed(new: AnyArray, into: AnyArray) -> AnyArray:
        return put(into, rows, xp.where(lost[rows], new.T, into[rows].T).T)

    variance = placed(std**2, old.variance)
    return Predictor(
        lost,
        placed(weights, old.weights),
        placed(_conditional(process.level_precision, lost)[0], old.level_weights),
        variance,
        variance**2 > process.autocovariance[..., 0].prod(axis=0),
        placed(root, old.root),
    )


def _conditional(precision: AnyArray, lost: Flags) -> tuple[AnyArray, AnyArray]:
    """The weights for the first feature of the channels that may be lost, and the error's covariance."""
    xp = namespace(lost)
    unknown = xp.tile(lost, len(precision) // len(lost))
    some, count = possibly_true(unknown), len(lost[possibly_true(lost)])
    among, precision = unknown[some], precision[some]
    eye = xp.eye(len(among), dtype=precision.dtype)
    inverse = xp.linalg.solve(
        xp.where(among & among[:, None], precision[:, some], eye), eye[:, :count]
    ).T
    return -(inverse @ precision) * ~unknown, inverse[:, :count]


def _filtered(
    process: Process, state: Filter, returned: Flags, factors: AnyArray, noise: Channels
) -> tuple[Filter, Channels, AnyArray]:
    """One step of the Kalman filters. The second result is the jump of each level."""
    xp, predictor, window = namespace(noise), state.predictor, state.window
    rows = possibly_true(state.unsettled > 0)
    lost, weights, kind = predictor.lost[rows], predictor.weights[rows].T, predictor.is_alone[rows]
    chosen = xp.where(kind, 1, 0), xp.arange(len(noise))[rows]
    whitening, power = process.whitening[chosen], predictor.variance[rows] * factors[chosen]
    fresh = power * process.innovation[chosen]

    def predicted(window: AnyArray, older: AnyArray | float, lags: int) -> AnyArray:
        smoothing = process.smoothing[:lags]
        features = smoothing.reshape(-1, smoothing.shape[2]) @ window
        features = features.reshape(2, lags, -1, len(noise)) + process.fading[:lags] * older
        return features.reshape(2, lags, -1) @ weights

    def innovation(window: AnyArray) -> AnyArray:
        residual = window[:, : ORDER + 1, rows] - predicted(window, state.older[:, None], ORDER + 1)
        return (residual * whitening.T).sum(axis=1)

    # The covariance of the newest error with each in the window.
    earlier = state.covariance[rows]
    cross = -(earlier @ whitening[:, 1:, None])[..., 0]
    cross = shifted(cross, fresh - (cross[:, :ORDER] * whitening[:, 1:]).sum(axis=1))
    covariance = xp.concatenate([cross[..., None], shifted(earlier, cross[:, :ORDER])[..., :-1]], 2)
    covariance = put(covariance, (slice(None), 0), cross[:, :ORDER])
    variance = put(state.variance[rows], (slice(None), 0), cross[:, 0])
    drawn = xp.sqrt(fresh) * (predictor.root[rows] @ noise)
    forecast = xp.array([0 * drawn, drawn]) - innovation(window)
    newest = (slice(None), 0, rows)
    window = put(window, newest, xp.where(lost, forecast, window[newest]))
    jump, change = 0 * noise, 0 * window
    if may_have_any(~lost):
        surprise = innovation(window)
        is_new = returned[rows] & (surprise[0] ** 2 > _NEW_LEVEL**2 * power)
        jump = put(jump, rows, is_new * surprise[0])
        surprise = surprise - xp.array([jump[rows], 0 * drawn])
        gain = ~lost[:, None] * cross / cross[:, :1]
        covariance = covariance - gain[..., None] * cross[:, None, :ORDER]
        variance = variance - gain * cross
        everywhere = (slice(None), slice(None), rows)
        change = put(change, everywhere, put(gain.T, 0, 0) * surprise[:, None])
        # The channels that are still lost follow those whose past is revised.
        spread = lost * predicted(change, 0.0, len(process.smoothing))
        change = put(change, everywhere, change[everywhere] + spread)
        window = put(window + change, (0, 0), window[0, 0] + change[0, 0] - jump)
    state = state._replace(
        window=window,
        variance=put(state.variance, rows, variance),
        covariance=put(state.covariance, rows, covariance),
    )
    return state, jump, change


def _followed(
    process: Process, trend: Trend, deviation: Channels, predictor: Predictor, jump: Channels
) -> Trend:
    """Least mean squares on the level and the hum. A lost channel follows the others in both."""
    xp, lost, hum, gains = namespace(jump), predictor.lost, trend.hum, trend.gains
    moves = trend.rate * deviation
    level = trend.level + jump + xp.where(lost, predictor.level_weights @ moves, moves)
    rate = xp.maximum(trend.rate / (1 + trend.rate), process.level_rate)
    rate = xp.where(jump != 0, _FIRST_RATE * process.level_rate, rate)
    if len(hum):
        read = gains.conj() * ~lost
        envelope = (read * hum).sum(axis=1) / ((read * gains).real.sum(axis=1) + 1e-20)
        misfit = (gains * envelope[:, None] - hum) * ~lost.all()
        step = envelope.conj() / (abs(envelope) ** 2 + 1e-20)
        gains = gains - _GAIN_RATE * process.hum_rate * ~lost * misfit * step[:, None]
        hum = (hum + process.hum_rate * xp.where(lost, misfit / 2, deviation)) * process.hum_turn
    return Trend(level, rate, hum, gains)
