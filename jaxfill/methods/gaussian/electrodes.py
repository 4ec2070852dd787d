"""Channels as sums of electrodes' potentials: one electrode, or the difference of two."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from jaxfill.core import labels
from jaxfill.methods.base import Sensors


class Electrodes(NamedTuple):
    positions: Float[np.ndarray, "electrode 3"]  # NaN where unknown
    incidence: Float[np.ndarray, "channel electrode"]  # 1 at an anode, and -1 at a cathode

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
    count = len(sensors.positions)
    if sensors.poles is None:
        return Electrodes(sensors.positions, np.eye(count))
    has_poles = np.isfinite(sensors.poles).all(axis=(1, 2))
    positions = list(sensors.positions[~has_poles])
    entries = [(row, column, 1.0) for column, row in enumerate(np.flatnonzero(~has_poles))]
    columns = {
        labels.electrode(sensors.names[row]): column
        for row, column, _ in entries
        if sensors.placed[row]
    }
    for row in np.flatnonzero(has_poles):
        names = labels.derivation(sensors.names[row]) or ()
        for name, position, sign in zip(names, sensors.poles[row], (1.0, -1.0), strict=True):
            if columns.setdefault(name, len(positions)) == len(positions):
                positions.append(position)
            entries.append((row, columns[name], sign))
    incidence = np.zeros((count, len(positions)))
    for row, column, sign in entries:
        incidence[row, column] = sign
    return Electrodes(np.array(positions), incidence)
