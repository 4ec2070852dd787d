"""Channels as sums of electrodes' potentials: one electrode, or the difference of two."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import linalg

from jaxfill.core import labels
from jaxfill.methods.base import Sensors

_SIDES = {"a1": -1, "m1": -1, "a2": 1, "m2": 1}
_EARS = {-1: "left ear", 1: "right ear"}


class Electrodes(NamedTuple):
    positions: Float[np.ndarray, "electrode 3"]  # NaN where unknown
    incidence: Float[np.ndarray, "channel electrode"]  # 1 at an anode, and -1 at a cathode
    ears: Int[np.ndarray, " electrode"]  # -1 or 1 for an ear that is a reference, with no position

    @property
    def is_derivation(self) -> Bool[np.ndarray, " channel"]:
        return np.asarray((self.incidence < 0).any(axis=1))

    def loops(self, among: Bool[np.ndarray, " channel"]) -> Float[np.ndarray, "channel loop"]:
        """An orthonormal basis of the sums of these channels in which every electrode cancels."""
        if not self.is_derivation[among].any():
            return np.zeros((len(among), 0))
        basis = linalg.null_space(self.incidence[among].T)
        return np.asarray(np.eye(len(among))[:, among] @ basis)


def of(sensors: Sensors) -> Electrodes:
    """A derivation shares its electrodes with other derivations and with referential channels."""
    count, ears = len(sensors.positions), _ears(sensors)
    if sensors.poles is None and not ears.any():
        return Electrodes(sensors.positions, np.eye(count), np.zeros(count, int))
    poles = np.full((count, 2, 3), np.nan) if sensors.poles is None else sensors.poles
    has_poles = np.isfinite(poles).all(axis=(1, 2))
    keys: list[Hashable] = []
    positions, entries = [], []

    def add(row: int, key: Hashable, position: np.ndarray, sign: float) -> None:
        if key not in keys:
            keys.append(key)
            positions.append(position)
        entries.append((row, keys.index(key), sign))

    for row in np.flatnonzero(~has_poles).tolist():
        name = labels.electrode(sensors.names[row])
        is_shared = sensors.placed[row] and (ears[row] or name not in keys)
        add(row, name if is_shared else row, sensors.positions[row], 1.0)
        if ears[row]:
            add(row, _EARS[ears[row]], np.full(3, np.nan), -1.0)
    for row in np.flatnonzero(has_poles).tolist():
        names = labels.derivation(sensors.names[row]) or ()
        for name, position, sign in zip(names, poles[row], (1.0, -1.0), strict=True):
            add(row, name, position, sign)
    incidence = np.zeros((count, len(positions)))
    for row, column, sign in entries:
        incidence[row, column] = sign
    sides = [(key == _EARS[1]) - (key == _EARS[-1]) for key in keys]
    return Electrodes(np.array(positions), incidence, np.array(sides))


def _ears(sensors: Sensors) -> Int[np.ndarray, " channel"]:
    """The side of each channel's reference, if some have the one ear and some the other."""
    cathodes = [(labels.sides(name) or ("", ""))[1].lower() for name in sensors.names]
    sides = np.array([_SIDES.get(name, 0) for name in cathodes]) * sensors.placed
    return np.asarray(sides * (sensors.kind == "eeg" and {-1, 1} <= set(sides.tolist())))
