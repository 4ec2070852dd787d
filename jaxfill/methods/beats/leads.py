"""An ECG lead from the other leads at the same instant."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from jaxfill import labels
from jaxfill.methods.base import Signal
from jaxfill.methods.beats.smoothing import joined, smooth
from jaxfill.methods.spatial import times_by_pattern

STANDARD = ("i", "ii", "iii", "avr", "avl", "avf", "v1", "v2", "v3", "v4", "v5", "v6")

# Each limb lead from I and II, by Einthoven's and Goldberger's relations.
LIMBS = np.array([[1, 0], [0, 1], [-1, 1], [-0.5, -0.5], [1, -0.5], [-0.5, 1]])
_WANDER_SECONDS = 0.4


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
        offsets[~seen] = mixing[~seen] @ np.linalg.pinv(mixing[seen]) @ offsets[seen]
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


def from_recording(signal: Signal, earlier: Signal, sfreq: float) -> tuple[Signal, Signal]:
    """Mean and variance in the gaps, by the regression that the leads show in `earlier`."""
    mean, variance = np.full((2, *signal.shape), np.nan)
    missing = np.isnan(signal)
    present, past = (
        x - [smooth(row, _WANDER_SECONDS * sfreq) for row in x] for x in (signal, earlier)
    )
    for times in times_by_pattern(missing, missing.any(axis=0) & ~missing.all(axis=0))[:200]:
        given = ~missing[:, times[0]] & np.isfinite(past).any(axis=1)
        together = np.isfinite(past[given]).all(axis=0)
        for row in np.flatnonzero(missing[:, times[0]]) if given.any() else ():
            usable = np.flatnonzero(together & np.isfinite(past[row]))
            if len(usable) >= 2 * sfreq:
                inputs, target = past[np.ix_(given, usable)], past[row, usable]
                gram = inputs @ inputs.T
                weights = np.linalg.solve(
                    gram + 1e-3 * np.diag(gram.diagonal()) + 1e-30 * np.eye(len(gram)),
                    inputs @ target,
                )
                mean[row, times] = weights @ present[np.ix_(given, times)]
                variance[row, times] = 1.2 * np.mean((weights @ inputs - target) ** 2)
    # The regression knows no baseline, so a lead's own is carried across its gaps.
    baselines = np.array([joined(row) for row in signal - present])
    return mean + baselines, variance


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
