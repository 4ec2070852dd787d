"""The leads that are present in a signal, each from its own beats and from the other leads.

    mean = (own / v_own + regressed / v_regressed) / (1 / v_own + 1 / v_regressed)

This is inverse-variance weighting of the estimates of `channel` and of `regression`. It takes their
errors as independent, since one comes from the beats' times and the other from the leads' geometry.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from jaxfill.core import spans
from jaxfill.methods import trust
from jaxfill.methods.base import Companion, Missing, Sensors
from jaxfill.methods.beats import channel, leads, regression
from jaxfill.methods.beats.bootstrap import Bootstrap
from jaxfill.methods.beats.channel import Train, Wanted
from jaxfill.methods.beats.doubts import Doubts, Reasons
from jaxfill.methods.beats.finding import find_beats
from jaxfill.methods.beats.observed import Observed, observe
from jaxfill.methods.beats.regression import Moments
from jaxfill.methods.beats.smoothing import Series
from jaxfill.methods.beats.trains import Trains
from jaxfill.numerics.signals import Signal, observed_mean

_BRIEF_SECONDS = 2.0  # a lead that is observed for less may not have shown a single beat
_EDGE_SECONDS = 0.03  # the correlation time of the samples at a gap's edge; empirical

Column = Float[np.ndarray, "channel 1"]


class FitStatistics(NamedTuple):
    """The statistics of each lead in the evidence that the method was fitted to."""

    counts: Int[np.ndarray, " channel"]
    variances: Float[np.ndarray, " channel"]
    moments: Moments


class Estimate(NamedTuple):
    """The samples are those of `signal[gaps]`."""

    values: Wanted
    variance: Wanted  # of the error
    mean: Wanted
    beats: Float[np.ndarray, "beat 3"]  # as in `HeartFill`


def trains_of(
    given: Signal, sensors: Sensors, companions: Sequence[Companion], observed: Observed
) -> Trains | None:
    """One set of beats for all the leads."""
    signal = _standardised(given)[0]
    ordered = signal[leads.by_preference(signal, sensors.names)]
    trains = find_beats(ordered, sensors.sfreq, sensors.kind, companions)
    return trains and trains.aligned(observed.times)


class LeadEstimates:
    """The beats, templates and regressions that all estimates and draws of one signal share."""

    def __init__(
        self,
        sensors: Sensors,
        given: Signal,
        gaps: Missing,
        companions: Sequence[Companion],
        fit: FitStatistics,
    ) -> None:
        sfreq, counts = sensors.sfreq, np.isfinite(given).sum(axis=1)
        signal, level, scale = _standardised(given)
        self.observed = observe(given, sfreq, sensors.kind)
        self.trains = trains_of(given, sensors, companions, self.observed)
        self._leads = [
            channel.model_of(signal[row], self.trains, sensors, np.flatnonzero(gaps[row]))
            for row in np.flatnonzero(gaps.any(axis=1))
        ]
        # A lead that is observed only briefly here takes its variance and regression from the fit.
        brief = counts < np.minimum(_BRIEF_SECONDS * sfreq, fit.counts / 2)
        floor = np.zeros(signal.shape)
        for row in np.flatnonzero(brief & (counts > 0)):
            floor[row] = _variance_floor(signal[row], sfreq)
        power = np.where(brief[:, None], np.fmax(scale**2, fit.variances[:, None]), scale**2)
        self._regressed: tuple[Wanted, Wanted, Wanted] | None = None
        is_shown = np.zeros_like(gaps)
        if np.count_nonzero(counts) > 1:
            means, variances = regression.predict(signal, sfreq, rows=~brief)
            means, variances = level + scale * means, power * variances
            stored = regression.predict(given, sfreq, fit.moments, brief & (counts > 0))
            means[brief], variances[brief] = stored[0][brief], stored[1][brief]
            wander = power * regression.unseen_baseline_variance(signal, sfreq)
            self._regressed = means[gaps], variances[gaps], wander[gaps]
            beats = observed_mean([(given - regression.baselines(given, sfreq)) ** 2])[:, None]
            is_shown = variances < (1 - trust.GOOD) * np.where(brief[:, None], power, beats)
        misfits = [x.misfit for x in self._leads if isinstance(x, channel.BeatModel)]
        self.doubts = Doubts.of(
            sensors, self.observed, self.trains, companions, gaps, is_shown, misfits
        )
        # The template says little of an episode, so the leads that show it decide.
        for row in np.flatnonzero((is_shown & gaps).any(axis=1)):
            is_moot = is_shown[row] & (self.doubts.surprise > 1)
            floor[row] = np.maximum(floor[row], is_moot * _depth(signal[row], sfreq))
        self._level, self._scale, self._power, self._floor = (
            np.broadcast_to(x, gaps.shape)[gaps] for x in (level, scale, power, floor)
        )
        self._mean, self._variance = self._combined(None, None)

    def fill(self, estimate: str, rng: np.random.Generator | None) -> Estimate:
        """`rng` is for a draw."""
        train, beats = None, np.zeros((0, 3))
        if self.trains:
            times = self.trains.likeliest
            train = (
                self._bootstrap.draw(rng) if rng else Train(times, self.trains.are_ectopic(times))
            )
            beats = np.c_[self.trains.listed(train.times), train.is_ectopic]
        beats = self.doubts.settled(beats)
        if estimate == "mean":
            return Estimate(self._mean, self._variance, self._mean, beats)
        return Estimate(*self._combined(train, rng), self._mean, beats)

    def reasons(self, least: float) -> Reasons:
        return self.doubts.reasons(self.fill("mean", None).beats, least)

    @cached_property
    def _bootstrap(self) -> Bootstrap:
        assert self.trains
        wanted = spans.find(self.doubts.gaps.sum(axis=0) > 0)
        return Bootstrap(self.trains, self.observed, spans.find(self.doubts.is_watched), wanted)

    def _combined(
        self, train: Train | None, rng: np.random.Generator | None
    ) -> tuple[Wanted, Wanted]:
        means, variances = np.hstack([np.zeros((2, 0)), *(x.fill(train, rng) for x in self._leads)])
        means = self._level + self._scale * means
        variances = self._power * np.maximum(variances, self._floor)
        if self._regressed is None:
            return means, variances
        regressed, regressed_variances, wander = self._regressed
        total = variances + regressed_variances
        share = np.divide(variances, total, out=np.zeros_like(total), where=total > 0)
        return means + share * np.nan_to_num(regressed - means), variances * (1 - share) + wander


def _standardised(given: Signal) -> tuple[Signal, Column, Column]:
    """With each lead's level and scale. The scale of a constant lead is zero."""
    level = observed_mean([given])[:, None]
    scale = np.sqrt(observed_mean([(given - level) ** 2]))[:, None]
    return (given - level) / np.where(scale > 0, scale, 1.0), level, scale


def _variance_floor(signal: Series, sfreq: float) -> Series:
    """A lower bound on the error variance of a briefly observed lead, as a share of its own.

    A template that was fitted to part of a beat has a small residual, but says nothing of the rest.
    """
    return (1 - np.isfinite(signal).sum() / (_BRIEF_SECONDS * sfreq)) ** 2 * _depth(signal, sfreq)


def _depth(signal: Series, sfreq: float) -> Series:
    """Zero at a gap's edge, and one where the samples there say nothing more."""
    distance = ndimage.distance_transform_edt(np.isnan(signal)) / (_EDGE_SECONDS * sfreq)
    return np.asarray(-np.expm1(-(distance**2)))
