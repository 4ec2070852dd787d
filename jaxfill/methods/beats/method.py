"""The `beats` method: from a chunk to stretches around its gaps, and from those to a fill."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from jaxfill.core.errors import InputError, listing
from jaxfill.core.labels import HEART_KINDS
from jaxfill.methods.base import (
    Evidence,
    Fill,
    HeartFill,
    Method,
    Missing,
    Request,
    Sensors,
)
from jaxfill.methods.beats import channel, lead_prior, leads
from jaxfill.methods.beats.finding import find_beats
from jaxfill.methods.beats.timing import Train
from jaxfill.numerics.signals import Signal, observed_mean

_TOLERANCE_SECONDS = 0.05


class Beats(Method):
    """Finds the beats on both sides of a gap, bridges their times, and puts the waveform there."""

    name = "beats"
    has_std = True
    can_sample = True
    uses_companions = True
    context_seconds = 45.0
    chunk_seconds = (0.0, 240.0)

    def variants(self, sensors: Sensors, damaged: Bool[np.ndarray, " channel"]) -> list[Method]:
        if sensors.kind not in HEART_KINDS:
            raise InputError(
                f"beats repairs ECG and PPG, not {sensors.kind} ({listing(sensors.names)}). Use "
                "the default method, or correct `kind`."
            )
        return [self]

    def stand_ins(self, sensors: Sensors, dead: Bool[np.ndarray, " channel"]) -> list[int] | None:
        places = leads.standard_places(sensors.names)
        return leads.stand_ins(places, dead) if dead[list(places)].any() else None

    def fit(self, evidence: Evidence) -> Evidence:
        return evidence

    def fill(
        self, params: Evidence, signal: Signal, missing: Missing, request: Request = Request()
    ) -> Fill:
        sensors, length = params.sensors, signal.shape[1]
        places = leads.standard_places(sensors.names) if sensors.kind == "ecg" else {}
        signal, limb_error = leads.from_limb_leads(signal, places)
        values, variance = signal.copy(), np.where(np.isnan(signal), np.nan, limb_error**2)
        levels = observed_mean([*params.excerpts, signal])
        live = np.isfinite(levels)
        kriged, beats = np.zeros(signal.shape, bool), np.zeros((0, 2))
        asked = np.isnan(signal[live]).any(axis=0)
        asked &= True if request.wanted is None else request.wanted
        if asked.any():
            means, variances, train = _fill_stretch(params, signal, request, live, asked)
            gaps = np.isnan(signal) & live[:, None] & asked
            np.copyto(values, means, where=gaps)
            np.copyto(variance, variances, where=gaps)
            kriged = gaps & (train is None)
            if train:
                found = np.c_[train.times, train.confidence(_TOLERANCE_SECONDS * sensors.sfreq)]
                beats = found[(train.times.round() >= 0) & (train.times.round() < length)]
        if live.any() and not live.all():
            _fill_dead(params, values, variance, places, float(np.median(levels[live])))
        return HeartFill(values, np.sqrt(variance), beats=beats, kriged=kriged)


def _fill_stretch(
    evidence: Evidence, given: Signal, request: Request, live: np.ndarray, wanted: np.ndarray
) -> tuple[Signal, Signal, Train | None]:
    sensors, missing = evidence.sensors, np.isnan(given)
    # A channel without a sample here falls back on its level and spread elsewhere.
    known = [np.where(missing.all(axis=1)[:, None], x, np.nan) for x in evidence.excerpts] + [given]
    level = observed_mean(known)[:, None]
    spread = np.sqrt(observed_mean([(x - level) ** 2 for x in known]))[:, None]
    signal = (given - level) / np.where(spread > 0, spread, 1.0)
    ordered = signal[leads.by_preference(signal, sensors.names)]
    train = find_beats(ordered, sensors.sfreq, sensors.kind, request.companions)
    rng = np.random.default_rng([request.seed, request.start])
    times = None
    if train and request.estimate != "mean":
        times = train.drawn(rng) if request.estimate == "sample" else train.times
    means, variances = np.zeros(signal.shape), np.ones(signal.shape)
    for row in np.flatnonzero(live & (missing & wanted).any(axis=1) & ~missing.all(axis=1)):
        noise = rng if request.estimate == "sample" else None
        means[row], variances[row] = channel.fill(
            signal[row], train, times, sensors, noise, missing[row] & wanted
        )
    if live.sum() > 1:
        across, doubts = leads.from_recording(signal, signal, sensors.sfreq)
        share = np.nan_to_num(variances / (variances + doubts))
        means += share * np.nan_to_num(across - means)
        variances = variances * (1 - share) + leads.unseen_wander(signal, sensors.sfreq)
    return level + spread * means, spread**2 * variances, train


def _fill_dead(
    evidence: Evidence, values: Signal, variance: Signal, places: dict[int, int], level: float
) -> None:
    """Leads without any sample, from the history if it has them and else from the prior.

    Their own level is unknown, so they get the usual `level` of the others.
    """
    sfreq, history = evidence.sensors.sfreq, list(evidence.history)
    inherited = np.nanmean(variance, axis=0) if np.isfinite(variance).any() else 0.0
    for estimate in (
        lambda: leads.from_recording(values, _end_to_end(history), sfreq) if history else None,
        lambda: lead_prior.restore(values, places, sfreq),
    ):
        if found := estimate():
            unfilled = np.isnan(values)
            np.copyto(values, level + found[0], where=unfilled)
            np.copyto(variance, found[1] + inherited, where=unfilled)


def _end_to_end(signals: Sequence[Signal]) -> Signal:
    return np.concatenate([x - observed_mean([x])[:, None] for x in signals], axis=1)
