"""Channels that were dead or mostly missing at the fit, predicted from the measured channels.

    target = intercept + Σ_band weights[band] @ (that band of the predictors) + error

Where a target has samples, they correct the prediction's drift, and its error near a gap's edges.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.core.late import ArrayLike
from jaxfill.methods.gaussian import bands as filter_bank
from jaxfill.methods.gaussian.bands import Bands
from jaxfill.methods.gaussian.windows import Instants, widen
from jaxfill.numerics import drift
from jaxfill.numerics.arrays import (
    AnyArray,
    in_any_epoch,
    may_have_any,
    namespace,
    possibly_true,
    replace_rows,
)
from jaxfill.numerics.edges import ornstein_uhlenbeck_fill
from jaxfill.numerics.pytrees import pytree

ERROR_MEMORY_SECONDS = 0.08  # the correlation time of the prediction's error
_MOST_EXPLAINED = 0.95  # of the error's variance, by the samples beside a gap

Predictors = Float[AnyArray, "*epoch predictor time"]
Targets = Float[AnyArray, "*epoch target time"]
Anchors = Float[AnyArray, "*epoch target 2"]


@pytree("gaussian.regression")
class Regression:
    bands: Bands
    unit: Float[ArrayLike, ""]  # the size of a typical channel
    intercept: Float[AnyArray, " target"]
    weights: Float[AnyArray, "band target predictor"]
    error_covariance: Float[AnyArray, "band target target"]  # in `unit` squared
    predictable: Bool[AnyArray, " target"]  # whether anything relates the channel to the others
    cohort_shares: Float[AnyArray, " target"] | None = None  # of the weights, for the summary


def predict(model: Regression, predictors: Predictors, wanted: Instants | None = None) -> Targets:
    mixed = filter_bank.mix(model.bands, model.weights, predictors, model.unit, wanted)
    return model.intercept[:, None] + mixed


def error(
    model: Regression, of_predictors: Predictors, white: Targets, wanted: Instants | None
) -> Targets:
    """A draw of the prediction's error, given one of the errors of predictors that were filled."""
    variances, axes = np.linalg.eigh(model.error_covariance)
    roots = axes * np.sqrt(variances.clip(0))[:, None] @ axes.mT
    own = model.unit * filter_bank.colour(model.bands, roots, white, wanted)
    if not len(rows := np.flatnonzero(in_any_epoch(of_predictors.any(axis=-1)))):
        return own
    weights, filled = model.weights[..., rows], of_predictors[..., rows, :].astype(float)
    return own + filter_bank.mix(model.bands, weights, filled, model.unit, wanted)


def fill(
    model: Regression,
    predictors: Predictors,
    predictor_std: Predictors,
    signal: Targets,
    anchors: Anchors | None,
    wanted: Instants | None,
) -> tuple[Targets, Targets]:
    """Estimates for the signal's NaN and their standard deviation; NaN if there is none."""
    xp, sfreq, length = namespace(signal), model.bands.sfreq, signal.shape[-1]
    missing, memory = xp.isnan(signal), ERROR_MEMORY_SECONDS * sfreq
    if not may_have_any(missing):
        return signal, xp.zeros(signal.shape)
    wanted = widen(wanted, model.bands.windows.size)  # The drift's correction reads this far.
    values = predict(model, predictors, wanted)

    def follow_anchors(values: AnyArray, anchors: AnyArray) -> AnyArray:
        own_drift = drift.evaluate(drift.fit_knots(values, sfreq), length)
        return values - own_drift + drift.evaluate(anchors, length)

    def follow_samples(values: AnyArray, signal: AnyArray, anchors: AnyArray | None) -> AnyArray:
        if anchors is not None:
            anchors = anchors - drift.fit_knots(values, sfreq)[:, [0, -1]]
        error = signal - values
        slow = drift.evaluate(xp.nan_to_num(drift.fit_knots(error, sfreq, anchors=anchors)), length)
        return values + slow + ornstein_uhlenbeck_fill(error - slow, xp.isnan(signal), memory)

    def reduce_near_edges(variance: AnyArray, missing: AnyArray) -> AnyArray:
        explained = ornstein_uhlenbeck_fill(xp.ones_like(variance), missing, memory / 2)
        return variance * (1 - explained.clip(0, _MOST_EXPLAINED))

    empty = missing.all(axis=-1)
    if anchors is not None:
        anchored = empty & xp.isfinite(anchors).all(axis=-1)
        values = replace_rows(values, anchored, follow_anchors, values, anchors)
    partial = missing.any(axis=-1) & ~empty
    values = replace_rows(values, partial, follow_samples, values, signal, anchors)

    band_variance = xp.diagonal(model.error_covariance, axis1=1, axis2=2).clip(0)
    variance = xp.broadcast_to(band_variance.sum(axis=0)[:, None], signal.shape)
    variance = replace_rows(variance, partial, reduce_near_edges, variance, missing)
    if may_have_any(is_filled := in_any_epoch(predictor_std.max(axis=-1) > 0)):
        rows = possibly_true(is_filled)
        # The errors of filled predictors pass through the weights, averaged over the bands.
        shares = band_variance[1:] / band_variance[1:].sum(axis=0).clip(1e-30)
        weights = xp.einsum("bt,btp->tp", shares, model.weights[1:]) / model.unit
        variance = variance + (weights[:, rows] @ predictor_std[..., rows, :]) ** 2
    std = model.unit * xp.sqrt(variance + 1e-30)  # The small term keeps the gradient finite.
    values, std = (replace_rows(x, ~model.predictable, lambda: np.nan) for x in (values, std))
    return values, std
