"""Artifacts in EEG and intracranial EEG. Every threshold is relative, so none needs a unit.

A channel's residual is what the other channels do not predict of it. Its power, over the usual one,
is the surprise, which says where to look. Its shape says whether that is a fault. What may be
signal is reported under one of the reasons in `causes.SUSPECT`, and stays.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool
from scipy import ndimage

from jaxfill.core import spans
from jaxfill.detect import channels, filters, jumps, statistics, verdict
from jaxfill.detect.causes import SUSPECT
from jaxfill.detect.shape import Wave
from jaxfill.detect.statistics import Statistics
from jaxfill.methods import surprise
from jaxfill.methods.surprise import Expectation
from jaxfill.numerics import coarse, leave_one_out
from jaxfill.numerics.signals import Flags, Signal

CellFlags = Bool[np.ndarray, "channel cell"]

# These are powers, over the channel's usual one.
_FAST_BURST = 4.0
_WEAKLY_SURPRISING, _WEAKLY_LOUD = 5.0, 2.0
_ALL_LOUD = 36.0

_LEAST_ALL_LOUD_CELLS, _LEAST_UNCORRELATED_CELLS = 5, 20
_MOST_PREDICTORS = 24


def find(
    signal: Signal, sfreq: float, on_scalp: bool, names: Sequence[str], prior: Expectation | None
) -> dict[str, Flags]:
    """By cause, and no sample has two. `signal` has NaN in its gaps, and gets more."""
    free, cell = ~np.isnan(signal), int(np.prod(coarse.grid(sfreq)))
    glitches = jumps.glitches(signal, sfreq)
    signal[glitches] = np.nan
    rest, hum = filters.without_hum(signal, sfreq, cell)
    pops = jumps.pops(rest, sfreq)
    if (rows := pops.any(axis=1)).any():
        # A step leaks into the hum of its cell.
        signal[pops] = np.nan
        rest[rows], hum[rows] = filters.without_hum(signal[rows], sfreq, cell)
    both = statistics.of_block(signal, (rest, hum), sfreq, on_scalp, names, prior)
    if both is None:
        return {}
    stats, measured = both
    whole, skipped = channels.find(measured), np.zeros(hum.shape, bool)
    for cause, rows in whole.items():
        skipped[rows] |= cause not in SUSPECT
    stretches, unjudged = _stretches(stats, measured, skipped), np.isnan(rest)
    # What was blanked for its hum belongs to the stretch beside it.
    blanked = np.flatnonzero((unjudged & ~np.isnan(signal)).any(axis=1))
    for flags in stretches.values() if len(blanked) else ():
        room = unjudged[blanked]
        flags[blanked] = ndimage.binary_dilation(flags[blanked], np.ones((1, 3)), cell, room)
    parts = [("glitch", glitches), ("pop", pops), *stretches.items()]
    parts += [(cause, rows[:, None]) for cause, rows in whole.items()]
    found: dict[str, Flags] = {}
    for cause, flags in sorted(parts, key=lambda part: part[0] in SUSPECT):
        if flags.any() and (own := flags & free).any():
            found[cause] = own | found.get(cause, False)
            free &= ~own
    return found


def _stretches(stats: Statistics, measured: Statistics, skipped: CellFlags) -> dict[str, Flags]:
    """By cause, or by the reason for sparing them. The cells `skipped` have a cause already."""
    scores = _scores(stats)
    size, free = scores.size, np.isfinite(scores.loudness) & ~skipped
    found: dict[str, Flags] = defaultdict(lambda: np.zeros(stats.signal.shape, bool))
    for first, last in spans.find(_all_loud(scores)).tolist():
        cause = verdict.on_all(stats, scores, first, last)
        found[cause][:, first * size : last * size] = True
        free[:, first:last] &= cause in SUSPECT

    bursts = (scores.blamed | _fast_bursts(stats)) & free
    lasting = {
        "loose": _long_runs(channels.uncorrelated(measured), bursts, free),
        "noisy": channels.noisy(measured)[:, None] & free,
    }
    sound = free & ~bursts & ~lasting["loose"] & ~lasting["noisy"]
    for suggested, flags in lasting.items():
        for row, first, last in _runs(flags & free):
            wave = _residual(stats, row, sound[:, first:last], first * size, last * size)
            if cause := verdict.on_lasting(stats, row, wave, first * size, suggested):
                found[cause][row, first * size : last * size] = True
                free[row, first:last] = cause in SUSPECT

    background = _background(stats, scores)
    for row, first, last in _runs(_grown(bursts & free, scores) & free):
        wave = _residual(stats, row, sound[:, first:last], first * size, last * size)
        low, high = _edges(wave, stats.sfreq, stats.level[row])
        start, stop = first * size + low, first * size + high
        around = float(np.median(background[first:last]))
        if cause := verdict.on_burst(stats, row, wave[low:high], start, around):
            found[cause][row, start:stop] = True
    return dict(found)


def _scores(stats: Statistics) -> surprise.Scores:
    """A bad electrode is in each of its derivations, so none of those may predict another."""
    scores = surprise.scores(stats.expectation, stats.signal)
    left = stats.linked.sum(axis=1) > 1
    while left.any():
        apart = np.zeros(len(left), bool)
        for row in np.argsort(~left, kind="stable").tolist():
            apart[row] = not (stats.linked[row] & apart).any()
        again = surprise.scores(stats.expectation, np.where(apart[:, None], stats.signal, np.nan))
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


def _fast_bursts(stats: Statistics) -> CellFlags:
    """Far more fast activity or hum than usual, and than the other channels have gained."""
    flags, whole = np.zeros(stats.hum.shape, bool), stats.level**2 + stats.fast_level**2
    hum = coarse.of_three(np.nan_to_num(stats.hum)) / 3
    for power, usual in ((stats.fast, stats.fast_level), (hum, stats.hum_level)):
        rise = power / np.where(usual > 0, usual, np.nan)[:, None] ** 2
        common = np.fmax(coarse.quantile(rise, 0.3, axis=0), 1)
        flags |= (power > _FAST_BURST * whole[:, None]) & (rise > surprise.THRESHOLD * common)
    return flags


def _long_runs(uncorrelated: CellFlags, bursts: CellFlags, free: CellFlags) -> CellFlags:
    """Those in which a channel is uncorrelated, or all of one that mostly is."""
    found = np.zeros(uncorrelated.shape, bool)
    for row, first, last in _runs(uncorrelated):
        # A burst is uncorrelated too, but the surprise gives its ends more exactly.
        is_calm = bursts[row, first:last].mean() < 0.2
        found[row, first:last] = is_calm and last - first >= _LEAST_UNCORRELATED_CELLS
    found[(uncorrelated & free & ~bursts).sum(axis=1) > 0.6 * free.sum(axis=1)] = True
    return found


def _grown(bursts: CellFlags, scores: surprise.Scores) -> CellFlags:
    """By hysteresis and over short lulls, so that the shape of each burst is seen whole."""
    along = np.ones((1, 3), bool)
    weak = (scores.surprise > _WEAKLY_SURPRISING) & (scores.loudness > _WEAKLY_LOUD)
    grown = ndimage.binary_propagation(bursts, along, bursts | weak)
    return grown | ndimage.binary_closing(grown, along)


def _background(stats: Statistics, scores: surprise.Scores) -> np.ndarray:
    """For each cell, how much louder than usual most channels are."""
    slow, fast = stats.level[:, None] ** 2, stats.fast_level[:, None] ** 2
    loudness = (scores.loudness * slow + stats.fast) / (slow + fast)
    return np.fmax(coarse.quantile(loudness, 0.4, axis=0), 1)


def _residual(stats: Statistics, row: int, sound: np.ndarray, start: int, stop: int) -> Wave:
    """The channel less its prediction from those that are `sound` in these cells."""
    correlation = stats.expectation.correlation
    others = np.flatnonzero((sound.mean(axis=1) > 0.9) & ~stats.linked[row])
    rows = np.r_[row, others[np.argsort(-np.abs(correlation[row, others]))[:_MOST_PREDICTORS]]]
    # The correlations were not measured on the fast band, so a ridge keeps the weights small.
    precision = np.linalg.inv(correlation[np.ix_(rows, rows)] + 0.1 * np.eye(len(rows)))
    weights = leave_one_out.error_weights(precision)[0] * stats.level[row] / stats.level[rows]
    return np.asarray(weights @ stats.excerpt(rows, start, stop))


def _edges(wave: Wave, sfreq: float, level: float) -> tuple[int, int]:
    """The burst without its calm ends, which are there because a score spans three cells."""
    power = ndimage.uniform_filter1d(wave**2, round(0.1 * sfreq) | 1)
    loud = np.flatnonzero(power > np.clip(0.03 * power.mean(), level**2, 9 * level**2)).tolist()
    if not loud:
        return 0, len(wave)
    margin = round(0.1 * sfreq)
    return max(loud[0] - margin, 0), min(loud[-1] + margin + 1, len(wave))
