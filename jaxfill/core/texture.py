"""Tell the samples of a signal from those of flags, counters, clocks and slowly renewed values."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from jaxfill.core import spans
from jaxfill.core.recording import Recording, batches

CONSTANT = "it never changes"

_GLANCE = 4096  # samples; so many clear an ordinary signal
_LEAST_SAMPLES = 64  # fewer show nothing
_FEW_LEVELS = 8
_LEAST_HOLD = 4  # samples for which a slowly renewed value typically stays


@dataclass
class Texture:
    """Counts over a channel's observed samples, gathered stretch by stretch."""

    samples: int = 0
    seen: int = 0
    pairs: int = 0  # of neighbouring samples that were both observed
    rises: int = 0
    falls: int = 0
    holds: int = 0  # runs of one value, between two changes
    long_holds: int = 0
    least_steps: int = 0  # changes by about the smallest step
    step_sizes: list[float] = field(default_factory=list)  # the median in each stretch
    levels: set[float] = field(default_factory=set)  # only until there are more than a few

    def add(self, values: Float[np.ndarray, " time"]) -> None:
        known = np.isfinite(values)
        with np.errstate(over="ignore", invalid="ignore"):
            steps = np.diff(values)[known[1:] & known[:-1]]
        changes = np.flatnonzero(steps)
        self.samples += len(values)
        self.seen += int(known.sum())
        self.pairs += len(steps)
        self.rises += int(np.sum(steps > 0))
        self.falls += int(np.sum(steps < 0))
        self.holds += max(len(changes) - 1, 0)
        self.long_holds += int(np.sum(np.diff(changes) >= _LEAST_HOLD))
        if len(changes):
            sizes = np.abs(steps[changes])
            self.least_steps += int(np.sum(sizes / 1.5 < sizes.min()))
            self.step_sizes.append(float(np.quantile(sizes, 0.5, method="lower")))
        if len(self.levels) <= _FEW_LEVELS:
            self.levels.update(np.unique(values[known])[: _FEW_LEVELS + 1].tolist())

    @property
    def step_size(self) -> float:
        return float(np.median(self.step_sizes)) if self.step_sizes else np.nan

    @property
    def objection(self) -> str:
        """Why these are not the samples of a signal. Empty if they may be."""
        changes = self.rises + self.falls
        if len(self.levels) <= 1:
            return CONSTANT
        if self.samples < _LEAST_SAMPLES:
            return ""
        if self.seen < self.samples / 2 and self.pairs < self.seen / 4:
            return "it is mostly blank"
        if self.seen < _LEAST_SAMPLES:
            return ""
        if len(self.levels) <= _FEW_LEVELS:
            return "it steps between a few levels"
        if min(self.rises, self.falls) < changes / 25:
            return "it counts up or down"
        # A coarsely stored signal also holds its values, but moves on by the smallest step.
        if self.long_holds > 0.75 * self.holds and self.least_steps < 0.75 * changes:
            return "it is renewed more slowly than it is sampled"
        if changes < self.pairs / 20 and self.long_holds > self.holds / 3:
            return "it holds still between steps"
        return ""


def textures(recording: Recording, picks: Sequence[int]) -> dict[int, Texture]:
    """A glance clears most signals. The rest is read whole, since a marker may be set only once."""
    found: dict[int, Texture] = {}
    for length in {recording.channels[pick].n_samples for pick in picks}:
        alike = [pick for pick in picks if recording.channels[pick].n_samples == length]
        start = max(length - _GLANCE, 0) // 2
        found |= _measure(recording, alike, start, min(start + _GLANCE, length))
        doubtful = [p for p in alike if found[p].objection or found[p].pairs < _GLANCE / 2]
        if doubtful and length > _GLANCE:
            found |= _measure(recording, doubtful, 0, length)
    return found


def _measure(recording: Recording, picks: list[int], start: int, stop: int) -> dict[int, Texture]:
    found = {pick: Texture() for pick in picks}
    for low, high in batches(start, stop, len(picks)):
        for pick, row in zip(picks, recording.source.read(picks, low, high), strict=True):
            # What a gap holds must not decide anything.
            marked = recording.marked.get(pick, spans.as_spans())
            found[pick].add(np.where(spans.to_mask(marked, low, high), np.nan, row))
    return found
