"""Exact linear relations `Nᵀ x = 0` between channels, and their enforcement.

An average reference or ICA leaves such relations, and a closed chain of derivations is one. The
floors on the spectrum blur them. To keep a repaired recording at its true rank, the missing entries
`m` of each instant are moved by the least-norm correction

    -N_m (N_mᵀ N_m + ridge)⁻¹ Nᵀ x.
"""

from collections.abc import Sequence

import numpy as np
from array_api_compat import is_lazy_array
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxfill.core.late import jax
from jaxfill.methods.gaussian.electrodes import Electrodes
from jaxfill.methods.spatial import times_by_pattern
from jaxfill.numerics.arrays import (
    AnyArray,
    end_to_end,
    in_epochs,
    may_have_any,
    namespace,
    replace_rows,
    solve_each,
)
from jaxfill.numerics.drift import Samples
from jaxfill.numerics.pytrees import pytree

_MOST_RELATION_VARIANCE = 1e-6  # of a channel's; 16-bit rounding stays below it
_LEAST_INSTANTS_PER_CHANNEL = 20
# The ridge spares a channel that is hardly part of any relation.
_RIDGE_PER_VARIANCE = 10.0
_LEAST_RIDGE = 1e-9
_MOST_CHAIN_VARIANCE = 1e-2  # of a channel's; above it, the derivations are mislabelled
_OUTLIER_STDS = 8.0


@pytree("gaussian.constraints")
class Constraints:
    mean: Float[AnyArray, "channel 1"]
    scale: Float[AnyArray, "channel 1"]
    null_space: Float[AnyArray, "channel relation"]  # N, for the standardised channels
    variance: Float[AnyArray, " relation"]


def find(excerpts: Sequence[np.ndarray], scale: Float[AnyArray, "channel 1"]) -> Constraints | None:
    """The relations that hold wherever all channels were observed, if that is often enough."""
    whole = np.hstack([part.compress(np.isfinite(part).all(axis=0), axis=1) for part in excerpts])
    if whole.shape[1] < _LEAST_INSTANTS_PER_CHANNEL * len(whole):
        return None
    mean = whole.mean(axis=1, keepdims=True)
    whole -= mean
    whole /= scale
    variances, axes = np.linalg.eigh(whole @ whole.T / whole.shape[1])
    exact = variances < _MOST_RELATION_VARIANCE
    if not exact.any():
        return None
    return Constraints(mean, scale, axes[:, exact], variances[exact].clip(0))


def of_chains(
    electrodes: Electrodes,
    excerpts: Sequence[np.ndarray],
    measured: Bool[np.ndarray, " channel"],
    sound: Bool[np.ndarray, " channel"],
    scale: float,
) -> Constraints | None:
    """The closed chains of `sound` derivations, unless the `measured` ones refute them."""
    loops = electrodes.loops(sound)
    if not loops.size:
        return None
    seen, variance = electrodes.loops(measured)[measured], 0.0
    sums = np.hstack([seen.T @ excerpt[measured] for excerpt in excerpts]) / scale
    if (sums := sums[:, np.isfinite(sums).all(axis=0)]).size:
        variance = float(np.median(sums**2, axis=1).max())
    if variance > _MOST_CHAIN_VARIANCE:
        return None
    column = np.ones((len(measured), 1))
    return Constraints(0 * column, scale * column, loops, np.full(loops.shape[1], variance))


def enforce(
    constraints: Constraints, filled: Samples, missing: Bool[AnyArray, "*epoch channel time"]
) -> Samples:
    """Moves the `missing` entries as little as it takes to satisfy the relations."""
    if not may_have_any(missing):
        return filled
    xp, null, epochs = namespace(filled), constraints.null_space, filled.shape[:-2]
    filled, missing = end_to_end(filled), end_to_end(missing)
    # A channel that has no estimate is part of no relation.
    violation = null.T @ xp.nan_to_num((filled - constraints.mean) / constraints.scale)
    least_ridge = max(_LEAST_RIDGE, 100 * float(np.finfo(filled.dtype).eps))
    ridge = xp.diag(_RIDGE_PER_VARIANCE * constraints.variance + least_ridge)
    if not is_lazy_array(missing):
        # On the host, the instants that lack the same channels share a factorisation.
        change = np.zeros_like(filled)
        for times in times_by_pattern(missing, np.count_nonzero(missing, axis=0) > 0):
            lost = missing[:, times[0]]
            system = null[lost].T @ null[lost] + ridge
            change[np.ix_(lost, times)] = null[lost] @ np.linalg.solve(system, violation[:, times])
    else:
        systems = xp.tensordot(missing.T, null[:, None] * null[..., None], 1) + ridge
        change = missing * (null @ solve_each(systems, violation.T).T)
    return in_epochs(filled - constraints.scale * change, epochs)


def restore(
    constraints: Constraints,
    filled: Samples,
    missing: Bool[AnyArray, "*epoch channel time"],
    outliers: Samples,
    sfreq: float,
) -> Samples:
    """Enforces the relations on the `missing` entries with the `outliers` back in their places.

    An artifact that was there before the re-referencing keeps to the relations, and these then give
    the true value. One that breaks them would be copied, which makes the fill an outlier.
    """
    xp, width = namespace(filled), max(round(sfreq), 1) | 1
    is_outlier = xp.isfinite(outliers)
    lost = missing & ~is_outlier & is_outlier.any(axis=-2, keepdims=True)
    exact = enforce(constraints, xp.where(is_outlier, outliers, filled), lost)

    def where_sound(filled: AnyArray, exact: AnyArray, scale: AnyArray) -> AnyArray:
        centre = xp.median(filled, axis=1, keepdims=True)
        before, after = (_running_maximum(abs(x - centre), width) for x in (filled, exact))
        return xp.where(after <= xp.maximum(before, _OUTLIER_STDS * scale), exact, filled)

    return replace_rows(filled, lost.any(axis=-1), where_sound, filled, exact, constraints.scale)


def _running_maximum(values: Samples, width: int) -> Samples:
    if not is_lazy_array(values):
        return ndimage.maximum_filter1d(values, width)
    constant = jax.lax.stop_gradient(values)
    return jax.lax.reduce_window(constant, -np.inf, jax.lax.max, (1, width), (1, 1), "SAME")
