"""The stretches in which a channel stands out, and what the other channels leave of each."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool
from scipy import ndimage

from jaxfill.core import spans
from jaxfill.detect import channels, verdict
from jaxfill.detect.causes import SUSPECT
from jaxfill.detect.shape import Wave
from jaxfill.detect.view import View
from jaxfill.detect.windows import Flags
from jaxfill.methods import surprise
from jaxfill.numerics import coarse

CellFlags = Bool[np.ndarray, "channel cell"]

# These are powers, over the channel's usual one.
_HISS = 4.0
_WEAKLY_SURPRISING, _WEAKLY_LOUD = 5.0, 2.0
_ALL_LOUD = 36.0

_LEAST_ALL_LOUD_CELLS, _LEAST_ALONE_CELLS = 5, 20
_MOST_WITNESSES = 24


def find(view: View, skipped: CellFlags) -> dict[str, Flags]:
    """By cause, or by the reason for sparing them. The cells `skipped` have a cause already."""
    scores = _scores(view)
    size, free = scores.size, np.isfinite(scores.loudness) & ~skipped
    found: dict[str, Flags] = defaultdict(lambda: np.zeros(view.signal.shape, bool))
    for first, last in spans.find(_all_loud(scores)).tolist():
        cause = verdict.on_all(view, scores, first, last)
        found[cause][:, first * size : last * size] = True
        free[:, first:last] &= cause in SUSPECT

    bursts = (scores.blamed | _hissing(view)) & free
    lasting = {
        "loose": _long_runs(channels.alone(view), bursts, free),
        "noisy": channels.noisy(view)[:, None] & free,
    }
    sound = free & ~bursts & ~lasting["loose"] & ~lasting["noisy"]
    for suggested, flags in lasting.items():
        for row, first, last in _runs(flags & free):
            wave = _residual(view, row, sound[:, first:last], first * size, last * size)
            if cause := verdict.on_lasting(view, row, wave, first * size, suggested):
                found[cause][row, first * size : last * size] = True
                free[row, first:last] = cause in SUSPECT

    unrest = _unrest(view, scores)
    for row, first, last in _runs(_whole(bursts & free, scores) & free):
        wave = _residual(view, row, sound[:, first:last], first * size, last * size)
        low, high = _edges(wave, view.sfreq, view.level[row])
        start, stop = first * size + low, first * size + high
        around = float(np.median(unrest[first:last]))
        if cause := verdict.on_burst(view, row, wave[low:high], start, around):
            found[cause][row, start:stop] = True
    return dict(found)


def _scores(view: View) -> surprise.Scores:
    """A bad electrode is in each of its derivations, so they must not vouch for each other."""
    scores = surprise.scores(view.expectation, view.signal)
    left = view.linked.sum(axis=1) > 1
    while left.any():
        apart = np.zeros(len(left), bool)
        for row in np.argsort(~left, kind="stable").tolist():
            apart[row] = not (view.linked[row] & apart).any()
        again = surprise.scores(view.expectation, np.where(apart[:, None], view.signal, np.nan))
        np.fmax(scores.surprise, again.surprise, out=scores.surprise)
        np.logical_or(scores.blamed, again.blamed, out=scores.blamed)
        left &= ~apart
    return scores


def _runs(flags: CellFlags) -> Iterator[tuple[int, int, int]]:
    for row in np.flatnonzero(flags.any(axis=1)).tolist():
        for first, last in spans.find(flags[row]).tolist():
            yield row, first, last


def _all_loud(scores: surprise.Scores) -> Bool[np.ndarray, " cell"]:
    """Most channels are very loud for longer than a blink makes them."""
    is_loud = coarse.quantile(scores.loudness, 0.25, axis=0) > _ALL_LOUD
    is_loud &= np.isfinite(scores.loudness).sum(axis=0) >= 2
    return ndimage.binary_opening(is_loud, np.ones(_LEAST_ALL_LOUD_CELLS, bool))


def _hissing(view: View) -> CellFlags:
    """Far more fast activity or hum than usual, and than the other channels have gained."""
    flags, whole = np.zeros(view.hum.shape, bool), view.level**2 + view.fast_level**2
    hum = coarse.of_three(np.nan_to_num(view.hum)) / 3
    for power, usual in ((view.fast, view.fast_level), (hum, view.hum_level)):
        rise = power / np.where(usual > 0, usual, np.nan)[:, None] ** 2
        common = np.fmax(coarse.quantile(rise, 0.3, axis=0), 1)
        flags |= (power > _HISS * whole[:, None]) & (rise > surprise.THRESHOLD * common)
    return flags


def _long_runs(alone: CellFlags, bursts: CellFlags, free: CellFlags) -> CellFlags:
    """Those in which a channel is alone, or all of one that mostly is."""
    found = np.zeros(alone.shape, bool)
    for row, first, last in _runs(alone):
        # A burst is unlike the other channels too, and surprise knows its ends better.
        is_calm = bursts[row, first:last].mean() < 0.2
        found[row, first:last] = is_calm and last - first >= _LEAST_ALONE_CELLS
    found[(alone & free & ~bursts).sum(axis=1) > 0.6 * free.sum(axis=1)] = True
    return found


def _whole(bursts: CellFlags, scores: surprise.Scores) -> CellFlags:
    """With their weaker parts and short lulls, so that the shape of each is seen whole."""
    along = np.ones((1, 3), bool)
    weak = (scores.surprise > _WEAKLY_SURPRISING) & (scores.loudness > _WEAKLY_LOUD)
    grown = ndimage.binary_propagation(bursts, along, bursts | weak)
    return grown | ndimage.binary_closing(grown, along)


def _unrest(view: View, scores: surprise.Scores) -> np.ndarray:
    """For each cell, how much louder than usual most channels are."""
    slow, fast = view.level[:, None] ** 2, view.fast_level[:, None] ** 2
    loudness = (scores.loudness * slow + view.fast) / (slow + fast)
    return np.fmax(coarse.quantile(loudness, 0.4, axis=0), 1)


def _residual(view: View, row: int, sound: np.ndarray, start: int, stop: int) -> Wave:
    """The channel less what it should be, by those that are `sound` in these cells."""
    correlation = view.expectation.correlation
    others = np.flatnonzero((sound.mean(axis=1) > 0.9) & ~view.linked[row])
    others = others[np.argsort(-np.abs(correlation[row, others]))[:_MOST_WITNESSES]]
    # The correlations were not measured on the fast band, so the weights are kept small.
    steady = correlation[np.ix_(others, others)] + 0.1 * np.eye(len(others))
    weights = np.linalg.solve(steady, correlation[others, row]) / view.level[others]
    waves = view.excerpt(np.r_[row, others], start, stop)
    return waves[0] - view.level[row] * (weights @ waves[1:])


def _edges(wave: Wave, sfreq: float, level: float) -> tuple[int, int]:
    """A cell's figures reach into those beside it, so the calm ends are given back."""
    power = ndimage.uniform_filter1d(wave**2, round(0.1 * sfreq) | 1)
    loud = np.flatnonzero(power > np.clip(0.03 * power.mean(), level**2, 9 * level**2)).tolist()
    if not loud:
        return 0, len(wave)
    margin = round(0.1 * sfreq)
    return max(loud[0] - margin, 0), min(loud[-1] + margin + 1, len(wave))
