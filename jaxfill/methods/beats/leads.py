"""The twelve standard ECG leads, and the exact relations among the limb leads.

    III = II - I    aVR = -(I + II) / 2    aVL = I - II / 2    aVF = II - I / 2

These are Einthoven's and Goldberger's relations. Any two limb leads give the other four.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfill.core import labels
from jaxfill.methods.spatial import times_by_pattern
from jaxfill.numerics.signals import Signal

LIMB_MIXING = np.array([[1, 0], [0, 1], [-1, 1], [-0.5, -0.5], [1, -0.5], [-0.5, 1]])  # of I, II
N_LIMB = len(LIMB_MIXING)

# Errors of a derived lead, as shares of the limb leads' standard deviation. They are empirical.
_UNCHECKED_ERROR = 0.01  # assumed when no third lead can check the relations
_MIN_ERROR, _MAX_ERROR = 1e-6, 0.1  # above the second, the leads do not obey the relations
_RESIDUAL_INFLATION = 1.5  # a lead's residual understates its error, since it took part in the fit
_STEEP_QUANTILE = 0.98  # of a lead's steps from sample to sample; it lies in the QRS complex

LeadIndex = dict[int, int]  # for each row that is a standard lead, its index among them


def by_preference(signal: Signal, names: Sequence[str]) -> list[int]:
    """The rows in an order that is not the file's: the standard one, or the least noisy first."""
    index = labels.standard_leads(names)
    if len(index) == len(signal):
        return sorted(index, key=index.__getitem__)

    def noise_ratio(row: int) -> float:
        steps = np.abs(np.diff(signal[row]))
        steps = steps[np.isfinite(steps)]
        if not steps.any():
            return np.inf
        return float(steps.mean() / np.quantile(steps, _STEEP_QUANTILE).clip(1e-12))

    return sorted(range(len(signal)), key=noise_ratio)


def derive_limb_leads(
    signal: Signal, index: LeadIndex, assume_relations: bool = True
) -> tuple[Signal, float] | None:
    """The signal with every limb lead wherever two are observed, and the std of their error.

    None if the leads are seen not to obey the relations, as after each was rescaled.
    `assume_relations` decides when no three leads are observed together.
    """
    rows = [row for row, lead in index.items() if lead < N_LIMB]
    if len(rows) < 3 or not np.isfinite(signal[rows]).any():
        return signal, 0.0
    limbs, mixing = signal[rows], LIMB_MIXING[[index[row] for row in rows]]
    missing = np.isnan(limbs)
    patterns = times_by_pattern(missing, np.sum(~missing, axis=0) >= 2)
    offsets = _offsets(limbs, mixing, patterns)
    centred, derived, residuals = limbs - offsets, np.full(limbs.shape, np.nan), []
    for times in patterns:
        seen = ~missing[:, times[0]]
        known = np.ix_(seen, times)
        derived[:, times] = mixing @ np.linalg.pinv(mixing[seen]) @ centred[known] + offsets
        if seen.sum() > 2:
            residuals.append((derived[known] - limbs[known]).ravel())
    scale = np.nanstd(centred)
    error = _UNCHECKED_ERROR * scale
    if residuals:
        error = _RESIDUAL_INFLATION * np.concatenate(residuals).std()
    if error > _MAX_ERROR * scale or not (residuals or assume_relations):
        return None
    completed = signal.copy()
    completed[rows] = np.where(missing, derived, limbs)
    return completed, float(max(error, _MIN_ERROR * scale))


def disagreeing(signal: Signal, index: LeadIndex) -> list[int]:
    """The limb leads that break the relations: one if the others then obey them, or else all."""
    if derive_limb_leads(signal, index):
        return []
    rows = [row for row, lead in index.items() if lead < N_LIMB and np.isfinite(signal[row]).any()]
    culprits = [row for row in rows if derive_limb_leads(signal, without(index, [row]), False)]
    return culprits if len(culprits) == 1 and len(rows) > 3 else rows


def without(index: LeadIndex, rows: Sequence[int]) -> LeadIndex:
    return {row: lead for row, lead in index.items() if row not in rows}


def reconcile(values: Signal, variance: Signal, signal: Signal, index: LeadIndex) -> None:
    """Makes the fills of the limb leads obey the relations, in place, by weighted least squares.

    `signal` has the observed and the derived samples, and NaN elsewhere.
    """
    rows = [row for row, lead in index.items() if lead < N_LIMB]
    limbs, mixing = signal[rows], LIMB_MIXING[[index[row] for row in rows]]
    missing = np.isnan(limbs)
    times = np.flatnonzero(missing.any(axis=0) & np.isfinite(values[rows]).all(axis=0))
    if len(rows) < 3 or not len(times) or missing.all():
        return
    offsets = _offsets(limbs, mixing, times_by_pattern(missing, ~missing.all(axis=0)))
    where = np.ix_(np.array(rows), times)
    own = np.nan_to_num(variance[where]) * missing[:, times]
    weights = 1 / (own / own.max(axis=0).clip(1e-300) + _MIN_ERROR)
    gram = np.einsum("ct,ci,cj->tij", weights, mixing, mixing)
    moments = (weights * (values[where] - offsets)).T @ mixing
    agreed = mixing @ np.linalg.solve(gram, moments[..., None])[..., 0].T + offsets
    values[where] = np.where(missing[:, times], agreed, values[where])


def _offsets(
    limbs: Signal, mixing: Float[np.ndarray, "channel 2"], patterns: list[Int[np.ndarray, " _"]]
) -> Float[np.ndarray, "channel 1"]:
    """Leads that were filtered one by one obey the relations only up to a constant each."""
    offsets = np.zeros((len(limbs), 1))
    if patterns:
        fullest = max(
            patterns, key=lambda times: (np.isfinite(limbs[:, times[0]]).sum(), len(times))
        )
        seen = np.isfinite(limbs[:, fullest[0]])
        known = limbs[np.ix_(seen, fullest)]
        offsets[seen] = known.mean(axis=1, keepdims=True)
        common = _common_offset(known, mixing[seen])
        offsets[~seen] = common + mixing[~seen] @ np.linalg.pinv(mixing[seen]) @ (
            offsets[seen] - common
        )
    return offsets


def _common_offset(limbs: Signal, mixing: Float[np.ndarray, "channel 2"]) -> float:
    """The constant that a recorder added to every lead, as in raw converter counts."""
    means, design = limbs.mean(axis=1), np.c_[mixing, np.ones(len(mixing))]
    if np.linalg.matrix_rank(design) == 3:
        return float(np.linalg.lstsq(design, means)[0][2])
    # These leads cannot tell an offset from the heart's own level, so only a large one counts.
    return float(means.mean()) if abs(means.mean()) > np.ptp(means) + 2 * limbs.std() else 0.0


def stand_ins(index: LeadIndex, dead: Bool[np.ndarray, " channel"]) -> list[int]:
    """A good lead that is as hard to restore as the dead ones, if there is one."""
    lost = [lead for row, lead in index.items() if dead[row]]
    good = {row: lead for row, lead in index.items() if not dead[row]}
    if max(lost) < N_LIMB:
        limbs = [row for row, lead in good.items() if lead < N_LIMB]
        return limbs[:1] if len(limbs) > 2 else []
    # A lead beside a dead one has lost a neighbour already, which would make its task harder.
    distance = {
        row: min(abs(lead - other) for other in lost if other >= N_LIMB)
        for row, lead in good.items()
        if lead >= N_LIMB
    }
    return sorted((row for row in distance if distance[row] > 1), key=distance.__getitem__)[:1]
