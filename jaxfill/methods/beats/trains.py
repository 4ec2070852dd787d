"""Whole trains of beats for the gaps: the likeliest one, draws, and each beat's confidence.

Two models speak. The Gaussian process of `timing` knows breathing, and is right for a sinus rhythm.
The tracker's Markov chain knows ectopic beats and fibrillation. Each span between two observed
beats takes its own from one of them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxfill.methods.beats import ectopy, hsmm
from jaxfill.methods.beats.template import PerBeat
from jaxfill.methods.beats.timing import BeatTimes
from jaxfill.methods.beats.tracking import Track

# Times are in samples at 100 Hz. All of these are empirical.
_PATHS = 256  # that are drawn for each span
_IRREGULARITIES = (0.04, 0.1)  # between which the Markov chain takes over
_PEAK_STD, _PEAK_STEPS = 2.5, 3  # of the mean shift that moves a beat to its likeliest time
_ECTOPIC_CHANGE = 0.2  # from one interval to the next, in the logarithm
_TOLERANCE = 5.0  # a beat's confidence is the chance of a real one so near

Times = Float[np.ndarray, " _"]
Paths = Float[np.ndarray, "path beat"]  # rising, and padded with NaN at the end


@dataclass(frozen=True)
class Trains:
    """The times that it takes and gives are in samples of the signal."""

    posterior: BeatTimes  # with the silent beats, and at 100 Hz
    track: Track
    factor: float  # samples of the signal in one at 100 Hz
    fiducial: float  # from a beat's time to the middle of its QRS complex or of its upstroke

    @cached_property
    def smooth(self) -> BeatTimes:
        """For the mean waveform."""
        return self.posterior.sounding().scaled(self.factor)

    @property
    def irregular(self) -> float:
        """The weight of the Markov chain."""
        return float(np.interp(self.track.irregularity, _IRREGULARITIES, (0, 1)))

    @cached_property
    def likeliest(self) -> Times:
        posterior = self.posterior
        if self.irregular < 0.5:
            return self._sounding(posterior.times)
        hidden = [_central(paths) for paths in self._paths.values()]
        return self._sounding(np.concatenate([posterior.times[posterior.anchors], *hidden]))

    @cached_property
    def ectopic(self) -> ectopy.Observed | None:
        """None if too few beats had another shape."""
        times, posterior = self.likeliest, self.posterior
        seen = self.factor * posterior.times[posterior.anchors]
        odd = seen[self.track.is_ectopic[posterior.tracked]]
        return ectopy.Observed.of(times, np.isin(times, seen), np.isin(times, odd))

    def draw(self, rng: np.random.Generator) -> Times:
        anchors, times = self.posterior.anchors, self.posterior.times
        parts, regular = [times[anchors]], self.posterior.draw(rng)
        for span, paths in self._paths.items():
            path = paths[rng.integers(len(paths))]
            path, ends = path[np.isfinite(path)], times[anchors[max(span, 0) : span + 2]]
            changes = np.diff(np.log(np.diff(np.sort(np.r_[path, ends])).clip(1)))
            is_ectopic = self._has_ectopy and np.any(np.abs(changes) > _ECTOPIC_CHANGE)
            parts.append(path if is_ectopic or rng.random() < self.irregular else regular[span + 1])
        return self._sounding(np.concatenate(parts))

    def listed(self, times: Times) -> Float[np.ndarray, "beat 2"]:
        """Each beat's fiducial point, and the chance that a real beat lies within 50 ms of it."""
        posterior, at = self.posterior, times / self.factor
        centres, stds, weights = posterior.every()
        distances = at[:, None] - centres
        inside = [special.ndtr((distances + s * _TOLERANCE) / stds.clip(1e-6)) for s in (1, -1)]
        cumulative = np.cumsum(posterior.marginals)
        late, early = (
            np.interp(at + s * _TOLERANCE, posterior.grid + 0.5, cumulative) for s in (1, -1)
        )
        share = max(self.irregular, posterior.marginal_weight)
        confidence = (1 - share) * ((inside[0] - inside[1]) @ weights) + share * (late - early)
        return np.c_[
            times + self.factor * self.fiducial, self.track.clarity * confidence.clip(0, 1)
        ]

    def expected_count(self, starts: Times, stops: Times) -> Times:
        cumulative, posterior = np.cumsum(self.posterior.marginals), self.posterior
        grid = self.factor * (posterior.grid + 0.5 + self.fiducial)
        return np.interp(stops, grid, cumulative) - np.interp(starts, grid, cumulative)

    @cached_property
    def _has_ectopy(self) -> bool:
        """The tracker allows for it always, but a draw must not bring what was never seen."""
        anchors = self.posterior.anchors
        intervals = np.where(np.diff(anchors) == 1, np.diff(self.posterior.times[anchors]), np.nan)
        return bool(np.any(np.abs(np.diff(np.log(intervals.clip(1)))) > _ECTOPIC_CHANGE))

    def _sounding(self, times: Times) -> Times:
        """Without those that an observed lead rules out."""
        at = np.rint(times - self.posterior.grid[0]).astype(int).clip(0, len(self.track.still) - 1)
        silent = self.posterior.times[self.posterior.silent]
        is_seen = np.isin(times, self.posterior.times[self.posterior.anchors])
        return self.factor * np.sort(
            times[np.where(is_seen, ~np.isin(times, silent), ~self.track.still[at])]
        )

    @cached_property
    def _paths(self) -> dict[int, Paths]:
        """By the span's number, for those that may hide a beat. The first, -1, has no start."""
        posterior, chain = self.posterior, self.track.chain
        nodes = self.track.beats[posterior.tracked] + self.track.padding
        starts, stops = np.r_[-1, nodes], np.r_[nodes, chain.end]
        cumulative = np.r_[0, np.cumsum(posterior.marginals)]
        margin = 3 * chain.intervals[0] // 4
        low, high = (x.clip(0, len(cumulative) - 1) for x in (starts + margin, stops - margin))
        is_open = cumulative[high] - cumulative[low] > 1 / _PATHS
        is_open |= np.r_[True, np.diff(posterior.anchors) > 1, True]
        rng = np.random.default_rng(0)
        return {
            span - 1: _drawn(chain, starts[span] + margin, stops[span], rng) + posterior.grid[0]
            for span in np.flatnonzero(is_open).tolist()
        }


def _drawn(chain: hsmm.Chain, after: int, stop: int, rng: np.random.Generator) -> Paths:
    """Trains of beats between two instants. A time lies anywhere within its sample."""
    paths = chain.paths(after, stop, _PATHS, rng)
    return paths + rng.uniform(-0.5, 0.5, paths.shape)


def _central(paths: Paths) -> PerBeat:
    """The train that most others agree with, of the expected number of beats."""
    counts = np.isfinite(paths).sum(axis=1)
    count = counts[np.abs(counts - counts.mean()).argmin()]
    alike, every = paths[counts == count, :count], paths[np.isfinite(paths)]
    if not count:
        return np.zeros(0)
    low = int(every.min()) - 1
    lags = np.arange(-4 * _TOLERANCE, 4 * _TOLERANCE + 1)
    density = np.convolve(
        np.bincount(np.rint(every - low).astype(int)), np.exp(-0.5 * (lags / _PEAK_STD / 2) ** 2)
    )[len(lags) // 2 :]
    times = alike[density[np.rint(alike - low).astype(int)].sum(axis=1).argmax()]
    for _ in range(_PEAK_STEPS):
        weights = np.exp(-0.5 * ((every - times[:, None]) / _PEAK_STD) ** 2)
        times = weights @ every / weights.sum(axis=1)
    return times
