"""Single wrong samples, as a flipped bit or a torn packet leaves them."""

import numpy as np
from jaxtyping import Float

from jaxfill.numerics import coarse
from jaxfill.numerics.signals import Flags, Signal

_LONGEST, _FLANK, _AROUND = 5, 3, 20  # samples
_LOCAL_STEPS = 12.0
# A spike or a heartbeat has flanks, which reach more than this share of its height.
_FLANK_SHARE = 0.15
_FLANK_STEP = 2 * _FLANK_SHARE / (1 - _FLANK_SHARE)  # at most, over the step to the run
_STEPS, _LEVELS = 5.0, 8.0  # the least height, in usual peaks and in the usual root mean square


def peaks(steps: Float[np.ndarray, "channel cell sample"]) -> Float[np.ndarray, "channel peak"]:
    """The largest step of every three cells."""
    starts = np.arange(0, steps[0].size, 3 * steps.shape[2])
    return np.asarray(np.fmax.reduceat(steps.reshape(len(steps), -1), starts, axis=1))


def least_height(peak: np.ndarray, level: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.fmax(_STEPS * peak, _LEVELS * level))


def find(
    signal: Signal,
    steps: Float[np.ndarray, "channel cell sample"],
    heights: Float[np.ndarray, " channel"],
) -> Flags:
    """Runs that leave the samples around them in one step, by these heights or more."""
    flags, length = np.zeros(signal.shape, bool), signal.shape[1]
    steps = steps.reshape(len(signal), -1)
    steep = steps > heights[:, None]
    if not steep.any():
        return flags
    every, edges = np.divmod(np.flatnonzero(steep), steep.shape[1])
    # A run may be seen from its end alone, if it begins a recording or follows a gap.
    for side in (-1, 1):
        # Most steep steps are ruled out by those of the flank beside them.
        beside = edges[:, None] + side * np.arange(1, _FLANK)
        rough = np.where(beside < length, steps[every[:, None], beside.clip(0, length - 1)], 0)
        is_calm = ~(rough > _FLANK_STEP * steps[every, edges, None]).any(axis=1)
        rows, times = every[is_calm], edges[is_calm]
        for size in range(1, _LONGEST + 1) if len(rows) else ():
            starts = times - size * (side > 0)
            at = starts[:, None] + np.arange(-_FLANK, size + _FLANK)
            values = signal[rows[:, None], at.clip(0, length - 1)]
            values = np.where((at >= 0) & (at < length), values, np.nan)
            run, flanks = values[:, _FLANK:-_FLANK], np.c_[values[:, :_FLANK], values[:, -_FLANK:]]
            middle = coarse.quantile(flanks, 0.5)[:, None]
            height = np.abs(run - middle).min(axis=1)
            spread = np.fmax.reduce(np.abs(flanks - middle), axis=1)
            hit = (height > heights[rows]) & (spread < _FLANK_SHARE * height)
            hit &= np.isfinite(flanks).sum(axis=1) >= _FLANK
            if not hit.any():
                continue
            # In a loud burst, a few samples have such a shape by chance.
            near = (starts[hit, None] + np.arange(-_AROUND, _AROUND)).clip(0, steep.shape[1] - 1)
            hit[hit] = height[hit] > _LOCAL_STEPS * coarse.quantile(
                steps[rows[hit, None], near], 0.5
            )
            flags[rows[hit, None], at[hit, _FLANK:-_FLANK]] = True
    return flags
