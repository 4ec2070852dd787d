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
from jaxfill.methods.gaussian import field, likelihood, spectral
from jaxfill.methods.gaussian.bands import Bands
from jaxfill.methods.spatial import spline_kernel, spline_weights
from jaxfill.numerics.signals import observed_mean

_SAMPLES_FOR_FULL_WEIGHT = 20.0  # A band with fewer independent samples counts less.
_NEIGHBOUR_DECAY_BANDS = 1.5  # The weight of a neighbouring band falls by e over this distance.
_MOST_SPLINE_SHARE = 0.25
_HISTORY_SHRINKAGE = 0.5  # the weight of the averaged history, against 1 for the fitted mixture
_NOISE_SHRINKAGE = 0.5  # the weight of each channel's own noise, against 1 for that history
_LARGEST_VARIANCE = 1e3  # over a typical channel's, in the fit of the field

Covariances = Float[np.ndarray, "band channel channel"]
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


def joint_covariances(
    empirical: Covariances,
    counts: Float[np.ndarray, " band"],
    observed: Channels,
    sensors: Sensors,
    history: tuple[Covariances, Channels] | None,
) -> Covariances:
    """Extends `empirical`, of which only the `observed` block is valid, to every channel."""
    typical = _typical_variance(empirical, observed)
    empirical = empirical / typical
    # A band counts in the likelihood by its amplitude. The drift and the mains are capped, because
    # they can be huge and say little about the brain's field.
    band_weights = np.sqrt(typical.ravel())
    band_weights[[0, -1]] = np.minimum(band_weights[[0, -1]], np.median(band_weights))
    band_weights /= band_weights[1:-1].mean()
    band_weights = np.minimum(band_weights, counts / _SAMPLES_FOR_FULL_WEIGHT)
    model = _field_covariances(empirical, observed, band_weights, sensors)
    if history is not None and (history[1] & observed).any():
        past, known = history
        past = past / _typical_variance(past, known & observed)
        averaged = _average_over_neighbours(past, band_weights)
        parts = np.stack([_complete(past, known, model), _complete(averaged, known, model), model])
        mixture = likelihood.fit_mixture(parts, empirical, observed, band_weights)
        model = _regularise(np.asarray(mixture, np.float64), parts[1])
    return model * typical


def shrinkage_to_spline(
    weights: Float[np.ndarray, "band channel channel"],
    variance: Float[np.ndarray, "band channel"],
    empirical: Covariances,
    given: Channels,
    sensors: Sensors,
) -> Float[np.ndarray, "band channel channel"]:
    """A change that moves `weights`, whose error has `variance`, towards the spherical spline's.

    The field sometimes overfits, and the spline, which fits nothing, is good on a dense cap. The
    change shrinks to zero as half the cap is lost, and where the two predictions differ by much
    more than the field's own error.
    """
    placed = sensors.placed
    share = _MOST_SPLINE_SHARE * (2 * given[placed].mean() - 1) if placed.any() else 0.0
    if sensors.kind != "eeg" or share <= 0:
        return np.zeros_like(weights)
    spline, lost = np.zeros(weights.shape[1:]), placed & ~given
    spline[np.ix_(lost, placed & given)] = spline_weights(spline_kernel(sensors), given[placed])
    change = (spline - weights) * lost[:, None]
    change[[0, -1]] = 0  # The drift and the mains are not smooth over the head.
    error = variance[1:-1].sum(axis=0)
    difference = np.sum(change @ empirical * change, axis=(0, 2))
    return share * np.minimum(3 * error / (error + difference + 1e-300), 1)[:, None] * change


def history_covariances(
    history: Sequence[np.ndarray], bands: Bands
) -> tuple[Covariances, Channels] | None:
    """The history's covariances, and the channels for which they are valid."""
    if not history:
        return None
    known = spectral.well_observed(history) & varying(history)
    if not known.any():
        return None
    parts = [excerpt[known] for excerpt in history]
    weights = [bands.windows.sample_weights(np.isnan(part)) for part in parts]
    filled = spectral.fit(parts, bands.windows)[1]
    return embed(filter_bank.covariances(bands, filled, weights)[0], known), known


def varying(signals: Sequence[np.ndarray]) -> Channels:
    """The channels that are not constant. A constant one would imply that the field is zero."""
    mean = observed_mean(signals)
    std = np.sqrt(observed_mean([(signal - mean[:, None]) ** 2 for signal in signals]))
    return std > 1e-12 * np.abs(mean)


def _typical_variance(covariances: Covariances, rows: Channels) -> Float[np.ndarray, "band 1 1"]:
    """The geometric mean of the variances of `rows`."""
    variances = np.diagonal(covariances, axis1=1, axis2=2)[:, rows]
    floor = 1e-12 * np.median(variances, axis=1).max() + 1e-30
    return np.exp(np.log(variances + floor).mean(axis=1))[:, None, None]


def _field_covariances(
    empirical: Covariances, observed: Channels, band_weights: np.ndarray, sensors: Sensors
) -> Covariances:
    """The fitted field. A channel without a position is independent of the others."""
    placed, scalp = sensors.placed, sensors.kind == "eeg"
    independent = np.broadcast_to(np.eye(len(placed)), empirical.shape)
    if not (observed & placed).any():
        return independent
    positions = field.standard_positions(sensors.positions, scalp)
    # A huge channel is scaled down for the fit, because float32 would lose the others beside it.
    variances = np.diagonal(empirical, axis1=1, axis2=2)
    scale = np.sqrt(np.maximum(variances / _LARGEST_VARIANCE, 1.0))
    scales = scale[:, None] * scale[..., None]
    fits = [
        field.fit(empirical / scales, observed & placed, band_weights, positions, one, scalp=scalp)
        for one in (field.SCALP if scalp else field.INTRACRANIAL)
    ]
    mean = np.mean(np.asarray(fits, np.float64), axis=0) * scales
    return np.where(placed[:, None] & placed, mean, independent)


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


def _complete(history: Covariances, known: Channels, model: Covariances) -> Covariances:
    """Adds the channels that the history lacks, as `model` relates them to the `known` ones."""
    weights, error_covariance = conditional(model, ~known, known)
    mixing = np.zeros((len(history), len(known), known.sum()))
    mixing[:, known], mixing[:, ~known] = np.eye(known.sum()), weights
    return mixing @ block(history, known, known) @ mixing.mT + embed(error_covariance, ~known)
