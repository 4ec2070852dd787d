"""Cut signals of any length into overlapping windows of one size, and join them again.

One size means one compilation, and only windows with a gap need any work.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxfill.methods.batching import batch_size, in_batches
from jaxfill.numerics.linalg import power_of_two
from jaxfill.numerics.pytrees import pytree, static
from jaxfill.numerics.signals import Signal

SECONDS = 12.0  # at least: the spectrum must resolve the edge of a 0.5 Hz high-pass filter
_VALUES_AT_ONCE = 1 << 18
_USUAL_COUNT = 32  # of the windows in a long recording's excerpts


def _ramp(length: int) -> Float[np.ndarray, " time"]:
    return np.sin(0.5 * np.pi * (np.arange(length) + 0.5) / length) ** 2


def _plateau(size: int, zeros: int, ramp: int) -> Float[np.ndarray, " time"]:
    half = np.r_[np.zeros(zeros), _ramp(ramp), np.ones(size // 2 - zeros - ramp)]
    return np.r_[half, half[::-1]].astype(np.float32)


@pytree("gaussian.windows")
class Windows:
    size: int = static()
    sfreq: float = static()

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

    def _starts(self, length: int) -> range:
        lead = self._margin + self._fade
        hop = self.size - lead - self._margin
        return range(-lead, max(length - self.size + 2 * lead, 0) + hop - lead, hop)

    def _cut(self, array: np.ndarray, start: int) -> np.ndarray:
        """A window along the last axis, mirrored beyond its ends."""
        length = array.shape[-1]
        if 0 <= start <= length - self.size:
            return array[..., start : start + self.size]
        folded = (start + np.arange(self.size)) % (2 * length)
        return np.take(array, np.minimum(folded, 2 * length - 1 - folded), axis=-1)

    def apply(
        self,
        function: Callable[..., ArrayLike],
        arrays: Sequence[np.ndarray],
        wanted: Bool[np.ndarray, " time"],
    ) -> Float[np.ndarray, "*row time"]:
        """Runs `function` on batches of the arrays' windows, and cross-fades what it gives.

        The result holds where it is `wanted`, which must be somewhere.
        """
        length, margin = len(wanted), self._margin
        starts = [
            start
            for start in self._starts(length)
            if wanted[max(start + margin, 0) : start + self.size - margin].any()
        ]
        problems = [[self._cut(array, start) for array in arrays] for start in starts]
        pieces = in_batches(function, problems, batch_size(problems[0][0].size, _VALUES_AT_ONCE))
        weight = _plateau(self.size, margin, self._fade)
        joined = np.zeros((*pieces[0].shape[:-1], length), np.float32)
        for start, piece in zip(starts, pieces, strict=True):
            first, last = max(-start, margin), min(length - start, self.size - margin)
            joined[..., start + first : start + last] += piece[..., first:last] * weight[first:last]
        return joined

    def tapered(
        self, signals: Sequence[Signal], weights: Sequence[np.ndarray]
    ) -> tuple[Float[np.ndarray, "window channel time"], float]:
        """Windows for spectral estimates, and the number of samples that they amount to.

        Each sample counts once, by the square of its weight. Empty windows pad the count to a
        power of two, which is the same for recordings of any length unless that is costly.
        """
        overlap = np.sqrt(_plateau(self.size, 0, 2 * self._margin + self._fade))
        pieces, samples = [], 0.0
        for signal, weight in zip(signals, weights, strict=True):
            length = signal.shape[1]
            for start in self._starts(length):
                times = start + np.arange(self.size)
                taper = overlap * self._cut(weight, start) * ((times >= 0) & (times < length))
                pieces.append((self._cut(signal, start), taper.astype(np.float32)))
                samples += float(np.sum(taper**2))
        shape = pieces[0][0].shape
        least = min(_USUAL_COUNT, _USUAL_COUNT * 64 * 2048 // power_of_two(pieces[0][0].size))
        stack = np.zeros((power_of_two(max(len(pieces), least)), *shape), np.float32)
        for place, (window, taper) in zip(stack, pieces, strict=False):
            np.multiply(window, taper, out=place)
        return stack, max(samples, 1e-6)

    def trust(self, missing: np.ndarray) -> Float[np.ndarray, " time"]:
        """Weights that fade out at a signal's ends and around long losses of every channel."""
        length = missing.shape[1]
        dark = ndimage.minimum_filter1d(missing.all(axis=0), max(round(0.2 * self.sfreq), 1))
        distance = ndimage.distance_transform_edt(np.pad(~dark, 1))[1:-1]
        fade = max(min(0.5 * self.sfreq, length / 8), 1)
        return np.sin(0.5 * np.pi * np.minimum(distance / fade, 1)) ** 2
