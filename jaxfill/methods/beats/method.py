"""The `beats` method: from a chunk to stretches around its gaps, and from those to a fill."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from jaxfill.core import spans
from jaxfill.core.errors import InputError, listing
from jaxfill.core.labels import HEART_KINDS
from jaxfill.core.threads import in_order
from jaxfill.methods.base import (
    Chunk,
    Evidence,
    Fill,
    Filler,
    Helper,
    Method,
    Sensors,
    Signal,
    observed_mean,
)
from jaxfill.methods.beats import channel, lead_prior, leads
from jaxfill.methods.beats.finding import find_beats
from jaxfill.methods.beats.timing import Train

_STRETCH_SECONDS = 240.0
_CONTEXT_SECONDS = 45.0
_TOLERANCE_SECONDS = 0.05


class Beats(Method):
    """Finds the beats on both sides of a gap, bridges their times, and puts the waveform there."""

    name = "beats"
    has_std = True
    can_sample = True
    uses_helpers = True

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

    def fit(self, evidence: Evidence) -> Filler:
        return lambda chunk: _fill(evidence, chunk)


def _fill(evidence: Evidence, chunk: Chunk) -> Fill:
    sensors, length = evidence.sensors, chunk.signal.shape[1]
    places = leads.standard_places(sensors.names) if sensors.kind == "ecg" else {}
    signal, limb_error = leads.from_limb_leads(chunk.signal, places)
    values, variance = signal.copy(), np.where(np.isnan(signal), np.nan, limb_error**2)
    levels = observed_mean([*evidence.excerpts, signal])
    live = np.isfinite(levels)
    plain, beats = np.zeros(signal.shape, bool), [np.zeros((0, 2))]
    asked = np.isnan(signal[live]).any(axis=0) & (True if chunk.wanted is None else chunk.wanted)
    stretches = list(_stretches(asked, sensors.sfreq))

    def fill_stretch(stretch: tuple[slice, slice]) -> tuple[Signal, Signal, Train | None]:
        wanted, read = stretch
        own = np.zeros(read.stop - read.start, bool)
        own[wanted.start - read.start : wanted.stop - read.start] = asked[wanted]
        helpers = [_cut(helper, read, sensors.sfreq) for helper in chunk.helpers]
        part = replace(
            chunk, signal=signal[:, read], start=chunk.start + read.start, helpers=helpers
        )
        return _fill_stretch(evidence, part, live, own)

    outcomes = in_order(fill_stretch, stretches, min(len(stretches), 2))
    for (wanted, read), (means, variances, train) in zip(stretches, outcomes, strict=True):
        own = slice(wanted.start - read.start, wanted.stop - read.start)
        gaps = np.isnan(signal[:, wanted]) & live[:, None] & asked[wanted]
        np.copyto(values[:, wanted], means[:, own], where=gaps)
        np.copyto(variance[:, wanted], variances[:, own], where=gaps)
        plain[:, wanted] = gaps & (train is None)
        if train:
            times = read.start + train.times
            found = np.c_[times, train.confidence(_TOLERANCE_SECONDS * sensors.sfreq)]
            beats.append(
                found[(wanted.start <= times.round()) & (times.round() < min(wanted.stop, length))]
            )
    if live.any() and not live.all():
        _fill_dead(evidence, values, variance, places, float(np.median(levels[live])))
    return Fill(values, np.sqrt(variance), np.concatenate(beats), ("kriging", plain))


def _stretches(missing: Bool[np.ndarray, " time"], sfreq: float) -> Iterator[tuple[slice, slice]]:
    """Runs of gaps, each with its surroundings. Only a very long gap is cut."""
    most, context = round(_STRETCH_SECONDS * sfreq), round(_CONTEXT_SECONDS * sfreq)
    runs: list[list[int]] = []
    for start, stop in spans.find(missing).tolist():
        if runs and stop - runs[-1][0] <= most + 2 * context and start - runs[-1][1] < 2 * context:
            runs[-1][1] = stop
        else:
            runs += [[first, min(first + most, stop)] for first in range(start, stop, most)]
    for start, stop in runs:
        yield slice(start, stop), slice(max(start - context, 0), min(stop + context, len(missing)))


def _cut(helper: Helper, read: slice, sfreq: float) -> Helper:
    start, stop = (round(sample / sfreq * helper.sfreq) for sample in (read.start, read.stop))
    return helper._replace(signal=helper.signal[:, start:stop])


def _fill_stretch(
    evidence: Evidence, chunk: Chunk, live: np.ndarray, wanted: np.ndarray
) -> tuple[Signal, Signal, Train | None]:
    sensors, missing = evidence.sensors, np.isnan(chunk.signal)
    # A channel without a sample here falls back on its level and spread elsewhere.
    known = [np.where(missing.all(axis=1)[:, None], x, np.nan) for x in evidence.excerpts] + [
        chunk.signal
    ]
    level = observed_mean(known)[:, None]
    spread = np.sqrt(observed_mean([(x - level) ** 2 for x in known]))[:, None]
    signal = (chunk.signal - level) / np.where(spread > 0, spread, 1.0)
    ordered = signal[leads.by_preference(signal, sensors.names)]
    train = find_beats(ordered, sensors.sfreq, sensors.kind, chunk.helpers)
    rng = np.random.default_rng([evidence.draw_seed, chunk.start])
    times = None
    if train and (chunk.sample or chunk.sharp):
        times = train.drawn(rng) if chunk.sample else train.times
    means, variances = np.zeros(signal.shape), np.ones(signal.shape)
    for row in np.flatnonzero(live & (missing & wanted).any(axis=1) & ~missing.all(axis=1)):
        noise = rng if chunk.sample else None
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
