"""What positions and history say about how all channels covary, band by band."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.methods.base import Sensors
from jaxfill.methods.gaussian import core, field
from jaxfill.methods.gaussian.bands import Bands
from jaxfill.methods.spatial import spline_kernel, spline_weights
from jaxfill.numerics.signals import Signal, observed_mean

Covariances = Float[np.ndarray, "band channel channel"]
Rows = Bool[np.ndarray, " channel"]


def block(matrices: Covariances, rows: Rows, columns: Rows) -> np.ndarray:
    return matrices[:, rows][:, :, columns]


def conditional(
    covariances: Covariances, wanted: Rows, given: Rows
) -> tuple[Float[np.ndarray, "band wanted given"], Float[np.ndarray, "band wanted wanted"]]:
    """Weights that predict `wanted` from `given`, and the covariance of what they leave."""
    cross = block(covariances, given, wanted)
    weights = np.linalg.solve(block(covariances, given, given), cross).mT
    return weights, block(covariances, wanted, wanted) - weights @ cross


def joint_covariances(
    measured: Covariances,
    counts: Float[np.ndarray, " band"],
    observed: Rows,
    sensors: Sensors,
    earlier: tuple[Covariances, Rows] | None,
) -> Covariances:
    """Extends `measured`, whose `observed` block is valid, to every channel."""
    typical = _typical_variance(measured, observed)
    measured = measured / typical
    importance = np.sqrt(typical.ravel())
    # Drift and mains can be huge, and say little about the brain's field.
    importance[[0, -1]] = np.minimum(importance[[0, -1]], np.median(importance))
    importance = np.minimum(importance / importance[1:-1].mean(), counts / 20)
    model = _field(measured, observed, importance, sensors)
    if earlier is not None and (earlier[1] & observed).any():
        past, known = earlier
        past = past / _typical_variance(past, known & observed)
        apart = np.abs(np.arange(len(past))[:, None] - np.arange(len(past)))
        kinship = np.exp(-apart / 1.5) * importance.clip(1e-3)
        kinship[1:, 0] = kinship[:-1, -1] = 0
        wide = np.einsum("ab,bij->aij", kinship / kinship.sum(axis=1, keepdims=True), past)
        parts = np.stack([_extend(past, known, model), _extend(wide, known, model), model])
        blended = np.asarray(field.blend(parts, measured, observed, importance), np.float64)
        model = _shrink(blended, parts[1])
    return model * typical


def pull_to_spline(
    weights: Float[np.ndarray, "band channel channel"],
    variance: Float[np.ndarray, "band channel"],
    measured: Covariances,
    given: Rows,
    sensors: Sensors,
) -> Float[np.ndarray, "band channel channel"]:
    """A change that moves `weights`, whose error has `variance`, a little towards the spline's.

    The fitted field now and then overfits. Where the cap is still dense the spline is a cheap
    insurance against that, unless the field is sure that the spline is far off.
    """
    placed = sensors.placed
    share = 0.25 * (2 * given[placed].mean() - 1) if placed.any() else 0.0
    if sensors.kind != "eeg" or share <= 0:
        return np.zeros_like(weights)
    spline, lost = np.zeros(weights.shape[1:]), placed & ~given
    spline[np.ix_(lost, placed & given)] = spline_weights(spline_kernel(sensors), given[placed])
    change = (spline - weights) * lost[:, None]
    change[[0, -1]] = 0  # drift and mains are not smooth over the head
    own, apart = variance[1:-1].sum(axis=0), np.sum(change @ measured * change, axis=(0, 2))
    return share * np.minimum(3 * own / (own + apart + 1e-300), 1)[:, None] * change


def history_covariances(history: Sequence[Signal], bands: Bands) -> tuple[Covariances, Rows] | None:
    """The history's covariances, and the channels for which they are valid."""
    if not history:
        return None
    known = core.well_observed(history) & varying(history)
    if not known.any():
        return None
    parts = [excerpt[known] for excerpt in history]
    trust = [bands.windows.trust(np.isnan(part)) for part in parts]
    return embed(bands.covariances(core.fit(parts, bands.windows)[1], trust)[0], known), known


def varying(signals: Sequence[Signal]) -> Rows:
    """Channels that are not constant; a constant one would claim a field of no strength."""
    mean = observed_mean(signals)
    spread = np.sqrt(observed_mean([(signal - mean[:, None]) ** 2 for signal in signals]))
    return spread > 1e-12 * np.abs(mean)


def embed(matrices: np.ndarray, rows: Rows) -> Covariances:
    whole = np.zeros((len(matrices), len(rows), len(rows)))
    whole[np.ix_(np.arange(len(matrices)), rows, rows)] = matrices
    return whole


def _typical_variance(covariances: Covariances, rows: Rows) -> Float[np.ndarray, "band 1 1"]:
    variances = np.diagonal(covariances, axis1=1, axis2=2)[:, rows]
    floor = 1e-12 * np.median(variances, axis=1).max() + 1e-30
    return np.exp(np.log(variances + floor).mean(axis=1))[:, None, None]


def _field(
    measured: Covariances, observed: Rows, importance: np.ndarray, sensors: Sensors
) -> Covariances:
    """The fitted field; a channel without a position is unrelated to the others."""
    placed, scalp = sensors.placed, sensors.kind == "eeg"
    unrelated = np.broadcast_to(np.eye(len(placed)), measured.shape)
    if not (observed & placed).any():
        return unrelated
    positions = field.standard_positions(sensors.positions, scalp)
    # The fit is in float32, in which one huge channel must not drown the rest.
    spread = np.sqrt(np.maximum(np.diagonal(measured, axis1=1, axis2=2) / 1e3, 1.0))
    measured = measured / spread[:, None] / spread[..., None]
    fits = [
        field.fit(measured, observed & placed, importance, positions, prior, scalp=scalp)
        for prior in (field.SCALP if scalp else field.INTRACRANIAL)
    ]
    mean = np.mean(np.asarray(fits, np.float64), axis=0) * spread[:, None] * spread[..., None]
    return np.where(placed[:, None] & placed, mean, unrelated)


def _shrink(blended: Covariances, wide: Covariances) -> Covariances:
    """Leans further on the neighbouring bands and on noise than the likelihood asks for.

    It sees only the working channels, and so not the chance in the dead ones' rows. A history that
    the blend rejected gets no such weight.
    """
    precision = np.linalg.inv(blended)
    misfit = np.sum(precision * wide, axis=(1, 2), keepdims=True) / wide.shape[1]
    own_noise = np.eye(wide.shape[1]) / np.diagonal(precision, axis1=1, axis2=2)[:, None]
    weight = 0.5 / np.maximum(misfit / 2, 1) ** 2
    return (blended + weight * (wide + 0.5 * own_noise)) / (1 + weight)


def _extend(past: Covariances, known: Rows, model: Covariances) -> Covariances:
    """Completes the history with the field, for channels that it lacks."""
    weights, leftover = conditional(model, ~known, known)
    spread = np.zeros((len(past), len(known), known.sum()))
    spread[:, known], spread[:, ~known] = np.eye(known.sum()), weights
    return spread @ block(past, known, known) @ spread.mT + embed(leftover, ~known)
