"""The `beats` method: what its fit stores, and the order in which its fill tries each source."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfill.core import labels
from jaxfill.core.errors import InputError, listing
from jaxfill.core.labels import HEART_KINDS
from jaxfill.methods.base import (
    Evidence,
    Fill,
    HeartFill,
    Method,
    Missing,
    Request,
    ScalePrior,
    Sensors,
)
from jaxfill.methods.beats import doubts, lead_prior, leads, regression
from jaxfill.methods.beats.episodes import Episodes
from jaxfill.methods.beats.multilead import FitStatistics
from jaxfill.methods.beats.regression import Leads, Moments
from jaxfill.methods.calibration import BLACKOUT, CHANNEL
from jaxfill.numerics.pytrees import pytree, static
from jaxfill.numerics.signals import Signal, observed_mean

# These are empirical. The first is the factor that the lead prior needs on fold 9 of PTB-XL.
_CHEST_LEAD, _LONG_ECG, _SHORT_BLACKOUT = ScalePrior(1.3, 4), ScalePrior(1.0, 8), ScalePrior(0.85)
_RESTING_SECONDS = 30.0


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
    rates_beats = True
    is_gil_bound = True
    context_seconds = 45.0
    chunk_seconds = (0.0, 240.0)

    def variants(self, sensors: Sensors, damaged: Bool[np.ndarray, " channel"]) -> list[Method]:
        if sensors.kind not in HEART_KINDS:
            raise InputError(
                f"beats repairs heart signals, not {sensors.kind} ({listing(sensors.names)}). Use "
                "the default method, or correct `kind`."
            )
        return [self]

    def stand_ins(self, sensors: Sensors, dead: Bool[np.ndarray, " channel"]) -> list[int] | None:
        index = labels.standard_leads(sensors.names)
        return leads.stand_ins(index, dead) if dead[list(index)].any() else None

    def scale_prior(self, damage: str, evidence: Evidence) -> ScalePrior:
        """A few held-out gaps miss the rare large errors, and a stand-in says little of a lead."""
        sensors, excerpts = evidence.sensors, evidence.excerpts
        if damage == CHANNEL:
            unknown = np.isnan(observed_mean(excerpts)) & ~evidence.remembered
            lost = [lead for row, lead in _lead_index(sensors).items() if unknown[row]]
            return _CHEST_LEAD if max(lost, default=0) >= leads.N_LIMB else ScalePrior()
        seconds = sum(excerpt.shape[1] for excerpt in excerpts) / sensors.sfreq
        if sensors.kind == "ecg" and seconds > _RESTING_SECONDS:
            return _LONG_ECG
        return _SHORT_BLACKOUT if damage == BLACKOUT else ScalePrior()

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
        return next(self.fill_each(params, signal, missing, [request]))

    def fill_each(
        self, params: Params, signal: Signal, missing: Missing, requests: Sequence[Request]
    ) -> Iterator[Fill]:
        """The draws share the observed beats and the templates."""
        sensors, signal, first = params.sensors, np.where(missing, np.nan, signal), requests[0]
        index, signal, limb_std = _with_derived(params, signal)
        wanted = np.isnan(signal) & (True if first.wanted is None else first.wanted)
        present, fitted = np.isfinite(signal).any(axis=1), np.asarray(params.counts) > 0
        gaps, own, reasons = wanted & present[:, None], None, np.zeros(signal.shape, np.int8)
        if gaps.any():
            own = Episodes(sensors, signal, gaps, first.companions, _statistics(params))
            reasons = own.reasons(first.min_confidence) if first.min_confidence else reasons
        observed_variance = np.where(np.isnan(signal), np.nan, limb_std**2)
        for request in requests:
            values, variance = signal.copy(), observed_variance.copy()
            beats, excess, kriged = np.zeros((0, 3)), None, np.zeros_like(gaps)
            if own:
                estimate, kriged = own.fill(request), own.kriged.copy()
                values[gaps], variance[gaps], mean, beats = estimate
                if request.estimate != "mean":
                    excess = np.zeros(signal.shape)
                    excess[gaps] = (estimate.values - mean) ** 2
                    excess /= _beat_variances(params)
            if (absent := fitted & ~present).any():
                related = _fill_absent(params, values, variance, absent)
                kriged |= wanted & absent[:, None] & (~related | kriged[present].all(axis=0))
            if (known := fitted | present).any() and not known.all():
                _fill_unknown(params, index, values, variance, _median_level(params, signal))
            leads.reconcile(values, variance, signal, index)
            left = None
            if first.min_confidence:
                left = doubts.of_absent_leads(reasons, present, values, variance, kriged)
            std = np.sqrt(variance)
            yield HeartFill(values, std, beats=beats, kriged=kriged, left=left, excess=excess)


def _with_derived(params: Params, signal: Signal) -> tuple[leads.LeadIndex, Signal, float]:
    """The leads that are what their names say; the signal with what follows from them; its std."""
    index = _lead_index(params.sensors)
    if derived := leads.derive_limb_leads(signal, index, params.limb_relations_hold):
        return index, *derived
    limbs = [row for row, lead in index.items() if lead < leads.N_LIMB]
    index = leads.without(index, leads.disagreeing(signal, index) or limbs)
    return index, *(leads.derive_limb_leads(signal, index) or (signal, 0.0))


def _lead_index(sensors: Sensors) -> leads.LeadIndex:
    return labels.standard_leads(sensors.names) if sensors.kind == "ecg" else {}


def _statistics(params: Params) -> FitStatistics:
    return FitStatistics(np.asarray(params.counts), np.asarray(params.variances), params.moments)


def _beat_variances(params: Params) -> Float[np.ndarray, "channel 1"]:
    whole = np.asarray(params.variances)
    rest = np.maximum(whole - np.asarray(params.baseline_variances), 0.05 * whole)
    return np.where(rest > 0, rest, np.inf)[:, None]


def _fill_absent(params: Params, values: Signal, variance: Signal, absent: Leads) -> Missing:
    """Fills in place the leads that only the fit saw. Returns where a regression applied."""
    mean, error = regression.predict(values, params.sensors.sfreq, params.moments, absent, variance)
    related = np.isfinite(mean)
    # Nothing here shows such a lead's baseline, so its wander counts as error.
    error += np.asarray(params.baseline_variances)[:, None]
    values[absent] = (np.asarray(params.means)[:, None] + np.nan_to_num(mean))[absent]
    variance[absent] = np.where(related, error, np.asarray(params.variances)[:, None])[absent]
    return related


def _fill_unknown(
    params: Params, index: leads.LeadIndex, values: Signal, variance: Signal, level: float
) -> None:
    """Fills in place the leads that the fit lacked too: from the history, or else the prior."""
    sfreq = params.sensors.sfreq
    inherited = observed_mean([variance.T])

    def take(mean: Signal, error: Signal) -> None:
        unfilled = np.isnan(values)
        np.copyto(values, level + mean, where=unfilled)
        np.copyto(variance, error + inherited, where=unfilled)

    if params.history_moments is not None:
        take(*regression.predict(values, sfreq, params.history_moments))
    take(*lead_prior.restore(values, index, sfreq))


def _median_level(params: Params, signal: Signal) -> float:
    """The median of the leads' means, here and in the fit, for a lead whose own is unknown."""
    counts = params.counts + np.isfinite(signal).sum(axis=1)
    totals = params.counts * np.nan_to_num(params.means) + np.nansum(signal, axis=1)
    return float(np.median(totals[counts > 0] / counts[counts > 0]))
