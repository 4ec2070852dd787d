"""The covariance of all channels in each band, dead ones included, from positions and history.

Without a history it is that of the spatial `field`. With one, it is the mixture

    K = w₁ history + w₂ (history averaged over neighbouring bands) + w₃ field + diagonal noise,

whose weights best explain the observed channels of the present recording.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.methods.base import Sensors
from jaxfill.methods.gaussian import bands as filter_bank
from jaxfill.methods.gaussian import electrodes, field, likelihood, sources, spectral
from jaxfill.methods.gaussian.bands import Bands
from jaxfill.numerics.leave_one_out import error_variance
from jaxfill.numerics.signals import observed_mean

_SAMPLES_FOR_FULL_WEIGHT = 20.0  # A band with fewer independent samples counts less.
_NEIGHBOUR_DECAY_BANDS = 1.5  # The weight of a neighbouring band falls by e over this distance.
_HISTORY_SHRINKAGE = 0.5  # the weight of the averaged history, against 1 for the fitted mixture
_NOISE_SHRINKAGE = 0.5  # the weight of each channel's own noise, against 1 for that history
# A derivation has noise of its own if its leave-one-out error is so many times the usual one. One
# in a closed chain has no such error.
_OWN_NOISE, _LEAST_OPEN_DERIVATIONS = 12.0, 4
_LEAST_NOISE = 0.05  # of a typical derivation's variance. Less does no harm.
_LARGEST_VARIANCE = 1e3  # over a typical channel's, in the fit of the field

Covariances = likelihood.Covariances
Channels = Bool[np.ndarray, " channel"]


def block(
    matrices: Covariances, rows: Channels, columns: Channels
) -> Float[np.ndarray, "band row column"]:
    return matrices[:, rows][:, :, columns]


def embed(matrices: Float[np.ndarray, "band row row"], rows: Channels) -> Covariances:
    """The matrices as the block of `rows` among all channels, with zeros around it."""
    whole = np.zeros((len(matrices), len(rows), len(rows)))
    whole[np.ix_(np.arange(len(matrices)), rows, rows)] = matrices
    return whole


def conditional(
    covariances: Covariances, targets: Channels, given: Channels
) -> tuple[Float[np.ndarray, "band target given"], Float[np.ndarray, "band target target"]]:
    """The weights that predict `targets` from `given`, and the covariance of their error."""
    cross = block(covariances, given, targets)
    weights = np.linalg.solve(block(covariances, given, given), cross).mT
    return weights, block(covariances, targets, targets) - weights @ cross


def weigh_bands(
    empirical: Covariances, counts: Float[np.ndarray, " band"], observed: Channels
) -> Float[np.ndarray, " band"]:
    """Each band's weight in the likelihood, which is proportional to its amplitude.

    The drift and the mains are capped, because they can be huge and say little about the brain.
    """
    weights = np.sqrt(typical_variance(empirical, observed).ravel())
    weights[[0, -1]] = np.minimum(weights[[0, -1]], np.median(weights))
    return np.asarray(np.minimum(weights / weights[1:-1].mean(), counts / _SAMPLES_FOR_FULL_WEIGHT))


def joint_covariances(
    empirical: Covariances,
    band_weights: Float[np.ndarray, " band"],
    observed: Channels,
    sensors: Sensors,
    history: tuple[Covariances, Channels] | None,
) -> Covariances:
    """Extends `empirical`, of which only the `observed` block is valid, to every channel."""
    typical = typical_variance(empirical, observed)
    own = own_noise(empirical, observed, electrodes.of(sensors)) / typical[..., 0]
    empirical = empirical / typical
    model = _field_covariances(empirical, observed, band_weights, sensors, own)
    if history is not None and (history[1] & observed).any():
        past, known = history
        past = past / typical_variance(past, known & observed)
        averaged = _average_over_neighbours(past, band_weights)
        parts = np.stack([complete(past, known, model), complete(averaged, known, model), model])
        mixture = likelihood.fit_mixture(parts, empirical, observed, band_weights)
        model = _regularise(mixture, parts[1])
    return model * typical


def history_covariances(
    history: Sequence[np.ndarray], bands: Bands
) -> tuple[Covariances, Channels] | None:
    """The history's covariances, and the channels for which they are valid."""
    if not history:
        return None
    known = spectral.well_observed(history) & varying(history)
    if not known.any():
        return None
    fitted = spectral.fit([excerpt[known] for excerpt in history], bands.windows)
    return embed(filter_bank.covariances(bands, fitted.filled, fitted.weights)[0], known), known


def varying(signals: Sequence[np.ndarray]) -> Channels:
    """The channels that are not constant. A constant one would imply that the field is zero."""
    mean = observed_mean(signals)
    std = np.sqrt(observed_mean((signal - mean[:, None]) ** 2 for signal in signals))
    return std > 1e-12 * np.abs(mean)


def typical_variance(covariances: Covariances, rows: Channels) -> Float[np.ndarray, "band 1 1"]:
    """The geometric mean of the variances of `rows`."""
    variances = np.diagonal(covariances, axis1=1, axis2=2)[:, rows]
    floor = 1e-12 * np.median(variances, axis=1).max() + 1e-30
    return np.exp(np.log(variances + floor).mean(axis=1))[:, None, None]


def own_noise(
    empirical: Covariances, observed: Channels, cap: electrodes.Electrodes
) -> Float[np.ndarray, "band channel"]:
    """The noise of each derivation's own input, which must not go round its chain.

    An electrode's noise is in its other derivations too, and so they predict it.
    """
    noise, rows = np.zeros(empirical.shape[:2]), observed & cap.is_derivation
    is_open = (np.abs(cap.loops(observed)).sum(axis=1) < 1e-6)[rows]
    if is_open.sum() < _LEAST_OPEN_DERIVATIONS:
        return noise
    seen = block(empirical, rows, rows)
    variances = likelihood.diagonals(seen)
    typical = np.median(variances, axis=1)[:, None, None]
    errors = error_variance(np.linalg.inv(seen + (1e-6 * typical + 1e-30) * np.eye(rows.sum())))
    usual = np.median(errors[:, is_open], axis=1, keepdims=True)
    is_noisy = (errors > _OWN_NOISE * usual) & (errors > _LEAST_NOISE * typical[1:-1].sum())
    is_noisy[0] = False  # Any electrode may drift.
    is_noisy |= is_noisy[:-1].any(axis=0)  # Noise reaches into bands where it does not stand out.
    noise[:, rows] = is_noisy * errors
    return noise


def _field_covariances(
    empirical: Covariances,
    observed: Channels,
    band_weights: np.ndarray,
    sensors: Sensors,
    own: np.ndarray,
) -> Covariances:
    """The fitted field. A channel without a position is independent of the others."""
    located, scalp, cap = sensors.located, sensors.kind == "eeg", electrodes.of(sensors)
    independent = np.broadcast_to(np.eye(len(located)), empirical.shape)
    if not (observed & located).any():
        return independent
    if sensors.fields is not None:
        return sources.covariances(empirical, observed, band_weights, sensors.fields)
    # Float32 would lose the other channels beside a huge one. So that is scaled down for the fit,
    # or gets more noise if it is a derivation, whose gain is fixed by those that share its poles.
    variances = np.diagonal(empirical, axis1=1, axis2=2)
    scale = np.sqrt(np.maximum(variances * ~cap.is_derivation / _LARGEST_VARIANCE, 1.0))
    scales = scale[:, None] * scale[..., None]
    noise = field.LEAST_NOISE * np.maximum(variances * cap.is_derivation, 1.0)
    if (loops := cap.loops(observed)).size:  # what does not cancel is the channels' own noise
        rest = np.sum(empirical @ loops * loops, axis=(1, 2)).clip(0) / loops.shape[1]
        noise += rest[:, None] * cap.is_derivation
    noise += own
    fitted = field.fit(
        empirical / scales,
        observed & located,
        band_weights,
        cap._replace(positions=field.standard_positions(cap.positions, scalp)),
        noise,
        scalp,
    )
    return np.where(located[:, None] & located, fitted * scales, independent)


def _average_over_neighbours(covariances: Covariances, band_weights: np.ndarray) -> Covariances:
    """Smooths over the bands. The drift and the mains contribute to no other band."""
    index = np.arange(len(covariances))
    kernel = np.exp(-np.abs(index[:, None] - index) / _NEIGHBOUR_DECAY_BANDS)
    kernel *= band_weights.clip(1e-3)
    kernel[1:, 0] = kernel[:-1, -1] = 0
    return np.einsum("ab,bij->aij", kernel / kernel.sum(axis=1, keepdims=True), covariances)


def _regularise(mixture: Covariances, averaged_history: Covariances) -> Covariances:
    """Shrinks the fitted mixture towards the averaged history, and adds noise to each channel.

    The likelihood covers only the observed channels. It cannot see the sampling error in the rows
    of the dead ones, so it regularises too little. A history that fits badly gets little weight.
    """
    precision, count = np.linalg.inv(mixture), mixture.shape[1]
    misfit = np.sum(precision * averaged_history, axis=(1, 2), keepdims=True) / count
    own_noise = np.eye(count) / np.diagonal(precision, axis1=1, axis2=2)[:, None]
    weight = _HISTORY_SHRINKAGE / np.maximum(misfit / 2, 1) ** 2
    return (mixture + weight * (averaged_history + _NOISE_SHRINKAGE * own_noise)) / (1 + weight)


def complete(history: Covariances, known: Channels, model: Covariances) -> Covariances:
    """Adds the channels that the history lacks, as `model` relates them to the `known` ones."""
    weights, error_covariance = conditional(model, ~known, known)
    mixing = np.zeros((len(history), len(known), known.sum()))
    mixing[:, known], mixing[:, ~known] = np.eye(known.sum()), weights
    return mixing @ block(history, known, known) @ mixing.mT + embed(error_covariance, ~known)
