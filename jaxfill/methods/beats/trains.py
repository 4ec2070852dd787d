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

from jaxfill.methods.beats import ectopy, paths
from jaxfill.methods.beats.timing import BeatTimes
from jaxfill.methods.beats.tracking import Track

# Times are in samples at 100 Hz. All of these are empirical.
_IRREGULARITIES = (0.04, 0.1)  # between which the Markov chain takes over
_ECTOPIC_CHANGE = 0.2  # from one interval to the next, in the logarithm
_TILT_STD = 0.6
_TOLERANCE = 5.0  # a beat's confidence is the chance of a real one so near

Times = Float[np.ndarray, " _"]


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
        hidden = [own.central() for own in self._paths.values()]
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
        # The rhythm's model errs alike in neighbouring gaps, so their draws must vary together.
        tilt = rng.normal(0, _TILT_STD * self.irregular, paths.TRAITS)
        for span, own in self._paths.items():
            path, ends = own.draw(rng, tilt), times[anchors[max(span, 0) : span + 2]]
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
        changes = np.diff(np.log(paths.observed_intervals(self.posterior).clip(1)))
        return bool(np.any(np.abs(changes) > _ECTOPIC_CHANGE))

    def _sounding(self, times: Times) -> Times:
        """Without those that an observed lead rules out."""
        at = np.rint(times - self.posterior.grid[0]).astype(int).clip(0, len(self.track.still) - 1)
        silent = self.posterior.times[self.posterior.silent]
        is_seen = np.isin(times, self.posterior.times[self.posterior.anchors])
        return self.factor * np.sort(
            times[np.where(is_seen, ~np.isin(times, silent), ~self.track.still[at])]
        )

    @cached_property
    def _paths(self) -> dict[int, paths.Paths]:
        return paths.by_span(self.posterior, self.track)
