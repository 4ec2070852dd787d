"""Artifacts in ECG, PPG and arterial pressure.

A beat, however odd or large, is brief, and a dangerous rhythm is smooth. So only noise that drowns
the beats, noise that lies on top of usual ones, and lasting swings of the baseline count. A quiet
stretch may be a real pause.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from jaxfill.detect import beat_surprise
from jaxfill.detect.windows import Block, Flags
from jaxfill.methods.base import Sensors
from jaxfill.methods.beats.features import form

WINDOW_SECONDS = 1.0

_NOISE_SECONDS = {"ecg": 0.015, "ppg": 0.05}  # nothing of the heart is faster, but for the QRS
_SWING = {"ecg": 1.2, "ppg": 1.0}  # heights of a large beat


def find(block: Block, kind: str, names: Sequence[str]) -> dict[str, Flags]:
    sensors = Sensors(kind, block.sfreq, tuple(names), np.full((len(names), 3), np.nan))
    noise, kind = beat_surprise.find(block.raw, sensors), form(kind)
    heights = np.ptp(block.windows(block.signal), axis=2)
    beats = ndimage.maximum_filter1d(heights, 2, axis=1)
    fast = block.signal - block.smoothed(max(_NOISE_SECONDS[kind], 2.1 / block.sfreq))
    floor = np.median(np.abs(block.windows(fast)), axis=2)
    drowned = (floor > 0.08 * heights) & (floor > 0.05 * block.typical(beats))
    # At a low rate, fast and broad beats would pass for noise.
    drowned &= block.sfreq >= (100 if kind == "ecg" else 50)

    every = max(round(block.sfreq / 50), 1)
    coarse, second = block.signal[:, ::every], round(block.sfreq / every)
    level, usual = (
        np.array(
            [
                ndimage.median_filter(row, round(seconds * second) | 1, mode="mirror")
                for row in coarse
            ]
        )
        for seconds in (1.3, 12)
    )
    swinging = np.abs(level - usual) > _SWING[kind] * block.typical(beats, 0.6)
    swinging = ndimage.maximum_filter1d(swinging, second | 1).repeat(every, axis=1)
    swinging = swinging[:, : block.raw.shape[1]]
    return {"lead-off": block.spread(drowned), "motion": swinging, "noise": noise}
