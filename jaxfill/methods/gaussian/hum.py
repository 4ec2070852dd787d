"""Strong mains hum, taken off before a fill and put back after it.

A spectrum can hold a weak line, but one that dwarfs the signal spoils the first guess and with it
the fit. Each line is one waveform that all channels share, with a gain and a phase for each.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from jaxfill.numerics.linalg import pad_time, power_of_two
from jaxfill.numerics.signals import Signal

LOWEST_HZ = 15.0  # below it, a narrow peak is a rhythm of the brain
_LEAST_SHARE = 0.02  # of the channels' variance
_MOST_LINES = 4
_BLOCK_SECONDS = 0.2  # whole cycles of 50 and of 60 Hz


def find_lines(signals: Sequence[Signal], sfreq: float) -> tuple[float, ...]:
    """Frequencies of narrow, strong peaks, in signals that are centred and have NaN in the gaps."""
    size = power_of_two(8 * sfreq)
    longest = min(max(signal.shape[1] for signal in signals), size)
    if longest < 4 * _BLOCK_SECONDS * sfreq:
        return ()
    pieces = [s[:, at : at + size] for s in signals for at in range(0, s.shape[1], size)]
    power = np.zeros((len(signals[0]), size // 2 + 1))
    for piece in pieces:
        power += np.abs(np.fft.rfft(np.nan_to_num(piece) * np.hanning(piece.shape[1]), size)) ** 2
    share = np.mean(power / power.sum(axis=1, keepdims=True).clip(1e-300), axis=0)
    frequencies = np.fft.rfftfreq(size, 1 / sfreq)
    width = 2 * round(3 * size / longest) + 1
    inside = width * ndimage.uniform_filter1d(share, width)
    around = width * ndimage.median_filter(share, 5 * width)
    is_line = (share == ndimage.maximum_filter1d(share, 5 * width)) & (inside > 10 * around)
    is_line &= (inside > _LEAST_SHARE) & (frequencies > LOWEST_HZ) & (frequencies < sfreq / 2 - 2)
    peaks = np.flatnonzero(is_line)
    return tuple(frequencies[peaks[np.argsort(-inside[peaks])][:_MOST_LINES]].tolist())


def hum_part(signal: Signal, sfreq: float, frequency: float) -> Signal:
    """The line at `frequency` in a centred signal, continued through the NaN."""
    length, block = signal.shape[1], max(round(_BLOCK_SECONDS * sfreq), 1)
    whole = max(length // block, 1) * block

    def by_block(array: np.ndarray) -> np.ndarray:
        return pad_time(array[:, :whole], whole).reshape(len(array), -1, block).sum(axis=2)

    time = np.arange(length)
    carrier = np.exp(2j * np.pi * frequency / sfreq * time)
    sums, counts = (
        by_block(2 * np.nan_to_num(signal) * carrier.conj()),
        by_block(np.isfinite(signal)),
    )
    if not sums.any():
        return np.zeros_like(signal)
    # A weighted fit of rank one, by alternating least squares.
    gains = np.linalg.eigh(sums @ sums.conj().T)[1][:, -1]
    for _ in range(4):
        weight = np.abs(gains) ** 2 @ counts
        envelope = gains.conj() @ sums / weight.clip(1e-300)
        gains = sums @ envelope.conj() / (counts @ np.abs(envelope) ** 2).clip(1e-300)
    seen = weight > 0.3 * weight.max()
    middles = block * np.flatnonzero(seen) + (block - 1) / 2
    return (gains[:, None] * (np.interp(time, middles, envelope[seen]) * carrier)).real
