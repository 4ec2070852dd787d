"""Figures for short windows of a signal with gaps, which the detectors of artifacts share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Shaped
from scipy import ndimage

Signal = Float[np.ndarray, "channel time"]
Flags = Bool[np.ndarray, "channel time"]


@dataclass(frozen=True)
class Block:
    """About a minute of one group of channels, in windows of about `seconds`."""

    raw: Signal  # NaN where a gap is already known
    sfreq: float
    seconds: float

    @cached_property
    def missing(self) -> Flags:
        return np.isnan(self.raw)

    @cached_property
    def signal(self) -> Signal:
        """Without its offsets, and with lines across the gaps."""
        whole, time = np.zeros(self.raw.shape, np.float32), np.arange(self.raw.shape[1])
        for row, (values, gaps) in enumerate(zip(self.raw, self.missing, strict=True)):
            if not gaps.any():
                whole[row] = values - values.mean()
            elif not gaps.all():
                known = values[~gaps]
                whole[row] = values - (mean := known.mean())
                whole[row, gaps] = np.interp(time[gaps], time[~gaps], known) - mean
        return whole

    @cached_property
    def size(self) -> int:
        length = self.raw.shape[1]
        return length // max(round(length / (self.seconds * self.sfreq)), 1)

    @cached_property
    def judged(self) -> Bool[np.ndarray, "channel window"]:
        return self.windows(self.missing).mean(axis=2) < 0.3

    def windows(self, values: np.ndarray) -> Shaped[np.ndarray, "channel window time"]:
        count = values.shape[1] // self.size
        return values[:, : count * self.size].reshape(len(values), count, self.size)

    def smoothed(self, seconds: float) -> Signal:
        return ndimage.uniform_filter1d(
            self.signal, round(seconds * self.sfreq) | 1, mode="nearest"
        )

    def typical(
        self, figures: Float[np.ndarray, "channel window"], share: float = 0.5
    ) -> Float[np.ndarray, "channel 1"]:
        """A quantile over each channel's judged windows; inf if it has none."""
        counts, found = self.judged.sum(axis=1), np.full((len(figures), 1), np.inf)
        for count in np.unique(counts[counts > 0]).tolist():
            rows = counts == count
            own = figures[rows][self.judged[rows]].reshape(-1, count)
            found[rows] = np.quantile(own, share, axis=1, keepdims=True)
        return found

    def spread(self, flags: Bool[np.ndarray, "channel window"]) -> Flags:
        """From windows to their samples."""
        owner = (np.arange(self.raw.shape[1]) // self.size).clip(max=flags.shape[1] - 1)
        return (flags & self.judged)[:, owner]
