"""Channels that are bad for most of a block, found by comparison with the other channels."""

import numpy as np
from jaxtyping import Bool

from jaxfill.detect.causes import MAINS, UNUSUAL
from jaxfill.detect.statistics import Statistics, median
from jaxfill.numerics import coarse

Rows = Bool[np.ndarray, " channel"]

LEAST_CHANNELS = 4
# The other sizes here are ratios of amplitudes.
_HUM, _DROWNED = 5.0, 1.3
_HIGH_GAIN, _LOW_GAIN, _LOWEST_GAIN = 3.5, 0.22, 0.13
_ODD_GAIN = 2.8
_DEPTH_GAIN = 20.0  # a contact in white matter may be ten times as quiet as its neighbour
_NOISY = 4.0
_BRIDGED_SHARE = 0.01
_UNCORRELATED, _CORRELATED = 0.45, 0.75
_WINDOW_CELLS = 8


def find(stats: Statistics) -> dict[str, Rows]:
    if np.isfinite(stats.level).sum() < LEAST_CHANNELS:
        return {}
    gain, odd_gain = _gains(stats)
    hum = stats.hum_level / max(median(stats.hum_level), 1e-300)
    is_drowned = stats.hum_level > _DROWNED * np.fmin(stats.level, median(stats.level))
    is_drowned &= stats.hum_level > stats.fast_level  # broad noise has power at the mains too
    found = {"gain": gain}
    if stats.on_scalp:
        found["bridged"] = _bridged(stats)
    return found | {MAINS: is_drowned & (hum > _HUM), UNUSUAL: odd_gain}


def noisy(stats: Statistics) -> Rows:
    """Far larger than the median channel, in the slow or in the fast band."""
    if np.isfinite(stats.level).sum() < LEAST_CHANNELS:
        return np.zeros(len(stats.level), bool)
    level = median(stats.level)
    is_rough = stats.fast_level > max(_NOISY * median(stats.fast_level), level)
    return is_rough | (stats.level > _NOISY * level)


def uncorrelated(stats: Statistics) -> Bool[np.ndarray, "channel cell"]:
    """With every other channel for about 6 s, on a scalp where most channels are correlated."""
    cells = coarse.slow(stats.signal, stats.sfreq)
    rows, count = cells.shape[:2]
    windows = cells[:, : count - count % _WINDOW_CELLS]
    if not (stats.on_scalp and windows.size):
        return np.zeros((rows, count), bool)
    windows = windows.reshape(rows, count // _WINDOW_CELLS, -1).swapaxes(0, 1)
    is_seen = (np.isfinite(windows).mean(axis=2) > 0.3) & np.isfinite(stats.level)
    # Where the others are lost, a channel has nothing to correlate with.
    is_seen &= is_seen.sum(axis=1, keepdims=True) >= LEAST_CHANNELS
    windows = np.nan_to_num(windows)
    windows /= np.linalg.norm(windows, axis=2, keepdims=True).clip(1e-300)
    windows = windows.astype(np.float32)
    # A correlation by chance does not last, nor keep its sign.
    lasting = np.abs(_median_of_five(windows @ windows.swapaxes(1, 2)))
    best = np.where(is_seen, (lasting * ~stats.linked).max(axis=2), np.nan).T
    if not median(coarse.quantile(best, 0.5)) > _CORRELATED:
        return np.zeros((rows, count), bool)
    owner = (np.arange(count) // _WINDOW_CELLS).clip(max=best.shape[1] - 1)
    return (best < _UNCORRELATED)[:, owner]


def _median_of_five(values: np.ndarray) -> np.ndarray:
    """Along the first axis, mirrored at its ends. Several times as fast as SciPy's filter."""
    padded = values[np.pad(np.arange(len(values)), 2, mode="reflect")]
    a, b, c, d, e = (padded[shift : shift + len(values)] for shift in range(5))
    # Neither the least nor the greatest of four can be the median of five.
    one = np.maximum(np.minimum(a, b), np.minimum(c, d))
    other = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.minimum(np.maximum(e, np.minimum(one, other)), np.maximum(one, other))


def _gains(stats: Statistics) -> tuple[Rows, Rows]:
    """The channels whose gain is wrong, and those where it may be.

    Each correlates with its three closest channels, but differs in size in both bands.
    """
    level, step = stats.level, np.where(stats.level > 0, stats.expectation.step, np.nan)
    correlation = np.where(np.isfinite(level), stats.expectation.correlation, -1)
    np.fill_diagonal(correlation, -1)
    closest = np.argsort(-correlation, axis=1)[:, :3]
    slow, fast = (size / np.median(size[closest], axis=1) for size in (level, step))
    # Two channels that share a focal discharge are like each other, but like no third.
    is_scaled = (np.sort(correlation, axis=1)[:, -2] > _UNCORRELATED) & (
        np.abs(np.log(slow / fast)) < np.log(2)
    )
    least, most = np.minimum(slow, fast), np.maximum(slow, fast)
    # The neighbours of two channels with a wrong gain are not wrong themselves.
    overall = level / median(level)
    high = np.where(is_scaled & (overall > 2), least, 1)
    low = np.where(is_scaled & (overall < 0.5), most, 1)
    if not stats.on_scalp:
        return (high > _DEPTH_GAIN) | (low < 1 / _DEPTH_GAIN), high > 2 * _ODD_GAIN
    # Several channels fade together near their reference.
    is_lone = (level < 2 * level[:, None]).sum(axis=1) == 1
    is_wrong = (high > _HIGH_GAIN) | (low < np.where(is_lone, _LOW_GAIN, _LOWEST_GAIN))
    return is_wrong, (high > _ODD_GAIN) | (low < 1 / _ODD_GAIN)


def _bridged(stats: Statistics) -> Rows:
    """Far closer to another channel than neighbours are. The first of the two is kept."""
    steps = np.diff(stats.signal)
    seen = np.isfinite(steps)
    usable = np.flatnonzero((seen.sum(axis=1) > 0.7 * seen.any(axis=0).sum()) & (stats.level > 0))
    known = steps[usable][:, seen[usable].all(axis=0)]
    flags = np.zeros(len(steps), bool)
    if len(usable) >= LEAST_CHANNELS and known.shape[1] >= stats.sfreq:
        products = known @ known.T
        apart = products.diagonal() + products.diagonal()[:, None] - 2 * products
        np.fill_diagonal(apart, np.inf)
        close = apart < _BRIDGED_SHARE * np.quantile(apart.min(axis=1), 0.6)
        flags[usable[np.tril(close).any(axis=1)]] = True
    return flags
