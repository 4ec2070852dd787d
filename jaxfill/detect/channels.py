"""Channels that are bad for most of a block, so that their own usual level is no measure."""

import numpy as np
from jaxtyping import Bool

from jaxfill.detect.causes import UNUSUAL
from jaxfill.detect.view import View, middle
from jaxfill.numerics import coarse

Rows = Bool[np.ndarray, " channel"]

LEAST_CHANNELS = 4
# The other sizes here are ratios of amplitudes.
_HUM, _ODD_HUM, _DROWNED = 8.0, 5.0, 1.3
_HIGH_GAIN, _LOW_GAIN, _LOWEST_GAIN = 3.5, 0.22, 0.13
_ODD_GAIN = 2.8
_DEPTH_GAIN = 20.0  # a contact in white matter may be ten times as quiet as its neighbour
_NOISY = 4.0
_BRIDGED_SHARE = 0.01
_ALONE, _TOGETHER = 0.45, 0.75  # correlations
_WINDOW_CELLS = 8


def find(view: View) -> dict[str, Rows]:
    if np.isfinite(view.level).sum() < LEAST_CHANNELS:
        return {}
    gain, odd_gain = _gains(view)
    hum = view.hum_level / max(middle(view.hum_level), 1e-300)
    # Hum that is about as small as the signal beneath it, or that many have, is a filter's job.
    is_drowned = view.hum_level > _DROWNED * np.fmin(view.level, middle(view.level))
    is_rare = view.hum_level > 0.5 * _HUM * coarse.quantile(view.hum_level, 0.7)
    is_drowned &= view.hum_level > view.fast_level  # broad noise has some power there too
    found = {"gain": gain, "mains": is_drowned & is_rare & (hum > _HUM)}
    if view.on_scalp:
        found["bridged"] = _bridged(view)
    return found | {UNUSUAL: odd_gain | (is_drowned & (hum > _ODD_HUM))}


def noisy(view: View) -> Rows:
    """Far larger than the median channel, in the slow or in the fast band."""
    if np.isfinite(view.level).sum() < LEAST_CHANNELS:
        return np.zeros(len(view.level), bool)
    level = middle(view.level)
    is_rough = view.fast_level > max(_NOISY * middle(view.fast_level), level)
    return is_rough | (view.level > _NOISY * level)


def alone(view: View) -> Bool[np.ndarray, "channel cell"]:
    """For about 6 s like no other channel, on a scalp where that is unusual."""
    cells = coarse.slow(view.signal, view.sfreq)
    rows, count = cells.shape[:2]
    windows = cells[:, : count - count % _WINDOW_CELLS]
    if not (view.on_scalp and windows.size):
        return np.zeros((rows, count), bool)
    windows = windows.reshape(rows, count // _WINDOW_CELLS, -1).swapaxes(0, 1)
    is_seen = (np.isfinite(windows).mean(axis=2) > 0.3) & np.isfinite(view.level)
    is_seen &= is_seen.sum(axis=1, keepdims=True) >= LEAST_CHANNELS
    windows = np.nan_to_num(windows)
    windows /= np.linalg.norm(windows, axis=2, keepdims=True).clip(1e-300)
    windows = windows.astype(np.float32)
    # A match by chance does not last, nor keep its sign.
    lasting = np.abs(_median_of_five(windows @ windows.swapaxes(1, 2)))
    best = np.where(is_seen, (lasting * ~view.linked).max(axis=2), np.nan).T
    if not middle(coarse.quantile(best, 0.5)) > _TOGETHER:
        return np.zeros((rows, count), bool)
    owner = (np.arange(count) // _WINDOW_CELLS).clip(max=best.shape[1] - 1)
    return (best < _ALONE)[:, owner]


def _median_of_five(values: np.ndarray) -> np.ndarray:
    """Along the first axis, mirrored at its ends. Several times as fast as SciPy's filter."""
    padded = values[np.pad(np.arange(len(values)), 2, mode="reflect")]
    a, b, c, d, e = (padded[shift : shift + len(values)] for shift in range(5))
    # Neither the least nor the greatest of four can be the median of five.
    one = np.maximum(np.minimum(a, b), np.minimum(c, d))
    other = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.minimum(np.maximum(e, np.minimum(one, other)), np.maximum(one, other))


def _gains(view: View) -> tuple[Rows, Rows]:
    """Like its three closest channels, but of another size in both bands: surely, and perhaps."""
    level, step = view.level, np.where(view.level > 0, view.expectation.step, np.nan)
    likeness = np.where(np.isfinite(level), view.expectation.correlation, -1)
    np.fill_diagonal(likeness, -1)
    closest = np.argsort(-likeness, axis=1)[:, :3]
    slow, fast = (size / np.median(size[closest], axis=1) for size in (level, step))
    # Two channels that share a focal discharge are like each other, but like no third.
    is_scaled = (np.sort(likeness, axis=1)[:, -2] > _ALONE) & (
        np.abs(np.log(slow / fast)) < np.log(2)
    )
    least, most = np.minimum(slow, fast), np.maximum(slow, fast)
    # The neighbours of two channels with a wrong gain are not wrong themselves.
    overall = level / middle(level)
    high = np.where(is_scaled & (overall > 2), least, 1)
    low = np.where(is_scaled & (overall < 0.5), most, 1)
    if not view.on_scalp:
        return (high > _DEPTH_GAIN) | (low < 1 / _DEPTH_GAIN), high > 2 * _ODD_GAIN
    # Several channels fade together near their reference.
    is_lone = (level < 2 * level[:, None]).sum(axis=1) == 1
    is_wrong = (high > _HIGH_GAIN) | (low < np.where(is_lone, _LOW_GAIN, _LOWEST_GAIN))
    return is_wrong, (high > _ODD_GAIN) | (low < 1 / _ODD_GAIN)


def _bridged(view: View) -> Rows:
    """Far closer to another channel than neighbours are. The first of them keeps what both saw."""
    steps = np.diff(view.signal)
    seen = np.isfinite(steps)
    usable = np.flatnonzero((seen.sum(axis=1) > 0.7 * seen.any(axis=0).sum()) & (view.level > 0))
    known = steps[usable][:, seen[usable].all(axis=0)]
    flags = np.zeros(len(steps), bool)
    if len(usable) >= LEAST_CHANNELS and known.shape[1] >= view.sfreq:
        products = known @ known.T
        apart = products.diagonal() + products.diagonal()[:, None] - 2 * products
        np.fill_diagonal(apart, np.inf)
        close = apart < _BRIDGED_SHARE * np.quantile(apart.min(axis=1), 0.6)
        flags[usable[np.tril(close).any(axis=1)]] = True
    return flags
