"""Cut signals of any length into overlapping windows of one size, and join them again.

One size means one compilation, and only windows with a gap need any work.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxfill.methods.base import Signal
from jaxfill.methods.numerics import power_of_two

SECONDS = 12.0  # at least: the spectrum must resolve the edge of a 0.5 Hz high-pass filter


def _ramp(length: int) -> Float[np.ndarray, " time"]:
    return np.sin(0.5 * np.pi * (np.arange(length) + 0.5) / length) ** 2


def _plateau(size: int, zeros: int, ramp: int) -> Float[np.ndarray, " time"]:
    half = np.r_[np.zeros(zeros), _ramp(ramp), np.ones(size // 2 - zeros - ramp)]
    return np.r_[half, half[::-1]].astype(np.float32)


@dataclass(frozen=True)
class Windows:
    size: int
    sfreq: float

    @classmethod
    def suited_to(cls, excerpts: Sequence[Signal], sfreq: float) -> "Windows":
        longest = max(excerpt.shape[1] for excerpt in excerpts)
        return cls(power_of_two(max(64, min(SECONDS * sfreq, 1.46 * longest))), sfreq)

    @property
    def _margin(self) -> int:
        return self.size // 8

    @property
    def _fade(self) -> int:
        return self.size // 32

    @property
    def frequencies(self) -> Float[np.ndarray, " frequency"]:
        return np.fft.rfftfreq(self.size, 1 / self.sfreq)

    @property
    def closing(self) -> Float[np.ndarray, " time"]:
        """A taper that brings both ends to zero, since the FFT joins them."""
        return _plateau(self.size, 0, self._margin // 2)

    def _times(self, length: int) -> Iterator[np.ndarray]:
        lead = self._margin + self._fade
        for start in range(0, length, self.size - lead - self._margin):
            yield start - lead + np.arange(self.size)
            if start + self.size - 2 * lead >= length:
                return

    def cut(self, array: np.ndarray) -> Iterator[np.ndarray]:
        """Windows along the last axis, mirrored beyond its ends."""
        length = array.shape[-1]
        for times in self._times(length):
            folded = times % (2 * length)
            yield np.take(array, np.minimum(folded, 2 * length - 1 - folded), axis=-1)

    def join(self, windows: Sequence[np.ndarray], length: int) -> np.ndarray:
        """Cross-fades windows into one signal, without their margins."""
        weight = _plateau(self.size, self._margin, self._fade)
        joined = np.zeros((*windows[0].shape[:-1], length), np.float32)
        for times, window in zip(self._times(length), windows, strict=True):
            first, last = max(-times[0], 0), min(length - times[0], self.size)
            joined[..., times[first] : times[0] + last] += (window * weight)[..., first:last]
        return joined

    def tapered(
        self, signals: Sequence[Signal], weights: Sequence[np.ndarray]
    ) -> tuple[Float[np.ndarray, "window channel time"], float]:
        """Windows for spectral estimates, and the number of samples that they amount to.

        Each sample counts once, by the square of its weight. Empty windows pad the count to a
        power of two.
        """
        overlap = np.sqrt(_plateau(self.size, 0, 2 * self._margin + self._fade))
        pieces, samples = [], 0.0
        for signal, weight in zip(signals, weights, strict=True):
            length = signal.shape[1]
            parts = zip(self._times(length), self.cut(signal), self.cut(weight), strict=True)
            for times, window, window_weight in parts:
                taper = overlap * window_weight * ((times >= 0) & (times < length))
                pieces.append(window * taper)
                samples += float(np.sum(taper**2))
        stack = np.zeros((power_of_two(len(pieces)), *pieces[0].shape), np.float32)
        stack[: len(pieces)] = pieces
        return stack, max(samples, 1e-6)

    def trust(self, missing: np.ndarray) -> Float[np.ndarray, " time"]:
        """Weights that fade out at a signal's ends and around long losses of every channel."""
        length = missing.shape[1]
        dark = ndimage.minimum_filter1d(missing.all(axis=0), max(round(0.2 * self.sfreq), 1))
        distance = ndimage.distance_transform_edt(np.pad(~dark, 1))[1:-1]
        fade = max(min(0.5 * self.sfreq, length / 8), 1)
        return np.sin(0.5 * np.pi * np.minimum(distance / fade, 1)) ** 2
