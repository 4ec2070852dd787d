"""The `gaussian` method, as the engine sees it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxfill.core import threads
from jaxfill.methods.base import Evidence, Fill, Method, Missing, Request, ScalePrior, Sensors
from jaxfill.methods.calibration import CHANNEL, Calibration
from jaxfill.methods.gaussian import (
    cohort,
    constraints,
    electrodes,
    prior,
    regression_fit,
    sources,
    spectral,
)
from jaxfill.methods.gaussian.draw import Noise
from jaxfill.methods.gaussian.moment import Moment
from jaxfill.methods.gaussian.posterior import GaussianParams, posterior
from jaxfill.methods.gaussian.regression import Regression
from jaxfill.methods.gaussian.regression_fit import Moments
from jaxfill.methods.gaussian.windows import Windows
from jaxfill.methods.surprise import Expectation
from jaxfill.numerics.arrays import end_to_end, in_epochs
from jaxfill.numerics.signals import Signal, observed_mean

# For dead channels, as measured on real recordings: the factor on the std that gives 90% coverage,
# and `ScalePrior.spreads`.
_ON_A_CAP, _ELSEWHERE, _WITH_HISTORY = (1.41, 0.8), (1.1, 1.5), (1.0, 0.6)
_LEAST_CHANNELS_OF_A_CAP = 6  # that work
# The model's own std tells more of a dead channel's error than so many stand-ins elsewhere do.
_PRIOR_STAND_INS = 10


class Gaussian(Method):
    """A Gaussian process in space and time, given every observed sample."""

    name = "gaussian"
    has_std = True
    can_sample = True
    uses_cohort = True
    takes_epochs = True

    def fit(self, evidence: Evidence) -> GaussianParams:
        return _fit(evidence)[0]

    def fit_with_held_out(
        self, evidence: Evidence, held_out: Evidence
    ) -> tuple[GaussianParams, GaussianParams]:
        """The check of dead channels shares the process, and leaves its stand-ins out of that.

        Only the few parameters of the spatial prior are fitted again, since they would flatter the
        check by up to a third. Hidden spans need a second fit: the spectrum of the repair would
        know them, and one without them fills a short recording up to a fifth worse.
        """
        lost = np.isnan(observed_mean(held_out.excerpts))
        stand_ins = lost & np.isfinite(observed_mean(evidence.excerpts))
        pairs = zip(evidence.excerpts, held_out.excerpts, strict=True)
        hides_spans = any((np.isnan(part) != np.isnan(whole))[~lost].any() for whole, part in pairs)
        measured = spectral.well_observed(evidence.excerpts)
        if hides_spans or measured.all() or not (measured & ~lost).any():
            return super().fit_with_held_out(evidence, held_out)
        params, regression = _fit(evidence, (held_out, stand_ins))
        # A relation that was found with the stand-ins does not hold without them.
        unseen = tuple(stand_ins.tolist())
        return params, replace(params, constraints=None, regression=regression, stand_ins=unseen)

    def fill(
        self, params: GaussianParams, signal: Signal, missing: Missing, request: Request = Request()
    ) -> Fill:
        return next(self.fill_each(params, signal, missing, [request]))

    def fill_each(
        self, params: GaussianParams, signal: Signal, missing: Missing, requests: Sequence[Request]
    ) -> Iterator[Fill]:
        """The draws share their mean."""
        first, noise = requests[0], None
        epochs = (first.epochs,) if first.epochs > 1 else ()
        signal, missing = (in_epochs(each, epochs) for each in (signal, missing))
        rows = missing.any(axis=-1)
        if (missing[rows] & ~np.isnan(signal[rows])).any():
            signal = np.where(missing, np.nan, signal)
        outliers, factors = (
            params.moment.assess(signal, missing, rows) if params.moment else (None, 1.0)
        )
        outliers = outliers if outliers is not None and outliers.any() else None
        mean, std = posterior(
            params,
            signal.astype(np.float64, copy=False),
            missing,
            outliers,
            anchors=None if first.boundary is None else first.boundary.level,
            wanted=None if epochs else first.wanted,
        )
        std[rows] *= factors
        std = end_to_end(std)
        for request in requests:
            if request.estimate != "sample" or not rows.any():
                yield Fill(end_to_end(mean), std)
                continue
            noise, values = noise or Noise(params, mean, missing, outliers), mean.copy(order="K")
            values[rows] += noise(replace(request, wanted=None) if epochs else request)
            yield Fill(end_to_end(values), std, end_to_end(mean))

    def stand_ins(self, sensors: Sensors, dead: np.ndarray) -> list[int] | None:
        return sources.whole_pairs(sensors, dead)

    def scale_prior(self, damage: str, evidence: Evidence) -> ScalePrior:
        if damage != CHANNEL or evidence.expectation is None:
            return ScalePrior()
        dead = np.isnan(observed_mean(evidence.excerpts))
        is_cap = evidence.sensors.kind == "eeg" and np.sum(~dead) >= _LEAST_CHANNELS_OF_A_CAP
        without = _ON_A_CAP if is_cap else sources.SCALES.get(evidence.sensors.kind, _ELSEWHERE)
        factors, spreads = np.where(evidence.remembered[:, None], _WITH_HISTORY, without).T
        # The stand-ins are like most dead channels.
        factor = np.median(factors[dead] if dead.any() else factors)
        return ScalePrior(float(factor), _PRIOR_STAND_INS, spreads)

    def expectation(self, params: GaussianParams) -> Expectation | None:
        return params.moment.expectation if params.moment else None

    def calibrated(self, params: GaussianParams, calibration: Calibration) -> GaussianParams:
        return replace(params, calibration=calibration)

    def needs_cohort(self, excerpts: Sequence[np.ndarray]) -> bool:
        return not spectral.well_observed(excerpts).all()

    def describe(self, evidence: Evidence) -> cohort.Person | None:
        return cohort.describe(evidence.sensors, evidence.excerpts)

    def cohort_note(self, params: GaussianParams) -> str:
        if params.regression is None:
            return "The cohort was not needed: the recording knows all its channels well enough."
        if params.regression.cohort_shares is None:
            return "The cohort was not used: it lacks the lost channels, or a history has them."
        if not (share := float(params.regression.cohort_shares.max())):
            return "The cohort was not used, since it predicted the working channels badly."
        return f"The cohort has a weight of {share:.0%} in the fill of the lost channels."


def _fit(
    evidence: Evidence, *held_out: tuple[Evidence, np.ndarray]
) -> tuple[GaussianParams, Regression | None]:
    """With the regression of the `held_out` evidence, in which the given rows are targets too."""
    windows = Windows.suited_to(evidence.excerpts, evidence.sensors.sfreq)
    measured = spectral.well_observed(evidence.excerpts)
    parts = [excerpt[measured] for excerpt in evidence.excerpts]
    fitted = spectral.fit(parts, windows)
    moments = None if measured.all() else Moments.of(evidence, measured, fitted)
    scale, cap = fitted.model.trend.scale, electrodes.of(evidence.sensors)
    sound = np.ones(len(measured), bool)
    regressions: list[Regression | None] = [None]
    if moments:
        sound &= ~prior.own_noise(moments.covariances, measured, cap).any(axis=0)
        tasks = [
            (own, moments, ~measured | more) for own, more in [(evidence, ~measured), *held_out]
        ]
        regressions = list(threads.in_order(lambda task: regression_fit.fit(*task), tasks))
    params = GaussianParams(
        tuple(measured.tolist()),
        fitted.model,
        constraints.find(parts, scale),
        regressions[0],
        constraints.of_chains(cap, evidence.excerpts, measured, sound, float(np.median(scale))),
        Moment.of(evidence.sensors, evidence.expectation),
    )
    return params, regressions[-1]
