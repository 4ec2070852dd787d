"""The `gaussian` method, as the engine sees it."""

import numpy as np
from jaxtyping import Float

from jaxfill.methods.base import Evidence, Fill, Method, Missing, Request
from jaxfill.methods.gaussian import constraints, electrodes, regression_fit, spectral
from jaxfill.methods.gaussian.posterior import GaussianParams, posterior
from jaxfill.methods.gaussian.windows import Windows
from jaxfill.numerics.signals import Signal

_NOISE_BLOCK = 4096  # samples


class Gaussian(Method):
    """The mean of a Gaussian process in space and time, given every observed sample."""

    name = "gaussian"
    has_std = True
    can_sample = True
    uses_cohort = True
    is_robust = True

    def fit(self, evidence: Evidence) -> GaussianParams:
        windows = Windows.suited_to(evidence.excerpts, evidence.sensors.sfreq)
        measured = spectral.well_observed(evidence.excerpts)
        parts = [excerpt[measured] for excerpt in evidence.excerpts]
        fitted = spectral.fit(parts, windows)
        others = None if measured.all() else regression_fit.fit(evidence, measured, fitted)
        scale, cap = fitted.model.trend.scale, electrodes.of(evidence.sensors)
        return GaussianParams(
            tuple(measured.tolist()),
            fitted.model,
            constraints.find(parts, scale),
            others,
            constraints.of_chains(cap, evidence.excerpts, measured, float(np.median(scale))),
        )

    def fill(
        self, params: GaussianParams, signal: Signal, missing: Missing, request: Request = Request()
    ) -> Fill:
        is_draw, in_gaps = request.estimate == "sample", None
        if request.outliers is not None:
            in_gaps = (missing ^ request.outliers)[np.array(params.measured)].any(axis=0)
        values, std = posterior(
            params,
            signal.astype(np.float64, copy=False),
            missing,
            anchors=None if request.boundary is None else request.boundary.level,
            noise=_white_noise(request.seed, request.start, *signal.shape) if is_draw else None,
            wanted=request.wanted,
            in_gaps=in_gaps,
        )
        values, sfreq = np.asarray(values), params.spectral.trend.sfreq
        for relations, rows in (
            (params.constraints, np.array(params.measured)),
            (params.chains, slice(None)),
        ):
            if relations is not None and request.outliers is not None:
                outliers = np.where(request.outliers[rows], signal[rows], np.nan)
                known = values[rows], missing[rows], outliers
                values[rows] = constraints.restore(relations, *known, sfreq)
        return Fill(values, np.asarray(std))


def _white_noise(
    seed: int, start: int, channels: int, length: int
) -> Float[np.ndarray, "channel time"]:
    """Noise that depends on the place in the recording, and not on how that is cut into chunks."""
    first, skip = divmod(start, _NOISE_BLOCK)
    blocks = [
        np.random.default_rng([seed, block]).standard_normal((channels, _NOISE_BLOCK), np.float32)
        for block in range(first, (start + length) // _NOISE_BLOCK + 1)
    ]
    return np.concatenate(blocks, axis=1)[:, skip : skip + length]
