"""The pure step of a stream. It takes one instant at a time, so the size of a piece is immaterial.

An instant waits for a part of the delay, in which a stuck run can be proven. Then it is judged and
filled, and for the rest of the delay later samples revise its fill.
"""

from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxfill.core.errors import InputError, require_choice
from jaxfill.detect import live
from jaxfill.detect.live import LOST, SOUND
from jaxfill.methods.gaussian import GaussianParams, causal, causal_bars, causal_model, constraints
from jaxfill.methods.gaussian.causal_model import Process
from jaxfill.numerics import recursion
from jaxfill.numerics.arrays import AnyArray, if_any, namespace
from jaxfill.numerics.linalg import full_precision
from jaxfill.numerics.recursion import put, shifted

_LEVELS = ("marked", "obvious", "artifacts")
_LONGEST_DELAY, _PROOF_SECONDS, _REACH_SECONDS = 10.0, 0.1, 0.25
_ABSURD = 1e12  # times a channel's size; its square still fits float32
_BEND_SECONDS, _JOIN_SECONDS = 0.015, 0.3
_FAR = 3.0  # standard deviations of a fill

Parts = Float[AnyArray, "6 channel"]


class Output(NamedTuple):
    """Samples that are `delay` old. Where one was observed, `std` is 0 and `trust` is 1."""

    data: Float[AnyArray, "channel time"]
    std: Float[AnyArray, "channel time"]
    filled: Bool[AnyArray, "channel time"]
    trust: Float[AnyArray, "channel time"]


class State(NamedTuple):
    waiting: Float[AnyArray, "2 wait channel"]  # samples and their verdicts
    runs: live.Runs
    watch: live.Watch
    kalman: causal.Filter
    trend: causal.Trend
    bars: causal_bars.Bars
    until_tick: Float[AnyArray, ""]
    revised: Float[AnyArray, "6 reach channel"]  # what an output needs beside the Kalman filter
    bends: Float[AnyArray, "2 2 channel"]  # They are taken off a fill, so that it makes no step.


class Step:
    """`step(state, piece, noise=None)` gives the next state and an `Output`.

    Attributes:
        start: The first state.
        lag: The delay in samples. So many first outputs lie before the stream's start.
    """

    def __init__(
        self, params: GaussianParams, detect: str, delay: Any, compiled: bool = False
    ) -> None:
        """With `compiled`, NumPy pieces run through a program that is compiled here and now."""
        if not isinstance(params, GaussianParams):
            raise InputError(f"params must be those of the gaussian method, not {type(params)}.")
        require_choice("detect", detect, _LEVELS)
        if not (isinstance(delay, Real) and 0 <= float(delay) <= _LONGEST_DELAY):
            raise InputError(f"delay must lie from 0 to {_LONGEST_DELAY:g} s, not {delay!r}.")
        self._detect, self._sfreq = detect, params.spectral.trend.sfreq
        self._relations = (params.constraints, np.array(params.measured)), (params.chains, ...)
        self.lag = int(float(delay) * self._sfreq + 1e-6)
        proof = 0 if detect == "marked" else min(self.lag // 2, round(_PROOF_SECONDS * self._sfreq))
        self._reach = min(self.lag - proof, round(_REACH_SECONDS * self._sfreq))

        spectrum = causal_model.cross_spectrum(params)
        process, count = causal_model.derive(params, spectrum, self._reach), len(spectrum.mean)
        steps, pole = abs(1 - spectrum.delays) ** 2, live.drift_pole(self._sfreq)
        covariance = spectrum.covariance(steps / abs(1 - pole * spectrum.delays) ** 2)
        step = spectrum.covariance(steps).diagonal()
        runs, watch = live.start(process.mean, step, covariance)
        # By partial correlation, with a little of every channel for when the neighbours are out.
        nearness = (watch.judge.errors * watch.judge.errors.T + 1e-6) * (1 - np.eye(count))
        self._constants = process, covariance, nearness
        self.start = State(
            np.full((2, self.lag - self._reach + 1, count), [[[np.nan]], [[LOST]]]),
            runs,
            watch,
            *causal.start(process),
            causal_bars.start(count, params.calibration),
            np.array(0.0),
            np.zeros((6, self._reach + 1, count)),
            np.zeros((2, 2, count)),
        )
        self._scan: Any = partial(recursion.scan, self._instant)
        if compiled:
            self._scan = recursion.compiled_scan(self._instant, self.start, (2, count))

    @full_precision
    def __call__(
        self, state: State, piece: AnyArray, noise: AnyArray | None = None
    ) -> tuple[State, Output]:
        xp, process = namespace(piece), self._constants[0]
        if piece.ndim != 2 or len(piece) != len(process.mean) or not piece.size:
            raise InputError(
                f"A piece must have the shape ({len(process.mean)}, time), as at the fit, not "
                f"{piece.shape}. Use jax.vmap for a batch."
            )
        mean, scale = xp.asarray(process.mean[:, None]), xp.asarray(process.scale[:, None])
        samples = xp.where(abs(piece - mean) < _ABSURD * scale, piece, np.nan)
        inputs = xp.array([samples, xp.zeros(piece.shape) if noise is None else noise], mean.dtype)
        state, parts = self._scan(state, inputs.transpose(2, 0, 1))
        values, variance, observed, filled, unread, trust = parts.transpose(1, 2, 0)
        values, filled = mean + scale * values, filled > 0
        for relations, rows in self._relations:
            if relations is not None:
                exact = constraints.enforce(relations, values[rows], unread[rows] > 0)
                values = put(values, rows, exact)
        std = scale * xp.sqrt(variance.clip(0) * (1 if noise is None else 2))
        data, trust = xp.where(filled, values, observed), xp.where(filled, trust.clip(0, 1), 1)
        return state, Output(data, xp.where(filled, std, 0), filled, trust)

    def _instant(self, state: State, given: Float[AnyArray, "2 channel"]) -> tuple[State, Parts]:
        xp, (sample, noise), bars, sfreq = namespace(given), given, state.bars, self._sfreq
        constants: Any = self._constants if xp is np else jax.tree.map(xp.asarray, self._constants)
        process, covariance, nearness = constants
        runs, verdict = live.stuck(state.runs, sample, process.scale, sfreq)
        waiting = shifted(state.waiting, xp.array([sample, verdict]))
        if waiting.shape[1] > 1:
            in_run = runs.is_stuck & (xp.arange(waiting.shape[1])[:, None] <= runs.repeats)
            waiting = put(waiting, 1, xp.where(in_run, LOST, waiting[1]))
        sample, verdict = waiting[:, -1]

        hum = state.trend.hum.real.sum(axis=0)
        standard = (sample - process.mean) / process.scale - hum
        miss = standard - state.trend.level - state.kalman.window[0, 0]
        is_far = miss**2 > _FAR**2 * (state.kalman.variance[:, 0] + bars.wander)
        watch = live.watch(state.watch, covariance, standard, verdict, is_far, bars.usual, sfreq)
        # A fault or an artifact is never read, whether or not it is replaced.
        unread = (verdict != SOUND) | watch.odd
        filled = {"marked": xp.isnan(sample), "obvious": verdict == LOST, "artifacts": unread}
        kalman, trend, change = causal.advance(
            process, state.kalman, state.trend, standard, unread, watch.calm, bars.factors, noise
        )
        offset = hum + xp.where(unread, state.trend.level, standard - kalman.window[0, 0])
        # Trust goes by what is usual, so that a gap is not left and filled by turns.
        calm = kalman.predictor.own(bars.usual / bars.factors)
        worth = calm / (process.autocovariance[-1, :, 0] * bars.usual[1])
        wander = causal_bars.drift_variance(process, bars, kalman)
        newest = xp.array([offset, wander, worth, sample, filled[self._detect], unread])
        revised = shifted(state.revised, newest)
        bends, parts = self._emitted(process, kalman, revised[:, -1], change, state.bends)

        is_tick = state.until_tick <= 0
        update = partial(causal_bars.updated, process, bars, nearness, watch.power, trend.level)
        bars = if_any(is_tick, lambda: update(kalman.older[0, -1], ~unread), lambda: state.bars)
        until_tick = xp.where(is_tick, causal_bars.TICK_SECONDS * sfreq, state.until_tick) - 1
        return State(waiting, runs, watch, kalman, trend, bars, until_tick, revised, bends), parts

    def _emitted(
        self, process: Process, kalman: causal.Filter, oldest: Parts, change: AnyArray, bends: Any
    ) -> tuple[Float[AnyArray, "2 2 channel"], Parts]:
        """The instant that no later sample may revise."""
        xp, reach = namespace(oldest), self._reach
        offset, wander, worth, sample, filled, unread = oldest
        # The rows are the mean, and what a draw adds to it.
        values, error = kalman.window[:, reach], kalman.variance[:, reach]
        # A revision that came too late for the last output is phased in.
        late = bends[0] * np.exp(-1 / max(reach / 2, _BEND_SECONDS * self._sfreq))
        late += change[:, reach + 1]
        # So is the way back to the usual signal from an artifact that was passed on.
        deviation = (sample - process.mean) / process.scale - offset
        passed = values - late - xp.array([deviation, 0 * offset])
        fading = bends[1] * np.exp(-1 / (_JOIN_SECONDS * self._sfreq))
        astray = xp.where(xp.isnan(sample), fading, xp.where(filled > 0, 0, passed))
        bends = unread * xp.array([late, astray])
        fill = offset + (values - bends.sum(axis=0)).sum(axis=0)
        variance = error + wander + (bends[:, 0] ** 2).sum(axis=0)
        return bends, xp.array([fill, variance, sample, filled, unread, 1 - error * worth])
