"""Filters that several rules share: over gaps, over time, and of mains hum."""

import numpy as np
from scipy import ndimage

from jaxfill.numerics.coarse import Cells
from jaxfill.numerics.signals import Signal, bridged, observed_mean

_MAINS_HZ = (50.0, 60.0)
_DROWNING = 4.0  # times the power of what is left


def centred(raw: Signal) -> Signal:
    """In float32, without its offsets, and with lines across the NaN."""
    return bridged((raw - observed_mean([raw])[:, None]).astype(np.float32))


def moving_average(signal: Signal, seconds: float, sfreq: float) -> Signal:
    return ndimage.uniform_filter1d(signal, round(seconds * sfreq) | 1, mode="nearest")


def without_hum(signal: Signal, sfreq: float, size: int) -> tuple[Signal, Cells]:
    """The signal less its mains hum, and the hum's power in each cell of `size` samples.

    The mains and two harmonics are fitted to each channel and cell by least squares, since a bad
    electrode's hum comes and goes by itself. A cell that is cut short by a gap or by the end keeps
    its hum, and is blanked if that is likely to drown it.
    """
    length = signal.shape[1]
    power = np.full((len(signal), -(-length // size)), np.nan)
    tones = [k * f for f in _MAINS_HZ for k in (1, 2, 3) if k * f < sfreq / 2 - 2]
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
    rows = np.flatnonzero(np.isnan(power).any(axis=1))
    left = rest[rows, : whole * size].reshape(len(rows), whole, size).var(axis=2)
    is_drowned = np.zeros(power.shape, bool)
    is_drowned[rows, :whole] = power[rows, :whole] > _DROWNING * left
    if (blanked := np.isnan(power) & ndimage.maximum_filter1d(is_drowned, 5)).any():
        rest[blanked.repeat(size, axis=1)[:, :length]] = np.nan
    return rest, power
