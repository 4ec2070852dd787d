"""When the beats were: measured between the samples where they show, and bridged where not."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxfill.methods.beats import series, template
from jaxfill.methods.beats.smoothing import joined, robust_spread, smooth
from jaxfill.methods.beats.template import Beats
from jaxfill.methods.beats.tracking import Track
from jaxfill.numerics.signals import Signal

_USABLE = 4.0  # samples: a vaguer measurement counts as none


class Train(NamedTuple):
    """Times and doubts are in samples. Where the number of beats in a gap is uncertain, each
    number has its own beats, with its probability as their weight.
    """

    times: Beats  # of the most probable train
    covariance: Float[np.ndarray, "beat beat"]
    weights: Beats
    other_times: Beats
    other_doubts: Beats
    other_weights: Beats
    period: float
    # A second opinion, which knows no breathing but weighs every train: at each of `instants`, the
    # chance of a beat. `trust` is its share of the mean.
    instants: Beats
    chances: Beats
    trust: float

    @property
    def doubts(self) -> Beats:
        return np.sqrt(self.covariance.diagonal().clip(0))

    def scaled(self, factor: float) -> "Train":
        return self._replace(
            times=factor * self.times,
            covariance=factor**2 * self.covariance,
            other_times=factor * self.other_times,
            other_doubts=factor * self.other_doubts,
            period=factor * self.period,
            instants=factor * self.instants,
        )

    def drawn(self, rng: np.random.Generator) -> Beats:
        strengths, directions = np.linalg.eigh(self.covariance)
        return np.sort(self.times + directions @ rng.normal(0, np.sqrt(strengths.clip(0))))

    def confidence(self, tolerance: float) -> Beats:
        """The chance that a beat lies within `tolerance` of its time."""
        return self.weights * special.erf(tolerance / (2**0.5 * self.doubts.clip(1e-9)))


def measure(slopes: Signal, kinds: list[str], track: Track) -> tuple[Beats, Beats]:
    """Times in the first channel's frame, and their variances; inf where a beat does not show."""
    by_kind = {
        kind: _measure(slopes[[each == kind for each in kinds]], kind, track)
        for kind in dict.fromkeys(kinds)
    }
    (times, noise), *helpers = by_kind.values()
    for other, other_noise in helpers:
        # The pulse's transit time wanders, so it is taken from the beats nearby.
        delays = np.where((noise < 1) & (other_noise < 1), times - other, np.nan)
        if np.isfinite(delays).sum() >= 3:
            centre, spread = np.nanmedian(delays), robust_spread(delays)
            delays = delays.clip(centre - 4 * spread, centre + 4 * spread)
            delay, doubt = series.completed(delays, noise + other_noise)
            better = other_noise + doubt + 0.1 < noise
            times = np.where(better, other + delay, times)
            noise = np.where(better, other_noise + doubt + 0.1, noise)
    return times, np.where(noise < _USABLE**2, noise, np.inf)


def _measure(slopes: Signal, kind: str, track: Track) -> tuple[Beats, Beats]:
    """Gauss-Newton steps that slide the waveform onto each beat."""
    times, length = track.beats.astype(float), slopes.shape[1]
    ones, owner = np.ones(len(times)), template.nearest_beat(track.beats, length)
    usable = np.ones(length)
    for _ in range(2):
        waveforms = [template.fit(row, usable, times, track.period, kind) for row in slopes]
        for _ in range(2):
            pull, firmness = np.zeros((2, len(times)))
            for row, waveform in zip(slopes, waveforms, strict=True):
                miss = row - template.render(waveform, times, ones, length)
                change = -template.render(waveform.derivative(), times, ones, length) * np.isfinite(
                    row
                )
                # A beat that fits badly, such as an ectopic one, is timed less surely.
                local = np.nan_to_num(smooth(miss**2, 6.0)).clip(0)
                precision = 1 / (local + 2 * robust_spread(miss) ** 2 + 1e-4)
                pull += np.bincount(owner, precision * change * np.nan_to_num(miss), len(times))
                firmness += np.bincount(owner, precision * change**2, len(times))
            times = times + (pull / (firmness + 0.3)).clip(-1.5, 1.5)
        noise = {"ecg": 2.0, "ppg": 6.0}[kind] * len(slopes) ** 0.5 / (firmness + 1e-9) + 0.003
        usable = 1 / (1 + noise[owner])
    return times, noise


def bridge(times: Beats, noise: Beats, track: Track, length: int) -> Train | None:
    """The whole train, from the beats that were measured."""
    known = np.flatnonzero(np.isfinite(noise))
    if len(known) < 2:
        return None
    times, noise, counts = times[known], noise[known], np.diff(known)
    spans = np.diff(times)
    single = spans[counts == 1] if np.sum(counts == 1) >= 3 else spans / counts
    period = float(np.median(single))
    variance = (len(single) * robust_spread(single) ** 2 + (0.025 * period) ** 2) / (
        len(single) + 1
    )
    # Ectopic beats should not bend their neighbours' rhythm, but they may lie in any gap.
    excess = ((single - period) ** 2 - 12 * variance).clip(0)
    margins = [int(max(room, 0) / period * 1.3) + 2 for room in (times[0], length - times[-1])]

    def measured(counts: np.ndarray, slack: np.ndarray | float) -> series.Measurements:
        edges = margins[0] + np.r_[0, np.cumsum(counts)]
        values = spans - period * counts
        odd = (values**2 - 12 * variance * counts**2).clip(0)
        shared = np.diag(noise[1:-1], 1)
        own = np.diag(noise[1:] + noise[:-1] + odd + slack)
        return series.Measurements(edges[:-1], edges[1:], values, own - shared - shared.T)

    # A long gap's count is in doubt, so at first its span must not shape the kernel.
    vague = np.where(counts > 3, period**2, 0.0)
    total = sum(margins) + int(1.5 * counts.sum()) + 9
    kernel = series.fitted_kernel(measured(counts, vague), total, variance)
    kernel[0] += 0.1 * excess.mean()
    # However steady it has been, the rate may wander.
    kernel += (0.007 * period) ** 2 * np.exp(-((np.arange(total) / 25) ** 1.5))
    counts, chances = _recount(measured(counts, vague), kernel, spans, vague)

    places = margins[0] + np.r_[0, np.cumsum(counts)]
    mean, covariance = series.posterior(measured(counts, 0.0), kernel[: places[-1] + margins[1]])
    beats = np.r_[0, np.cumsum(period + mean)]
    # Each beat is placed from the measured ones on either side, by the intervals between.
    index = np.arange(len(beats))
    sums = 1.0 * (index[:, None] > index[:-1])
    firmness = 1 / (noise + 1e-3)
    right = np.searchsorted(places, index).clip(max=len(places) - 1)
    left = (np.searchsorted(places, index, side="right") - 1).clip(0)
    share = np.where(
        right > left, (index - places[left]) / (places[right] - places[left]).clip(1), 0
    )
    sums -= (1 - share[:, None]) * sums[places[left]] + share[:, None] * sums[places[right]]
    anchors = _steadied(times, firmness, beats[places], variance)
    beats += np.interp(index, places, anchors - beats[places])
    spread = sums @ covariance @ sums.T + np.diag(
        np.interp(index, places, np.minimum(noise, variance))
    )
    weights, *others = _alternatives(beats, spread, places, chances)
    instants = np.arange(len(track.chances)) - track.lead + np.median(times - track.beats[known])
    trust = float(np.interp(track.irregularity, (0.02, 0.12), (0.15, 0.8)))
    return Train(
        beats,
        spread,
        weights,
        others[0],
        others[1],
        others[2],
        period,
        instants,
        track.chances,
        trust,
    )


def _steadied(times: Beats, firmness: Beats, expected: Beats, variance: float) -> Beats:
    """Vaguely measured beats lean on the rhythm; sharply measured ones stay."""
    offsets = times - expected
    usual = joined(smooth(offsets, 1.0, firmness))
    return expected + usual + (offsets - usual) * firmness / (firmness + 1 / variance)


def _recount(
    measured: series.Measurements, kernel: Beats, spans: Beats, vague: Beats
) -> tuple[np.ndarray, Float[np.ndarray, "span 3"]]:
    """Each span's most probable number of intervals, and the chances of one fewer, it, one more."""
    counts = measured.stops - measured.starts
    precision = np.linalg.inv(measured.covariance(kernel) + measured.noise)
    # Each span as all the others predict it.
    expected = spans - precision @ measured.values / precision.diagonal()
    doubt = (1 / precision.diagonal() - measured.noise.diagonal()).clip(0) + 1.0
    each = expected / counts
    best = np.where(
        vague > 0, np.round(spans / each).clip(0.7 * counts, 1.4 * counts), counts
    ).astype(int)
    options = best[:, None] + np.arange(-1, 2)
    chances = (1 + (spans[:, None] - options * each[:, None]) ** 2 / (6 * doubt[:, None])) ** -3.5
    chances = np.where((counts[:, None] > 2) | (options == best[:, None]), chances, 0.0)
    return best, chances / chances.sum(axis=1, keepdims=True)


def _alternatives(
    times: Beats, covariance: np.ndarray, places: np.ndarray, chances: np.ndarray
) -> list[Beats]:
    """The beats' weights, and the times, doubts and weights of the beats of other counts."""
    weights, doubts = np.ones(len(times)), np.sqrt(covariance.diagonal().clip(0))
    others = [np.zeros((3, 0))]
    for first, last, own in zip(places[:-1], places[1:], chances, strict=True):
        own = np.where(own > 0.02, own, 0) / own[own > 0.02].sum()
        weights[first + 1 : last] = own[1]
        for change in (-1, 1):
            if own[1 + change]:
                where = np.linspace(first, last, last - first + change + 1)[1:-1]
                at = [np.interp(where, np.arange(len(times)), values) for values in (times, doubts)]
                others.append(np.array([*at, np.full(len(where), own[1 + change])]))
    return [weights, *np.concatenate(others, axis=1)]
