"""Mains hum, measured and taken out cell by cell, so that it hides no other fault."""

import numpy as np

from jaxfill.detect.windows import Signal
from jaxfill.numerics import coarse
from jaxfill.numerics.coarse import Cells

FREQUENCIES = (50.0, 60.0)


def split(signal: Signal, sfreq: float) -> tuple[Signal, Cells]:
    """The signal without the hum, and the hum's power. A cell that holds a gap keeps its hum."""
    size, length = int(np.prod(coarse.grid(sfreq))), signal.shape[1]
    power = np.full((len(signal), -(-length // size)), np.nan)
    tones = [k * f for f in FREQUENCIES for k in (1, 2, 3) if k * f < sfreq / 2 - 2]
    if not tones or length < size:
        return signal, power
    time = np.arange(size) / sfreq
    phases = 2 * np.pi * np.outer(tones, time)
    waves = np.r_[np.cos(phases), np.sin(phases)]
    # A parabola takes up the offset and slow waves, which would otherwise leak into the tones.
    design = np.r_[waves, np.vander(time / time[-1] - 0.5, 3).T]
    whole = length // size
    cells = signal[:, : whole * size].reshape(len(signal), whole, size)
    sizes = cells @ np.linalg.pinv(design)[:, : len(waves)]
    power[:, :whole] = np.vecdot(sizes, sizes) / 2
    rest = signal.copy()
    rest[:, : whole * size] -= (np.nan_to_num(sizes) @ waves).reshape(len(signal), -1)
    return rest, power
