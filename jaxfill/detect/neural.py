"""Artifacts in EEG and intracranial EEG. Every threshold is relative, so none needs a unit.

What the head produces, blinks too, is smooth and reaches several electrodes. A fault is abrupt, or
belongs to one electrode, or is far too large in all.
"""

import numpy as np
from scipy import ndimage

from jaxfill.core import spans
from jaxfill.detect.windows import Block, Flags, Signal

WINDOW_SECONDS = 2.0

_POP_STEPS = 10.0  # typical steps
_LONGEST_POP_SECONDS = 5.0
_LOOSE_CORRELATION = 0.45
_BURST_STEPS, _BURST_SECONDS = 8.0, 0.25
_BRIDGED_SHARE = 0.01
_MOTION_SIZE = 6.0


def find(block: Block, on_scalp: bool) -> dict[str, Flags]:
    band = block.smoothed(0.03) - block.smoothed(0.6)
    steps = np.diff(block.signal, prepend=block.signal[:, :1])
    loose = _loose(block, band, steps, on_scalp) | _bursts(block, steps)
    found = {"loose": loose, "motion": _motion(block, band)}
    found["pop"] = _pops(block, band, found["loose"] | found["motion"])
    return found | ({"bridged": _bridged(block, steps)} if on_scalp else {})


def _loose(block: Block, band: Signal, steps: Signal, on_scalp: bool) -> Flags:
    """Shares nothing with any other channel, where that is unusual or it is noisy as well."""
    if len(band) < 4:
        return np.zeros(band.shape, bool)
    # Loose electrodes have the mains hum in common.
    quiet = ndimage.gaussian_filter1d(band, 0.008 * block.sfreq, mode="nearest")
    windows = block.windows(quiet).swapaxes(0, 1)
    windows = windows / (np.linalg.norm(windows, axis=2, keepdims=True) + 1e-30)
    # A match by chance does not last, nor keep its sign.
    lasting = _median_of_five(windows @ windows.swapaxes(1, 2))
    best = (np.abs(lasting) * (1 - np.eye(len(band)))).max(axis=2).T
    noise = block.windows(steps).std(axis=2)
    usual_best, usual_noise = (np.median(block.typical(each)) for each in (best, noise))
    is_odd = (noise > 4 * usual_noise) | (on_scalp and usual_best > 0.75)
    has_company = block.judged.sum(axis=0) >= 4
    return block.spread((best < _LOOSE_CORRELATION) & is_odd & has_company)


def _median_of_five(values: np.ndarray) -> np.ndarray:
    """Along the first axis, mirrored at its ends. Several times as fast as SciPy's filter."""
    padded = values[np.pad(np.arange(len(values)), 2, mode="reflect")]
    a, b, c, d, e = (padded[shift : shift + len(values)] for shift in range(5))
    # Neither the least nor the greatest of four can be the median of five.
    one = np.maximum(np.minimum(a, b), np.minimum(c, d))
    other = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return e.clip(np.minimum(one, other), np.maximum(one, other))


def _bursts(block: Block, steps: Signal) -> Flags:
    """Contact that is lost for too short a time for `_loose`: strong noise that no channel shares.

    A muscle's burst reaches the neighbours, and a pop or a spike has only a few large steps.
    """
    flags, width = np.zeros(steps.shape, bool), round(_BURST_SECONDS * block.sfreq) | 1
    if len(steps) < 4 or width < 15:
        return flags
    usual = block.typical(np.abs(block.windows(steps)).mean(axis=2))
    large = np.abs(steps) > _BURST_STEPS * np.maximum(usual, np.median(usual))
    for row in np.flatnonzero(large.sum(axis=1) > width / 2).tolist():
        busy = ndimage.uniform_filter1d(large[row].astype(np.float32), width)
        for start, stop in spans.find(busy > 0.2).tolist():
            if stop - start > 2 * width and np.mean(large[row, start:stop]) > 0.4:
                # Signs, so that one large step which several channels share does not decide.
                signs = np.sign(steps[:, start:stop])
                likeness = np.abs(np.delete(signs, row, axis=0) @ signs[row]) / (stop - start)
                flags[row, start:stop] = likeness.max() < _LOOSE_CORRELATION
    return flags


def _motion(block: Block, band: Signal) -> Flags:
    """Most channels are very large for most of a second, which is longer than a blink."""
    sizes = block.typical(np.abs(block.windows(band)).mean(axis=2))
    large = np.abs(band) > _MOTION_SIZE * sizes
    width, needed = round(1.5 * block.sfreq) | 1, np.maximum(0.75 * (~block.missing).sum(axis=0), 2)
    if np.all(ndimage.uniform_filter1d(large.sum(axis=0, dtype=float), width) < 0.44 * needed):
        return np.zeros(band.shape, bool)  # as it mostly is, and then cheaply
    lasting = ndimage.uniform_filter1d(large.astype(np.float32), width) > 0.45
    moving = lasting.sum(axis=0) >= needed
    return np.broadcast_to(ndimage.maximum_filter1d(moving, round(block.sfreq) | 1), band.shape)


def _pops(block: Block, band: Signal, excused: Flags) -> Flags:
    """A step of one channel within 10 ms, after which it stays away, until it has come back."""
    signal, lag = block.signal, max(round(0.01 * block.sfreq), 1)
    hold, flags = max(round(0.08 * block.sfreq), 3), np.zeros(signal.shape, bool)
    steps = np.pad(signal[:, lag:] - signal[:, :-lag], ((0, 0), (lag, 0)))
    sizes = 1.25 * block.typical(np.abs(block.windows(steps)).mean(axis=2)) + 1e-30
    steep = (np.abs(steps) > _POP_STEPS * sizes) & ~excused & ~block.missing
    steep[:, : lag + hold] = steep[:, -hold:] = False
    signs = np.sign(band)
    for row in np.flatnonzero(steep.any(axis=1)).tolist():
        own = None
        for at in np.flatnonzero(steep[row]).tolist():
            if flags[row, at]:
                continue
            before, after = (
                signal[row, at - lag - hold : at - lag + 1],
                signal[row, at + lag - 1 : at + lag + hold],
            )
            step = steps[row, at + np.abs(steps[row, at : at + lag]).argmax()]
            if before.max() - before.min() >= 0.5 * abs(step):
                continue
            jump = np.median(after) - np.median(before)
            shared = np.sum(np.abs(steps[:, at : at + lag]).max(axis=1) > 0.3 * abs(step))
            # A blink or a sharp wave takes many such steps, and a muscle spike returns at once.
            if 0.55 < jump / step < 1.5 and shared <= max(len(signal) // 16, 1) + (len(signal) > 8):
                own = _own_part(signal, signs, row) if own is None else own
                stop = _end_of_pop(own, at, lag, hold, np.sign(jump), block.sfreq)
                flags[row, at - lag - 1 : stop] = True
    return flags


def _own_part(signal: Signal, signs: Signal, row: int) -> np.ndarray:
    """The channel less the median of the three that are most like it."""
    if len(signal) < 4:
        return signal[row]
    likeness = signs @ signs[row]
    likeness[row] = -np.inf
    first, second, third = signal[np.argsort(-likeness)[:3]]
    return signal[row] - third.clip(np.minimum(first, second), np.maximum(first, second))


def _end_of_pop(own: np.ndarray, at: int, lag: int, hold: int, sign: float, sfreq: float) -> int:
    level = np.median(own[max(at - lag - 4 * hold, 0) : at - lag])
    away = sign * (own[at + lag : at + lag + round(_LONGEST_POP_SECONDS * sfreq)] - level)
    away = ndimage.uniform_filter1d(away, hold, mode="nearest")
    back = np.flatnonzero(away < 0.06 * away[:hold].max())
    # An offset that stays does no harm once its edge is gone.
    return at + lag + hold + int(back[0] if len(back) else min(len(away), round(2.5 * sfreq)))


def _bridged(block: Block, steps: Signal) -> Flags:
    """Far closer to another channel than neighbours are. The first of them keeps what both saw."""
    usable = np.flatnonzero(block.judged.mean(axis=1) > 0.9)
    flags = np.zeros(steps.shape, bool)
    if len(usable) >= 4:
        known = steps[np.ix_(usable, ~block.missing[usable].any(axis=0))].astype(float)
        products = known @ known.T
        apart = products.diagonal() + products.diagonal()[:, None] - 2 * products
        np.fill_diagonal(apart, np.inf)
        close = apart < _BRIDGED_SHARE * np.quantile(apart.min(axis=1), 0.6)
        flags[usable[np.tril(close).any(axis=1)]] = True
    return flags
