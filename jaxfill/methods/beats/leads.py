"""An ECG lead from the other leads at the same instant."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxfill.core import labels
from jaxfill.methods.beats.smoothing import Series, joined, smooth
from jaxfill.methods.spatial import times_by_pattern
from jaxfill.numerics.signals import Signal

STANDARD = ("i", "ii", "iii", "avr", "avl", "avf", "v1", "v2", "v3", "v4", "v5", "v6")

# Each limb lead from I and II, by Einthoven's and Goldberger's relations.
LIMBS = np.array([[1, 0], [0, 1], [-1, 1], [-0.5, -0.5], [1, -0.5], [-0.5, 1]])
_CHANGE_SECONDS, _WANDER_SECONDS = 0.15, 0.4
_MOST_PATTERNS = 200


def standard_places(names: Sequence[str]) -> dict[int, int]:
    """For each row that is a standard lead, its place among the twelve."""
    keys = [
        labels.electrode(name).removeprefix("ecg").removeprefix("lead").strip(" _-")
        for name in names
    ]
    return {
        row: STANDARD.index(key)
        for row, key in enumerate(keys)
        if key in STANDARD and keys.count(key) == 1
    }


def by_preference(signal: Signal, names: Sequence[str]) -> list[int]:
    """Rows to find beats in, whatever their order: the standard one, or else the clearest first."""
    places = standard_places(names)
    if len(places) == len(signal):
        return sorted(places, key=places.__getitem__)

    def noise_share(row: int) -> float:
        steps = np.abs(np.diff(signal[row]))
        steps = steps[np.isfinite(steps)]
        return float(steps.mean() / np.quantile(steps, 0.98).clip(1e-12)) if steps.any() else np.inf

    return sorted(range(len(signal)), key=noise_share)


def from_limb_leads(signal: Signal, places: dict[int, int]) -> tuple[Signal, float]:
    """The signal with each limb lead wherever two are observed, and the error of that.

    Nothing is added if the leads are seen not to obey the relations, as after rescaling each.
    """
    rows = [row for row, place in places.items() if place < 6]
    if len(rows) < 3 or not np.isfinite(signal[rows]).any():
        return signal, 0.0
    limbs, mixing = signal[rows], LIMBS[[places[row] for row in rows]]
    missing, derived = np.isnan(limbs), np.full(limbs.shape, np.nan)
    offsets, misfits = np.zeros((len(rows), 1)), []
    groups = times_by_pattern(missing, np.sum(~missing, axis=0) >= 2)
    fullest = max(
        groups, key=lambda times: (np.sum(~missing[:, times[0]]), len(times)), default=None
    )
    if fullest is not None:
        # Leads that were filtered one by one obey the relations up to a constant.
        seen = ~missing[:, fullest[0]]
        offsets[seen] = limbs[np.ix_(seen, fullest)].mean(axis=1, keepdims=True)
        shared = _shared_offset(limbs[np.ix_(seen, fullest)], mixing[seen])
        carried = mixing[~seen] @ np.linalg.pinv(mixing[seen])
        offsets[~seen] = shared + carried @ (offsets[seen] - shared)
    for times in groups:
        seen = ~missing[:, times[0]]
        known = (limbs - offsets)[np.ix_(seen, times)]
        derived[:, times] = mixing @ np.linalg.pinv(mixing[seen]) @ known + offsets
        if seen.sum() > 2:
            misfits.append((derived - limbs)[np.ix_(seen, times)].ravel())
    size = np.nanstd(limbs - offsets)
    error = 1.5 * np.concatenate(misfits).std() if misfits else 0.01 * size
    if error > 0.1 * size:
        return signal, 0.0
    whole = signal.copy()
    whole[rows] = np.where(missing, derived, limbs)
    return whole, float(max(error, 1e-6 * size))


def _shared_offset(limbs: Signal, mixing: Float[np.ndarray, "channel 2"]) -> float:
    """What a recorder added to every lead, as in raw converter counts."""
    levels, design = limbs.mean(axis=1), np.c_[mixing, np.ones(len(mixing))]
    if np.linalg.matrix_rank(design) == 3:
        return float(np.linalg.lstsq(design, levels)[0][2])
    # The relations cannot tell it from the heart's own level, so only a plain one counts.
    return levels.mean() if abs(levels.mean()) > np.ptp(levels) + 2 * limbs.std() else 0.0


def from_recording(signal: Signal, earlier: Signal, sfreq: float) -> tuple[Signal, Signal]:
    """Mean and variance in the gaps, by the regression that the leads show in `earlier`."""
    mean, variance = np.full((2, *signal.shape), np.nan)
    missing, lag, width = (
        np.isnan(signal),
        max(round(_CHANGE_SECONDS * sfreq), 1),
        _WANDER_SECONDS * sfreq,
    )
    patterns = times_by_pattern(missing, missing.any(axis=0) & ~missing.all(axis=0))
    # Changes over a short time hold the beats, and little of the baseline.
    changes = earlier[:, lag:] - earlier[:, :-lag]
    steady = signal - [smooth(row, width) for row in signal] if patterns else signal
    for times in sorted(patterns, key=len, reverse=True)[:_MOST_PATTERNS]:
        given = ~missing[:, times[0]] & np.isfinite(changes).any(axis=1)
        together = np.isfinite(changes[given]).all(axis=0)
        for row in np.flatnonzero(missing[:, times[0]]) if given.any() else ():
            usable = np.flatnonzero(together & np.isfinite(changes[row]))
            if len(usable) >= sfreq:
                inputs, target = changes[np.ix_(given, usable)], changes[row, usable]
                gram = inputs @ inputs.T
                ridge = 1e-3 * np.diag(gram.diagonal()) + 1e-30 * np.eye(len(gram))
                weights = np.linalg.solve(gram + ridge, inputs @ target)
                shapes = weights @ steady[given], weights @ signal[given]
                mean[row, times] = _on_baseline(signal[row], *shapes, width)[times]
                variance[row, times] = 1.2 * np.mean((weights @ inputs - target) ** 2)
    return mean, variance


def _on_baseline(own: Series, steady: Series, wandering: Series, width: float) -> Series:
    """A lead's baseline is carried across its gaps. It follows the others' only if seen to."""
    rests = [smooth(own - shape, width) for shape in (steady, wandering)]
    known = np.isfinite(own - steady)
    if not known.any():
        return steady
    follows = rests[1][known].var() < 0.3 * rests[0][known].var()
    return (wandering if follows else steady) + joined(np.where(known, rests[int(follows)], np.nan))


def unseen_wander(signal: Signal, sfreq: float) -> Signal:
    """The variance of a baseline that a lead was seen too briefly to show. The others show it."""
    missing, width = np.isnan(signal), _WANDER_SECONDS * sfreq
    variance, rows = np.zeros(signal.shape), np.flatnonzero(~missing.all(axis=1))
    if len(rows):
        seen = 1 - missing[rows].mean(axis=1)
        each = [smooth(signal[row], width)[~missing[row]].var() for row in rows]
        wander = np.average(each, weights=seen**2)
        for row, share in zip(rows, seen, strict=True):
            far = ndimage.distance_transform_edt(missing[row]) / (4 * width)
            variance[row] = 6 * wander * (1 - share) ** 4 * -np.expm1(-(far**2))
    return variance


def stand_ins(places: dict[int, int], dead: Bool[np.ndarray, " channel"]) -> list[int]:
    """A good lead that is as hard to restore as the dead ones, if there is one."""
    lost = [place for row, place in places.items() if dead[row]]
    limbs, chest = (
        [row for row, place in places.items() if not dead[row] and (place >= 6) == is_chest]
        for is_chest in (False, True)
    )
    if max(lost) < 6:
        return limbs[:1] if len(limbs) > 2 else []
    # Beside a dead lead, it would lack a neighbour that the dead one has.
    apart = {row: min(abs(places[row] - place) for place in lost if place >= 6) for row in chest}
    return sorted((row for row in chest if apart[row] > 1), key=apart.__getitem__)[:1]
