"""Fit the `Regression` of the dead and mostly missing channels on the measured ones.

With `K` a band's covariance of all channels from `prior`, the weights of the targets `t` on the
predictors `p` are those of kriging, `K_tp K_pp⁻¹`. They are blended with the spline's, and with
those of a `cohort`. A target with some samples of its own corrects them by ridge regression.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxfill.methods.base import Evidence
from jaxfill.methods.gaussian import bands as filter_bank
from jaxfill.methods.gaussian import cohort, electrodes, field, prior, sources, stacking
from jaxfill.methods.gaussian.bands import Bands
from jaxfill.methods.gaussian.likelihood import diagonals
from jaxfill.methods.gaussian.prior import Channels, Covariances
from jaxfill.methods.gaussian.regression import Regression, predict
from jaxfill.methods.gaussian.spectral import Fitted
from jaxfill.numerics import geometry
from jaxfill.numerics.drift import slow_part
from jaxfill.numerics.signals import observed_mean

# The strength of the ridge, in samples per predictor: on the weights that all bands share, and on
# each band's deviation from those.
_SHARED_RIDGE = 0.5
_BAND_RIDGE = 1.0
_LEAST_CHANNELS_FOR_OFFSETS = 3
# The error's variance grows with these powers of what the neighbours and the mirror image show.
_NEIGHBOURS, _MIRROR, _LARGEST_FACTOR = 0.7, 0.15, 10.0
_DEPTH = 0.4  # and its logarithm by so much for each head radius below the other electrodes
_LEAST_CHANNELS_FOR_LEVELS = 6

Kriging = tuple[np.ndarray, np.ndarray]  # as `prior.conditional` gives it


class Moments(NamedTuple):
    """Of the measured channels in each band, and of the history."""

    fitted: Fitted
    bands: Bands
    unit: float
    measured: Channels
    mean: Float[np.ndarray, " predictor"]
    covariances: Covariances  # with zeros for the other channels
    counts: Float[np.ndarray, " band"]  # of independent samples
    history: tuple[Covariances, Channels] | None

    @classmethod
    def of(cls, evidence: Evidence, measured: Channels, fitted: Fitted) -> "Moments":
        model, filled, sample_weights = fitted
        bands, scale = filter_bank.suited_to(model), model.trend.scale
        mean, unit = observed_mean(filled), float(np.median(scale[scale > 1e-6 * scale.max()]))
        standard = [(signal - mean[:, None]) / unit for signal in filled]
        empirical, counts = filter_bank.covariances(bands, standard, sample_weights)
        history = prior.history_covariances([part / unit for part in evidence.history], bands)
        whole = prior.embed(empirical, measured)
        return cls(fitted, bands, unit, measured, mean, whole, counts, history)


def fit(evidence: Evidence, moments: Moments, targets: Channels) -> Regression:
    """Learns from positions, history, a cohort and own samples.

    A measured channel among the `targets` is left out of the moments, and gets no weight.
    """
    fitted, bands, unit, measured, mean, empirical, counts, history = moments
    sensors, given, is_read = evidence.sensors, ~targets, ~targets[measured]
    given[measured] &= prior.varying(fitted.filled)
    sensors = sources.at_levels(sensors, fitted.filled, measured)
    samples = [excerpt[targets] for excerpt in evidence.excerpts]
    has_samples = np.isfinite(observed_mean(samples))
    weights = np.zeros((len(counts), len(has_samples), len(mean)))
    if not given.any():
        errors = np.zeros((*weights.shape[:2], len(has_samples)))
        level = np.nan_to_num(observed_mean(samples))
        return Regression(bands, unit, level, weights, errors, has_samples)

    in_history = evidence.remembered & (history is not None and history[1])
    band_weights = prior.weigh_bands(empirical, counts, given)
    history = history and (history[0], in_history)
    joint = prior.joint_covariances(empirical, band_weights, given, sensors, history)
    kriging, error_covariance = prior.conditional(joint, targets, given)
    # A position or a history relates a target to the predictors only if some of them have one too.
    related = np.any([has & (has & given).any() for has in (sensors.located, in_history)], 0)
    shares = np.zeros(len(measured))
    wanted, own_errors = targets & ~in_history, stacking.left_out(joint, given)
    if spline := stacking.spline(sensors, targets, given):
        terms = stacking.spline_terms(given)
        earned = stacking.share(own_errors, spline[1], empirical, given, terms)
        # The drift is left to the field, since a spline would spread each electrode's own.
        rows = (wanted & sensors.placed)[targets]
        kriging[1:, rows] += earned * (spline[0][rows] - kriging[1:, rows])
    if sensors.kind == "eeg" and np.sum(given & sensors.placed) >= _LEAST_CHANNELS_FOR_LEVELS:
        seen, rows = prior.block(empirical[1:], given, given), (wanted & sensors.placed)[targets]
        variances = diagonals(error_covariance[1:])[:, rows]
        places = field.standard_positions(sensors.positions, scalp=True)
        places[~sensors.placed] = np.nan
        factors = np.ones(error_covariance.shape[:2])
        factors[1:, rows] = _error_factors(
            seen, kriging[1:, rows], variances, own_errors, places[targets][rows], places[given]
        )
        error_covariance *= np.sqrt(factors[:, None] * factors[..., None])
    if people := _useful(cohort.aligned(evidence.cohort, sensors.names, len(joint)), wanted):
        theirs = cohort.covariances(people, empirical, given, band_weights, joint)
        wanted &= np.any([known for _, known in people], axis=0)
        their_errors = stacking.left_out(theirs, given)
        earned = stacking.share(own_errors, their_errors, empirical, given, stacking.COHORT)
        shares[wanted] = np.where(related, earned, 1.0)[wanted]
        kriging, error_covariance = _blend(
            (kriging, error_covariance), prior.conditional(theirs, targets, given), shares[targets]
        )
    weights[..., given[measured]] = kriging

    intercept = _target_means(mean[is_read], ~targets, evidence.history) - weights[0] @ mean
    intercept[electrodes.of(sensors).is_derivation[targets]] = 0  # its poles' offsets are known
    predictable = (related | (shares > 0))[targets] | has_samples
    regression = Regression(bands, unit, intercept, weights, error_covariance, predictable)
    if has_samples.any():
        # The ridge must put no weight on a target, so it learns without those columns.
        narrow = replace(regression, weights=weights[..., is_read])
        predictors, expected = (
            [x[is_read] for x in fitted.filled],
            prior.block(joint, ~targets, ~targets),
        )
        narrow = _learn_from_samples(narrow, samples, predictors, fitted.weights, expected)
        weights[..., is_read] = narrow.weights
        regression = replace(narrow, weights=weights)
    return replace(regression, cohort_shares=shares[targets]) if people else regression


def _error_factors(
    covariances: Covariances,
    weights: Float[np.ndarray, "band target given"],
    variances: Float[np.ndarray, "band target"],
    errors: stacking.Errors,
    targets: Float[np.ndarray, "target 3"],
    given: Float[np.ndarray, "given 3"],
) -> Float[np.ndarray, "band target"]:
    """Corrects the field's `variances` of the error, on the scalp.

    A lost channel has about the power of its neighbours, so a fill that falls short of that errs
    more. Muscle is often alike on both sides of the head, and strongest at the rim of the cap.
    """
    apart, from_mirror = (
        np.nan_to_num(np.linalg.norm(each[:, None] - given, axis=-1), nan=np.inf)
        for each in (targets, targets * [-1, 1, 1])
    )
    width = apart.min(axis=1, keepdims=True).clip(1e-3) / 4

    def log_near(distances: np.ndarray, powers: np.ndarray) -> np.ndarray:
        return np.asarray(np.log(powers.clip(1e-30)) @ special.softmax(-distances / width, 1).T)

    explained, residual = (np.vecdot(w @ covariances, w) for w in (weights, errors))
    shortfall = log_near(apart, diagonals(covariances)) - np.log(
        (explained + variances).clip(1e-30)
    )
    mirrored = log_near(from_mirror, residual) - np.log(variances.clip(1e-30))
    depth = np.nanmean(given[:, 2]) - targets[:, 2]
    # The mirror image has near neighbours, so it errs less than a channel in a lost region.
    spacing = np.nanmedian(np.sort(geometry.distances(given), axis=1)[:, 1])
    closeness = (spacing / (4 * width[:, 0])).clip(max=1) ** 2
    factors = np.exp(_NEIGHBOURS * shortfall + _MIRROR * closeness * mirrored + _DEPTH * depth)
    return np.asarray(factors.clip(1 / _LARGEST_FACTOR, _LARGEST_FACTOR))


def _useful(
    people: Sequence[tuple[Covariances, Channels]], wanted: Channels
) -> list[tuple[Covariances, Channels]]:
    """Those who have at least half as many of the wanted channels as anybody."""
    counts = [int(np.sum(known & wanted)) for _, known in people]
    return [one for one, n in zip(people, counts, strict=True) if n and 2 * n >= max(counts)]


def _blend(own: Kriging, theirs: Kriging, shares: Float[np.ndarray, " target"]) -> Kriging:
    """The weights and the errors' covariance, with each target's share of `theirs`."""
    weights = own[0] + shares[:, None] * (theirs[0] - own[0])
    kept, taken = np.sqrt([1 - shares, shares])
    return weights, np.outer(kept, kept) * own[1] + np.outer(taken, taken) * theirs[1]


def _target_means(
    mean: Float[np.ndarray, " predictor"], measured: Channels, history: Sequence[np.ndarray]
) -> Float[np.ndarray, " target"]:
    """The predictors' median, plus each target's earlier offset as far as theirs have persisted."""
    level = np.full(np.sum(~measured), np.median(mean))
    earlier = observed_mean(history) if history else np.full(len(measured), np.nan)
    in_both = np.isfinite(earlier[measured])
    if in_both.sum() < _LEAST_CHANNELS_FOR_OFFSETS:
        return level
    earlier = earlier - np.median(earlier[measured][in_both])
    then, now = earlier[measured][in_both], mean[in_both] - np.median(mean)
    persistence = np.clip(then @ now / (then @ then or 1.0), 0, 1)
    return level + persistence * np.nan_to_num(earlier[~measured])


def _learn_from_samples(
    model: Regression,
    targets: Sequence[np.ndarray],
    predictors: Sequence[np.ndarray],
    sample_weights: Sequence[np.ndarray],
    expected: Float[np.ndarray, "band predictor predictor"],
) -> Regression:
    """Regresses the prediction's error on the predictors, for each target that has samples."""
    errors = [y - np.asarray(predict(model, x)) for y, x in zip(targets, predictors, strict=True)]
    offset = observed_mean(errors)
    weights, covariance = np.array(model.weights), np.array(model.error_covariance)
    detrended = [np.nan_to_num(error - slow_part(error, model.bands.sfreq)) for error in errors]
    for row in np.flatnonzero(np.isfinite(offset)):
        stacked = [
            np.vstack([x, e[row]]) / model.unit for x, e in zip(predictors, detrended, strict=True)
        ]
        observed = [w * np.isfinite(e[row]) for w, e in zip(sample_weights, errors, strict=True)]
        moments, counts = filter_bank.covariances(model.bands, stacked, observed)
        change, variance = _ridge(moments[1:], counts[1:], expected[1:], covariance[1:, row, row])
        weights[1:, row] += change
        covariance[1:, row], covariance[1:, :, row] = 0.0, 0.0
        covariance[1:, row, row] = variance
    intercept = model.intercept + np.nan_to_num(offset)
    return replace(model, intercept=intercept, weights=weights, error_covariance=covariance)


def _ridge(
    moments: Float[np.ndarray, "band variable variable"],
    counts: Float[np.ndarray, " band"],
    expected: Float[np.ndarray, "band predictor predictor"],
    prior_variance: Float[np.ndarray, " band"],
) -> tuple[Float[np.ndarray, "band predictor"], Float[np.ndarray, " band"]]:
    """Weights for the last row of `moments` on the others, and the variance of their error.

    The penalty is the `expected` covariance of the predictors, as in Zellner's g-prior.
    """
    inputs, cross, target = moments[:, :-1, :-1], moments[:, :-1, -1:], moments[:, -1, -1]
    size = inputs.shape[1]
    scale = np.trace(expected, axis1=1, axis2=2)[:, None, None] / size
    count, penalty = counts[:, None, None], size * (expected / scale + 1e-6 * np.eye(size))
    # One set of weights for all bands comes first, because together they have samples enough.
    shared = np.linalg.solve(
        np.sum(count * inputs / scale, axis=0) + _SHARED_RIDGE * penalty.mean(axis=0),
        np.sum(count * cross / scale, axis=0),
    )
    weights = shared + np.linalg.solve(
        count * inputs / scale + _BAND_RIDGE * penalty, count * (cross - inputs @ shared) / scale
    )
    in_sample = target - (weights.mT @ (2 * cross - inputs @ weights)).ravel()
    # The error on new samples is larger, as in Akaike's final prediction error.
    out_of_sample = in_sample.clip(0) * (1 + 2 * size / (counts + size))
    return weights[..., 0], (counts * out_of_sample + prior_variance) / (counts + 1)
