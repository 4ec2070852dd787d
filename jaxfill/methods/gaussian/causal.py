"""The fill of one instant from the past, and its revision by the instants that follow.

A lost channel is its prediction from the features of the others, plus a forecast of what that
prediction leaves. Each channel's residual has a Kalman filter of its own, whose state is its latest
samples, so that a channel's return also corrects them (a fixed-lag smoother). A draw runs the same
recursion on noise. Lag 0 is the newest sample.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxfill.methods.gaussian.causal_model import ORDER, RUNGS, Process
from jaxfill.numerics.arrays import AnyArray, if_any, namespace, possibly_true
from jaxfill.numerics.recursion import put, shifted, solve_positive, when_any

NEW_LEVEL = 20.0  # A channel that returns so many standard deviations off has a new offset.
_MOST_STDS = 4.0  # up to which a forecast may grow
_GAIN_RATE = 0.1  # of that of the hum
_JITTER = 1e-3  # keeps a correlation positive definite in float32

Channels = Float[AnyArray, " channel"]
Flags = Bool[AnyArray, " channel"]


class Predictor(NamedTuple):
    """Each channel's, for the channels that were lost when it last was."""

    lost: Flags
    unused: Flags  # those, and the others that predict nothing now
    weights: Float[AnyArray, "channel features"]
    level_weights: Float[AnyArray, "channel channel"]
    variance: Channels  # of the residual
    rung: Int[AnyArray, " channel"]  # whose variance is nearest to that
    root: Float[AnyArray, "channel channel"]  # of the correlation of the lost channels' residuals

    def own(self, pair: Float[AnyArray, "2 channel"]) -> Channels:
        """Chooses between figures for what the other channels leave and for the whole signal."""
        return namespace(pair).where(self.rung < RUNGS // 2, pair[0], pair[1])


class Filter(NamedTuple):
    window: Float[AnyArray, "2 lag channel"]  # the mean's deviations, and what a draw adds to them
    older: Float[AnyArray, "2 feature channel"]  # the features before the window
    residual: Float[AnyArray, "2 taps channel"]
    variance: Float[AnyArray, "channel lag"]  # of the mean's error
    covariance: Float[AnyArray, "channel lag order"]  # of that error with the latest ones
    unsettled: Channels  # the samples until no error is left in the filter
    unsteady: Float[AnyArray, ""]  # and until no change of the predictor is
    predictor: Predictor


class Trend(NamedTuple):
    level: Channels
    slope: Channels
    rate: Channels
    hum: Complex[AnyArray, "line channel"]  # its real part is the next sample's
    gains: Complex[AnyArray, "line channel"]


def start(process: Process) -> tuple[Filter, Trend]:
    """On the host. Nothing is known of the time before."""
    count, lags = process.autocovariance.shape[1:]
    apart = abs(np.arange(lags)[:, None] - np.arange(ORDER))
    total, none = process.autocovariance[-1], np.zeros(count)
    weights, eye = np.zeros((count, len(process.precision))), np.eye(count)
    return Filter(
        np.zeros((2, lags, count)),
        np.zeros((2, len(process.poles), count)),
        np.zeros((2, ORDER + 1, count)),
        total[:, :1].repeat(lags, axis=1),
        total[:, apart],
        none + ORDER + 1,
        np.array(0.0),
        Predictor(
            none == 0, none == 0, weights, 0 * eye, total[:, 0], np.full(count, RUNGS - 1), eye
        ),
    ), Trend(none, none, none + process.first_rate, 0j * process.hum_gains, process.hum_gains)


def advance(
    process: Process,
    state: Filter,
    trend: Trend,
    sample: Channels,
    lost: Flags,
    calm: Flags,
    factors: Float[AnyArray, "2 channel"],
    noise: Channels,
) -> tuple[Filter, Trend, Float[AnyArray, "2 lag channel"]]:
    """Takes a standardised sample without its hum. The third result is the change of the window.

    A channel that returns gets a new offset only if it is `calm`. The `factors` are on the
    variance of the residuals, and the `noise` is white.
    """
    xp, before = namespace(sample), state.predictor
    unsettled = xp.where(lost, ORDER + 1, state.unsettled - 1).clip(0)
    is_unsettled, returned = unsettled > 0, before.lost & ~lost
    # A new gap is not filled from recent fills, since errors would go round and grow.
    unused = lost | (is_unsettled & ((lost & ~before.lost).any() | (before.unused & ~returned)))
    is_new = (lost != before.lost) | (unused != before.unused)
    deviation = xp.where(lost, 0, sample - trend.level)
    moved = Filter(
        shifted(state.window, xp.array([deviation, 0 * deviation])),
        state.window[:, -1:] + process.poles * (state.older - state.window[:, -1:]),
        shifted(state.residual, 0 * state.residual[:, 0]),
        shifted(state.variance, 0 * deviation),
        state.covariance,
        unsettled,
        xp.where(is_new.any(), ORDER, state.unsteady - 1).clip(0),
        before._replace(lost=lost, unused=unused),
    )
    is_smooth = (state.unsettled == 0) | (before.lost & (state.unsteady == 0))
    ready = when_any(is_new & lost.any(), partial(_switched, process, is_smooth), moved)
    forecast = if_any(
        is_unsettled, lambda: _forecast(process, ready, factors, noise), lambda: ready
    )
    state, jump = if_any(
        is_unsettled & ~lost,
        lambda: _corrected(process, forecast, returned & calm, factors),
        lambda: (forecast, 0 * deviation),
    )
    trend = _followed(process, trend, state.window[0, 0], state.predictor, jump)
    return state, trend, state.window - moved.window


def _switched(process: Process, is_smooth: Flags, state: Filter) -> Filter:
    """With new weights for the lost channels, and the residuals that they would have left.

    A forecast would extrapolate the kink of a recent gap's edge many times over. So unless the
    past `is_smooth`, the old residuals are only moved to join the new prediction.
    """
    xp, predictor = namespace(is_smooth), _predictor(process, state.predictor)
    rows = possibly_true(predictor.lost)
    others = _predicted(process, state.window, state.older, predictor.weights[rows], ORDER + 1)
    old, new = state.residual[..., rows], state.window[:, : ORDER + 1, rows] - others
    new = xp.where(is_smooth[rows], new, old + (new - old)[:, 1:2])
    residual = put(state.residual, (..., rows), xp.where(predictor.lost[rows], new, old))
    return state._replace(residual=residual, predictor=predictor)


def _predictor(process: Process, old: Predictor) -> Predictor:
    xp, lost, rows = namespace(old.lost), old.lost, possibly_true(old.unused)
    weights, covariance = _conditional(process.precision, old.unused)
    # Each band is a running mean less the next.
    weights = weights - xp.pad(weights, ((0, 0), (len(lost), 0)))[:, : -len(lost)]
    std, eye = xp.sqrt(covariance.diagonal()), xp.eye(len(lost), dtype=weights.dtype)[rows]
    root = xp.linalg.cholesky(covariance / std / std[:, None] + _JITTER * eye[:, rows]) @ eye

    def placed(new: AnyArray, into: AnyArray) -> AnyArray:
        return put(into, rows, xp.where(lost[rows], new.T, into[rows].T).T)

    variance, ladder = placed(std**2, old.variance), process.autocovariance[..., 0]
    return Predictor(
        lost,
        old.unused,
        placed(weights, old.weights),
        placed(_conditional(process.level_precision, old.unused)[0], old.level_weights),
        variance,
        (variance**2 > ladder[1:] * ladder[:-1]).sum(axis=0),
        placed(root, old.root),
    )


def _conditional(precision: AnyArray, lost: Flags) -> tuple[AnyArray, AnyArray]:
    """The weights that predict the sum of a lost channel's bands, and the errors' covariance."""
    xp, bands = namespace(lost), len(precision) // len(lost)
    unknown = xp.tile(lost, bands)
    some = possibly_true(unknown)
    among, precision = unknown[some], precision[some]
    eye = xp.eye(len(among), dtype=precision.dtype)
    sums = eye.reshape(len(eye), bands, len(eye) // bands).sum(axis=1)
    inverse = solve_positive(xp.where(among & among[:, None], precision[:, some], eye), sums).T
    return -(inverse @ precision) * ~unknown, inverse @ sums


def _forecast(process: Process, state: Filter, factors: AnyArray, noise: Channels) -> Filter:
    """The Kalman filters' prediction, which fills the lost channels' newest samples."""
    xp, predictor, rows = namespace(noise), state.predictor, possibly_true(state.unsettled > 0)
    chosen = predictor.rung[rows], xp.arange(len(noise))[rows]
    taps = process.whitening[chosen][:, 1:]
    power = predictor.variance * predictor.own(factors) * (state.unsettled > 0)
    fresh = power[rows] * process.innovation[chosen]
    # The covariance of the newest error with each in the window.
    earlier = state.covariance[rows]
    cross = -(earlier * taps[:, None]).sum(axis=2)
    cross = shifted(cross, fresh - (cross[:, :ORDER] * taps).sum(axis=1).clip(None, 0))
    older = xp.concatenate([cross[:, 1:, None], earlier[:, :-1, :-1]], axis=2)
    covariance = xp.concatenate([cross[:, None, :ORDER], older], axis=1)
    drawn, newest = xp.sqrt(fresh) * (predictor.root[rows] @ noise), (slice(None), 0, rows)
    residual = xp.array([0 * drawn, drawn]) - (state.residual[:, 1:, rows] * taps.T).sum(axis=1)
    # A forecast from a past with kinks may overshoot without bound.
    most = xp.maximum(abs(state.residual[:, 1, rows]), _MOST_STDS * xp.sqrt(power[rows]))
    residual = xp.minimum(xp.maximum(residual, -most), most)
    others = _predicted(process, state.window, state.older, predictor.weights[rows], 1)[:, 0]
    values = xp.where(predictor.lost[rows], others + residual, state.window[newest])
    return state._replace(
        window=put(state.window, newest, values),
        residual=put(state.residual, newest, residual),
        variance=put(state.variance, (rows, 0), cross[:, 0]),
        covariance=put(state.covariance, rows, covariance),
    )


def _corrected(
    process: Process, state: Filter, returned: Flags, factors: AnyArray
) -> tuple[Filter, Channels]:
    """Their update by the channels that are back, and the jump of each level."""
    xp, predictor, rows = namespace(returned), state.predictor, possibly_true(state.unsettled > 0)
    lost, weights = predictor.lost[rows], predictor.weights[rows]
    covariance, cross = state.covariance[rows], state.covariance[rows, :, 0]
    others = _predicted(process, state.window, state.older, weights, 1)[:, 0]
    surprise = (state.window[:, 0] - state.residual[:, 0])[:, rows] - others
    usual = (predictor.variance * predictor.own(factors))[rows]
    # A new offset brings the sample nearer to the level. Otherwise it is the fill that was off.
    is_nearer = (state.window[0, 0, rows] - surprise[0]) ** 2 < state.window[0, 0, rows] ** 2 / 4
    offset = surprise[0] * (returned[rows] & is_nearer & (surprise[0] ** 2 > NEW_LEVEL**2 * usual))
    is_back = (~lost & (state.unsettled > 0)[rows])[:, None]
    gain = is_back * cross / xp.where(is_back, cross[:, :1], 1)
    jump = put(0 * state.unsettled, rows, offset)
    own = gain.T * put(surprise, 0, surprise[0] - offset)[:, None]
    change = put(0 * state.window, (..., rows), own)
    # The channels that are still lost follow those whose past is revised.
    past = put(change, (slice(None), 0), 0)
    spread = lost * _predicted(process, past, 0 * state.older, weights, len(process.smoothing))
    revision = put(past, (..., rows), past[..., rows] + spread)
    covariance = covariance - gain[..., None] * cross[:, None, :ORDER]
    return state._replace(
        window=state.window + put(revision, (0, 0), revision[0, 0] - jump),
        residual=state.residual + change[:, : ORDER + 1],
        variance=put(state.variance, rows, state.variance[rows] - gain * cross),
        covariance=put(state.covariance, rows, covariance),
    ), jump


def _predicted(
    process: Process, window: AnyArray, older: AnyArray, weights: AnyArray, lags: int
) -> AnyArray:
    """The features of the latest samples, times the weights."""
    features = process.smoothing[:lags].reshape(-1, window.shape[1]) @ window
    features = features.reshape(2, lags, *older.shape[1:]) + process.fading[:lags] * older[:, None]
    return (features.reshape(2 * lags, -1) @ weights.T).reshape(2, lags, -1)


def _followed(
    process: Process, trend: Trend, deviation: Channels, predictor: Predictor, jump: Channels
) -> Trend:
    """Least mean squares on the level and the hum. A lost channel follows the others in both."""
    xp, lost, hum, gains = namespace(jump), predictor.lost, trend.hum, trend.gains
    # Critically damped, so that the level does not lag behind a steady drift.
    slope = trend.slope + ~lost * process.level_rate**2 / 4 * deviation
    moves = trend.rate * deviation + slope
    level = trend.level + jump + xp.where(lost, predictor.level_weights @ moves, moves)
    rate = xp.maximum(trend.rate / (1 + trend.rate), process.level_rate)
    rate = xp.where(jump != 0, process.first_rate, rate)
    if len(hum):
        gains = gains / xp.linalg.norm(gains, axis=1, keepdims=True)
        read = gains.conj() * ~lost
        envelope = (read * hum).sum(axis=1) / ((read * gains).real.sum(axis=1) + 1e-20)
        misfit = (gains * envelope[:, None] - hum) * ~lost.all()
        step = envelope.conj() / ((abs(hum) ** 2).sum(axis=1) + 1e-20)
        gains = gains - _GAIN_RATE * process.hum_rate * ~lost * misfit * step[:, None]
        hum = (hum + process.hum_rate * xp.where(lost, misfit / 2, deviation)) * process.hum_turn
    return Trend(level, slope, rate, hum, gains)
