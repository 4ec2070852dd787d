"""The `beats` method: what its fit stores, and the order in which its fill tries each source."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from jaxfill.core.errors import InputError, listing
from jaxfill.core.labels import HEART_KINDS
from jaxfill.methods.base import Evidence, Fill, HeartFill, Method, Missing, Request, Sensors
from jaxfill.methods.beats import channel, lead_prior, leads, regression
from jaxfill.methods.beats.finding import find_beats
from jaxfill.methods.beats.regression import Leads, Moments
from jaxfill.methods.beats.smoothing import Series
from jaxfill.methods.beats.timing import BeatTimes
from jaxfill.numerics.pytrees import pytree, static
from jaxfill.numerics.signals import Signal, observed_mean

_TOLERANCE_SECONDS = 0.05  # a beat's confidence is its probability of lying this near its time
_BRIEF_SECONDS = 2.0  # a lead that is observed for less may not have shown a single beat
_EDGE_SECONDS = 0.03  # for about this long, the samples at a gap's edge still tell; empirical


@pytree("beats")
class Params:
    """What the fit saw of each lead, with NaN for a lead that it did not see.

    The rhythm and the beat's template change from minute to minute, so `fill` takes those from the
    signal around each gap.
    """

    sensors: Sensors
    counts: Int[np.ndarray, " channel"]  # of observed samples
    means: Float[np.ndarray, " channel"]
    variances: Float[np.ndarray, " channel"]
    baseline_variances: Float[np.ndarray, " channel"]
    moments: Moments
    history_moments: Moments | None
    limb_relations_hold: bool = static()


class Beats(Method):
    """Finds the beats on both sides of a gap, infers their times in it, and puts a beat at each."""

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
        index = leads.standard_leads(sensors.names)
        return leads.stand_ins(index, dead) if dead[list(index)].any() else None

    def fit(self, evidence: Evidence) -> Params:
        sensors, excerpts, sfreq = evidence.sensors, evidence.excerpts, evidence.sensors.sfreq
        joined = np.hstack(excerpts)
        means = observed_mean(excerpts)
        centred = [x - means[:, None] for x in excerpts]
        return Params(
            sensors,
            np.isfinite(joined).sum(axis=1),
            means,
            observed_mean([x**2 for x in centred]),
            observed_mean([regression.baselines(x, sfreq) ** 2 for x in centred]),
            Moments.of(excerpts, sfreq, robust=True),
            Moments.of(evidence.history, sfreq) if evidence.history else None,
            leads.derive_limb_leads(joined, _lead_index(sensors)) is not None,
        )

    def fill(
        self, params: Params, signal: Signal, missing: Missing, request: Request = Request()
    ) -> Fill:
        sensors, signal = params.sensors, np.where(missing, np.nan, signal)
        derived = leads.derive_limb_leads(signal, _lead_index(sensors), params.limb_relations_hold)
        signal, limb_std = derived or (signal, 0.0)
        values, variance = signal.copy(), np.where(np.isnan(signal), np.nan, limb_std**2)
        wanted = np.isnan(signal) & (True if request.wanted is None else request.wanted)
        present, fitted = np.isfinite(signal).any(axis=1), np.asarray(params.counts) > 0

        beats, gaps = None, wanted & present[:, None]
        if gaps.any():
            means, variances, beats = _fill_present(params, signal, gaps, request)
            np.copyto(values, means, where=gaps)
            np.copyto(variance, variances, where=gaps)
        kriged = gaps & (beats is None)
        if (absent := fitted & ~present).any():
            related = _fill_absent(params, values, variance, absent)
            kriged |= wanted & absent[:, None] & (~related | kriged[present].all(axis=0))
        if (known := fitted | present).any() and not known.all():
            _fill_unknown(params, values, variance, _median_level(params, signal))
        listed = _listed(beats, sensors.sfreq, signal.shape[1])
        return HeartFill(values, np.sqrt(variance), beats=listed, kriged=kriged)


def _lead_index(sensors: Sensors) -> leads.LeadIndex:
    return leads.standard_leads(sensors.names) if sensors.kind == "ecg" else {}


def _fill_present(
    params: Params, given: Signal, gaps: Missing, request: Request
) -> tuple[Signal, Signal, BeatTimes | None]:
    """The mean and variance in the `gaps` of leads that have samples, and the beats found."""
    sensors, counts = params.sensors, np.isfinite(given).sum(axis=1)
    level = observed_mean([given])[:, None]
    power = observed_mean([(given - level) ** 2])[:, None]
    scale = np.sqrt(np.where(power > 0, power, 1.0))
    signal = (given - level) / scale
    means, variances, beats = _from_own_samples(signal, gaps, sensors, request)
    # The fit knows more than this signal does of a lead that is observed only briefly here.
    brief = counts < np.minimum(_BRIEF_SECONDS * sensors.sfreq, np.asarray(params.counts) / 2)
    for row in np.flatnonzero(brief & (counts > 0)):
        variances[row] = np.maximum(variances[row], _unseen_share(signal[row], sensors.sfreq))
    power = np.where(brief[:, None], np.fmax(power, np.asarray(params.variances)[:, None]), power)
    means, variances = level + np.where(power > 0, scale, 0.0) * means, power * variances
    if np.count_nonzero(counts) < 2:
        return means, variances, beats

    across, across_variances = regression.predict(signal, sensors.sfreq, rows=~brief)
    across, across_variances = level + scale * across, power * across_variances
    stored = regression.predict(given, sensors.sfreq, params.moments, brief & (counts > 0))
    across[brief], across_variances[brief] = stored[0][brief], stored[1][brief]
    # The two estimates are weighted by their precisions.
    total = variances + across_variances
    share = np.divide(variances, total, out=np.zeros_like(total), where=total > 0)
    wander = power * regression.unseen_baseline_variance(signal, sensors.sfreq)
    return means + share * np.nan_to_num(across - means), variances * (1 - share) + wander, beats


def _unseen_share(signal: Series, sfreq: float) -> Series:
    """The least share of a brief lead's variance that its own samples leave unknown.

    A template that was fitted to part of a beat has a small residual, but says nothing of the rest.
    """
    missing = np.isnan(signal)
    distance = ndimage.distance_transform_edt(missing) / (_EDGE_SECONDS * sfreq)
    return (1 - np.sum(~missing) / (_BRIEF_SECONDS * sfreq)) ** 2 * -np.expm1(-(distance**2))


def _from_own_samples(
    signal: Signal, gaps: Missing, sensors: Sensors, request: Request
) -> tuple[Signal, Signal, BeatTimes | None]:
    """Fills each standardised lead by itself, with the same beat times for all."""
    ordered = signal[leads.by_preference(signal, sensors.names)]
    beats = find_beats(ordered, sensors.sfreq, sensors.kind, request.companions)
    is_draw = request.estimate == "sample"
    rng = np.random.default_rng([request.seed, request.start])
    times = None
    if beats and request.estimate != "mean":
        times = beats.draw(rng) if is_draw else beats.times
    means, variances = np.zeros(signal.shape), np.ones(signal.shape)
    for row in np.flatnonzero(gaps.any(axis=1)):
        means[row], variances[row] = channel.fill(
            signal[row], beats, times, sensors, rng if is_draw else None, gaps[row]
        )
    return means, variances, beats


def _fill_absent(params: Params, values: Signal, variance: Signal, absent: Leads) -> Missing:
    """Fills in place the leads that only the fit saw. Returns where other leads could tell."""
    mean, error = regression.predict(values, params.sensors.sfreq, params.moments, absent, variance)
    related = np.isfinite(mean)
    # Nothing here shows such a lead's baseline, so its wander counts as error.
    error += np.asarray(params.baseline_variances)[:, None]
    values[absent] = (np.asarray(params.means)[:, None] + np.nan_to_num(mean))[absent]
    variance[absent] = np.where(related, error, np.asarray(params.variances)[:, None])[absent]
    return related


def _fill_unknown(params: Params, values: Signal, variance: Signal, level: float) -> None:
    """Fills in place the leads that the fit lacked too: from the history, or else the prior."""
    sfreq = params.sensors.sfreq
    inherited = observed_mean([variance.T])

    def take(mean: Signal, error: Signal) -> None:
        unfilled = np.isnan(values)
        np.copyto(values, level + mean, where=unfilled)
        np.copyto(variance, error + inherited, where=unfilled)

    if params.history_moments is not None:
        take(*regression.predict(values, sfreq, params.history_moments))
    take(*lead_prior.restore(values, _lead_index(params.sensors), sfreq))


def _median_level(params: Params, signal: Signal) -> float:
    """The median of the leads' means, here and in the fit, for a lead whose own is unknown."""
    counts = params.counts + np.isfinite(signal).sum(axis=1)
    totals = params.counts * np.nan_to_num(params.means) + np.nansum(signal, axis=1)
    return float(np.median(totals[counts > 0] / counts[counts > 0]))


def _listed(beats: BeatTimes | None, sfreq: float, length: int) -> Float[np.ndarray, "beat 2"]:
    if beats is None:
        return np.zeros((0, 2))
    rows = np.c_[beats.times, beats.confidence(_TOLERANCE_SECONDS * sfreq)]
    return rows[(beats.times.round() >= 0) & (beats.times.round() < length)]
