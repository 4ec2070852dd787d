"""The windows in which the process is estimated and solved, and their tapers.

An FFT treats a window as periodic, which is wrong near its ends. So an eighth of each end is a
margin whose result is dropped, and what remains is cross-faded with the next window.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from array_api_compat import is_lazy_array
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxfill.numerics import windows
from jaxfill.numerics.arrays import AnyArray, namespace
from jaxfill.numerics.linalg import power_of_two

_SECONDS = 12.0  # The spectrum must resolve the edge of a 0.5 Hz high-pass filter.
_SIZE_PER_SAMPLE = 1.46  # A window this many times as long as a signal holds it with its margins.
_SMALLEST_FITTED, _LARGEST = 64, 1 << 14  # samples
_SMALLEST_SHORTENED = 256  # samples; smaller sizes would save no time
_LONG_BLACKOUT_SECONDS = 0.2
_WEIGHT_FADE_SECONDS = 0.5

Instants = Bool[np.ndarray, " time"]


@cache
def _plateau(size: int, zeros: int, ramp: int) -> Float[np.ndarray, " size"]:
    """A Tukey window, with `zeros` before and after it."""
    rise = np.sin(0.5 * np.pi * (np.arange(ramp) + 0.5) / ramp) ** 2
    half = np.r_[np.zeros(zeros), rise, np.ones(size // 2 - zeros - ramp)]
    return np.r_[half, half[::-1]].astype(np.float32)


def end_taper(size: int) -> Float[np.ndarray, " size"]:
    """Brings both ends of a window to zero within the margins, since the FFT joins them."""
    return _plateau(size, 0, size // 16)


def coarsen(values: Float[AnyArray, "*row fine"], size: int) -> Float[AnyArray, "*row coarse"]:
    """Brings a function of frequency to the bins of a shorter window, by triangular averages."""
    xp, factor = namespace(values), 2 * (values.shape[-1] - 1) // size
    if factor == 1:
        return values
    # A real signal's spectrum is symmetric about 0 and about the Nyquist frequency.
    padded = xp.pad(values, [(0, 0)] * (values.ndim - 1) + [(factor, factor - 1)], mode="reflect")
    blocks = padded.reshape(*values.shape[:-1], -1, factor)
    rise = xp.arange(factor, dtype=values.dtype) / factor
    return (blocks[..., :-1, :] * rise + blocks[..., 1:, :] * (1 - rise)).mean(axis=-1)


def widen(wanted: Instants | None, samples: int) -> Instants | None:
    """Adds the instants within `samples` of a wanted one. None stands for all instants."""
    if wanted is None or wanted.all():
        return None
    return ndimage.maximum_filter1d(wanted, 2 * samples + 1)


@dataclass(frozen=True)
class Windows:
    size: int  # a power of two
    sfreq: float

    @classmethod
    def suited_to(cls, excerpts: Sequence[np.ndarray], sfreq: float) -> "Windows":
        longest = max(excerpt.shape[1] for excerpt in excerpts)
        least = max(_SMALLEST_FITTED, min(_SECONDS * sfreq, _SIZE_PER_SAMPLE * longest))
        return cls(power_of_two(min(least, _LARGEST)), float(sfreq))

    def shortened_to(self, length: int) -> "Windows":
        """A smaller window, if one holds a signal of this length."""
        size = power_of_two(max(_SMALLEST_SHORTENED, _SIZE_PER_SAMPLE * length))
        return Windows(min(size, self.size), self.sfreq)

    @property
    def margin(self) -> int:
        return self.size // 8

    @property
    def _fade(self) -> int:
        return self.size // 32

    @property
    def frequencies(self) -> Float[np.ndarray, " frequency"]:
        return np.fft.rfftfreq(self.size, 1 / self.sfreq)

    def _starts(self, length: int) -> windows.Starts:
        lead = self.margin + self._fade
        hop = self.size - lead - self.margin
        return np.arange(-lead, max(length - self.size + 2 * lead, 0) + hop - lead, hop)

    def apply(
        self,
        function: Callable[..., Any],
        signals: Sequence[AnyArray],
        *needed: AnyArray | None,
        values_at_once: int = 0,
    ) -> Any:
        """Runs `function` on stacks of the signals' windows, and cross-fades what it gives.

        The result holds at the instants that are True in all `needed` masks. A mask that is None or
        traced rules out nothing. On the host, a stack has one window, or `values_at_once`.
        """
        length, weight = signals[0].shape[-1], _plateau(self.size, self.margin, self._fade)
        starts = self._starts(length)
        if masks := [mask for mask in needed if not (mask is None or is_lazy_array(mask))]:
            kept = windows.touching(starts, weight, np.all(masks, axis=0))
            starts = kept if len(kept) else starts[:1]
        most = max(values_at_once * length // (signals[0].size * self.size), 1)
        at_once = math.ceil(len(starts) / math.ceil(len(starts) / most))
        return windows.apply(function, signals, starts, weight, at_once=at_once)

    def tapered(
        self, signals: Sequence[np.ndarray], weights: Sequence[np.ndarray]
    ) -> tuple[Float[np.ndarray, "window channel size"], float]:
        """Windows for spectral estimates, and the number of samples that they amount to.

        Each sample counts once, by the square of its weight.
        """
        overlap = np.sqrt(_plateau(self.size, 0, 2 * self.margin + self._fade))
        starts = [self._starts(signal.shape[1]) for signal in signals]
        stack = np.empty((sum(map(len, starts)), len(signals[0]), self.size), np.float32)
        count, samples = 0, 0.0
        for signal, weight, own in zip(signals, weights, starts, strict=True):
            tapers = (overlap * windows.cut(weight, own, self.size, 0.0)).astype(np.float32)
            pieces = windows.cut(signal, own, self.size)
            np.multiply(pieces, tapers[:, None], out=stack[count : count + len(own)])
            count, samples = count + len(own), samples + float(np.sum(tapers**2, dtype=float))
        return stack, max(samples, 1e-6)

    def sample_weights(
        self, missing: Bool[np.ndarray, "channel time"]
    ) -> Float[np.ndarray, " time"]:
        """Weights that fade out at a signal's ends and around long losses of every channel."""
        long = max(round(_LONG_BLACKOUT_SECONDS * self.sfreq), 1)
        blackout = ndimage.minimum_filter1d(missing.all(axis=0), long)
        distance = ndimage.distance_transform_edt(np.pad(~blackout, 1))[1:-1]
        fade = max(min(_WEIGHT_FADE_SECONDS * self.sfreq, missing.shape[1] / 8), 1)
        return np.sin(0.5 * np.pi * np.minimum(distance / fade, 1)) ** 2
