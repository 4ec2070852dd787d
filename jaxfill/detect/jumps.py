"""Glitches and electrode pops. They are as brief as a spike, and are known by their first edge."""

import numpy as np
from scipy import ndimage

from jaxfill.detect import filters, statistics
from jaxfill.numerics import coarse, glitch
from jaxfill.numerics.signals import Flags, Signal

_POP_STEPS = 10.0  # typical steps
_LONGEST_POP_SECONDS = 5.0


def glitches(raw: Signal, sfreq: float) -> Flags:
    """One to five samples that are absurdly far from those around them.

    They are found without a model, because one that is large enough would spoil its fit.
    """
    steps, flags = coarse.steps(raw, sfreq), np.zeros(raw.shape, bool)
    usual = coarse.quantile(peaks := glitch.peaks(steps), 0.5)
    if (
        rows := (np.fmax.reduce(peaks, axis=1) > glitch.least_height(usual, 0)) & (usual > 0)
    ).any():
        heights = glitch.least_height(usual[rows], statistics.level(raw[rows], sfreq))
        flags[rows] = glitch.find(raw[rows], steps[rows], heights)
    return flags


def pops(raw: Signal, sfreq: float) -> Flags:
    """A step of one channel within 10 ms, after which it stays away, until it has come back."""
    signal, missing, flags = filters.centred(raw), np.isnan(raw), np.zeros(raw.shape, bool)
    lag, hold = max(round(0.01 * sfreq), 1), max(round(0.08 * sfreq), 3)
    steps = np.pad(signal[:, lag:] - signal[:, :-lag], ((0, 0), (lag, 0)))
    some = np.s_[:, :: max(signal.shape[1] // 2000, 1)]
    usual = coarse.quantile(np.where(missing[some], np.nan, np.abs(steps[some])), 0.68)
    # Where most steps are zero, the least step of the converter would count as steep.
    steep = ~missing & (np.abs(steps) > _POP_STEPS * np.where(usual > 0, usual, np.inf)[:, None])
    steep[:, : lag + hold] = steep[:, -hold:] = False
    if not steep.any():
        return flags
    for row in np.flatnonzero(steep.any(axis=1)).tolist():
        times = np.flatnonzero(steep[row])
        rises = np.take(steps[row], times[:, None] + np.arange(lag), mode="clip")
        sizes = rises[np.arange(len(times)), np.abs(rises).argmax(axis=1)]
        # A burst of noise has thousands of steep steps, of which few follow a calm stretch.
        is_sudden = np.ptp(signal[row, times[:, None] - lag - np.arange(hold + 1)], axis=1) < (
            0.5 * np.abs(sizes)
        )
        for at, step in zip(times[is_sudden].tolist(), sizes[is_sudden], strict=True):
            if flags[row, at] or missing[row, at - lag - hold : at + lag + hold].any():
                continue
            before, after = (
                signal[row, at - lag - hold : at - lag + 1],
                signal[row, at + lag - 1 : at + lag + hold],
            )
            away = (after - np.median(before)) / step
            shared = np.sum(np.abs(steps[:, at : at + lag]).max(axis=1) > 0.3 * abs(step))
            # A blink or a sharp wave takes several such steps, and a spike returns at once.
            stays = np.median(away) > 0.55 and away.min() > 0.3 and away.max() < 1.6
            if stays and shared <= max(len(signal) // 16, 1) + (len(signal) > 8):
                stop = _end_of_pop(signal[row], at, lag, hold, np.sign(step), sfreq)
                gap = np.flatnonzero(missing[row, at:stop])
                flags[row, at - lag - 1 : at + gap[0] if len(gap) else stop] = True
    return flags


def _end_of_pop(own: np.ndarray, at: int, lag: int, hold: int, sign: float, sfreq: float) -> int:
    level = np.median(own[max(at - lag - 4 * hold, 0) : at - lag])
    away = sign * (own[at + lag : at + lag + round(_LONGEST_POP_SECONDS * sfreq)] - level)
    away = ndimage.uniform_filter1d(away, hold, mode="nearest")
    back = np.flatnonzero(away < 0.06 * away[:hold].max())
    # An offset that stays does no harm once its edge is gone.
    return at + lag + hold + int(back[0] if len(back) else min(len(away), round(2.5 * sfreq)))
