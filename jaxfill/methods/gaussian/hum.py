"""Strong mains hum, which is taken off before a fill and put back after it.

A spectrum can hold a weak line, but one that dwarfs the signal spoils the initial guess and with it
the fit. A line at the frequency `f` is modelled as

    hum[channel, t] = Re(gain[channel] envelope(t) exp(2πi f t)),

and is fitted to the demodulated signal, in short blocks, by alternating least squares.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft, ndimage

from jaxfill.numerics.arrays import AnyArray, namespace
from jaxfill.numerics.drift import Samples
from jaxfill.numerics.linalg import power_of_two

LOWEST_HZ = 15.0  # Below it, a narrow peak is a rhythm of the brain.
_NYQUIST_MARGIN_HZ = 2.0
_PERIODOGRAM_SECONDS = 8.0
_LEAST_SHARE = 0.02  # of the channels' variance
_LEAST_PROMINENCE = 10.0  # a line's power over that of the spectrum around it
_MOST_LINES = 4
_BLOCK_SECONDS = 0.2  # It holds whole cycles of 50 and of 60 Hz.
_POWER_ITERATIONS = 8
_ALTERNATIONS = 4
_LEAST_BLOCK_WEIGHT = 0.3  # of the best block's; below it, the envelope is interpolated

Gains = Complex[AnyArray, "*epoch channel"]
BlockSums = Complex[AnyArray, "*epoch channel block"]
BlockCounts = Float[AnyArray, "*epoch channel block"]


def find_lines(signals: Sequence[np.ndarray], sfreq: float) -> tuple[float, ...]:
    """Frequencies of narrow, strong peaks, in signals that are centred and have NaN in the gaps."""
    size = power_of_two(_PERIODOGRAM_SECONDS * sfreq)
    longest = min(max(signal.shape[1] for signal in signals), size)
    if longest < 4 * _BLOCK_SECONDS * sfreq:
        return ()
    pieces = [s[:, at : at + size] for s in signals for at in range(0, s.shape[1], size)]
    power = np.zeros((len(signals[0]), size // 2 + 1))
    for piece in pieces:
        taper = np.hanning(piece.shape[1]).astype(piece.dtype)
        power += _power(fft.rfft(np.where(np.isnan(piece), 0, piece * taper), size))
    share = np.mean(power / power.sum(axis=1, keepdims=True).clip(1e-300), axis=0)
    frequencies = np.fft.rfftfreq(size, 1 / sfreq)
    width = 2 * round(3 * size / longest) + 1  # bins, over which the taper spreads a line
    inside = width * ndimage.uniform_filter1d(share, width)
    around = width * ndimage.median_filter(share, 5 * width)
    is_line = share == ndimage.maximum_filter1d(share, 5 * width)
    is_line &= (inside > _LEAST_PROMINENCE * around) & (inside > _LEAST_SHARE)
    is_line &= (frequencies > LOWEST_HZ) & (frequencies < sfreq / 2 - _NYQUIST_MARGIN_HZ)
    peaks = np.flatnonzero(is_line)
    return tuple(frequencies[peaks[np.argsort(-inside[peaks])][:_MOST_LINES]].tolist())


def fit_gains(signals: Sequence[np.ndarray], sfreq: float, frequency: float) -> Gains:
    """The gains of a line in centred signals, up to a common factor."""
    blocks = [_demodulate(x, _carrier(x, sfreq, frequency), sfreq) for x in signals]
    sums, counts = (np.hstack(parts) for parts in zip(*blocks, strict=True))
    return _rank_one(sums, counts)[0]


def estimate(
    signal: Samples,
    sfreq: float,
    frequency: float,
    usual_gains: Complex[AnyArray, " channel"] | None = None,
) -> Samples:
    """The line in a centred signal, continued through the NaN.

    A channel without samples gets its `usual_gains`, in proportion to those of the others.
    """
    xp, carrier = namespace(signal), _carrier(signal, sfreq, frequency)
    sums, counts = _demodulate(signal, carrier, sfreq)
    gains, envelope, weight = _rank_one(sums, counts)
    if usual_gains is not None:
        has_samples = counts.any(axis=-1)
        usual = has_samples * usual_gains
        factor = _ratio(xp.vecdot(usual, gains), _power(usual).sum(axis=-1))
        gains = xp.where(has_samples, gains, factor[..., None] * usual_gains)
    block, length = _block(sfreq), signal.shape[-1]
    time = xp.arange(length, dtype=weight.dtype) - (block - 1) / 2

    def at_each_sample(envelope: AnyArray, good: AnyArray) -> AnyArray:
        # Blocks with too few samples are moved past the end, where they repeat the last good one.
        order = xp.argsort(~good, stable=True)
        middles = block * xp.arange(len(good)) + xp.where(good, 0, length + block)
        envelope = xp.where(good, envelope, envelope[order[good.sum() - 1]])
        return xp.interp(time, middles[order].astype(weight.dtype), envelope[order])

    good = weight > _LEAST_BLOCK_WEIGHT * weight.max(axis=-1, keepdims=True)
    wave = carrier * xp.vectorize(at_each_sample, signature="(b),(b)->(t)")(envelope, good)
    factors = xp.stack([gains.real, -gains.imag], axis=-1), xp.stack([wave.real, wave.imag], -2)
    return factors[0].astype(signal.dtype) @ factors[1].astype(signal.dtype)


def _block(sfreq: float) -> int:
    return max(round(_BLOCK_SECONDS * sfreq), 1)


def _carrier(signal: Samples, sfreq: float, frequency: float) -> Complex[AnyArray, " time"]:
    # The phase needs float64, whatever the signal's dtype.
    carrier = np.exp(2j * np.pi * frequency / sfreq * np.arange(signal.shape[-1]))
    return namespace(signal).asarray(carrier.astype(np.result_type(signal.dtype, np.complex64)))


def _demodulate(
    signal: Samples, carrier: Complex[AnyArray, " time"], sfreq: float
) -> tuple[BlockSums, BlockCounts]:
    """Each block's sum of the signal shifted to 0 Hz, and its number of observed samples."""
    xp, length = namespace(signal), signal.shape[-1]
    block = min(_block(sfreq), length)

    def in_blocks(array: AnyArray) -> AnyArray:
        return array[..., : length // block * block].reshape(*array.shape[:-1], -1, block)

    observed = ~xp.isnan(signal)
    known = in_blocks(xp.where(observed, signal, 0)).swapaxes(-3, -2)
    sums = known @ xp.stack([in_blocks(carrier.real), in_blocks(carrier.imag)], axis=-1)
    counts = in_blocks(observed).sum(axis=-1, dtype=signal.dtype)
    return 2 * (sums[..., 0] - 1j * sums[..., 1]).mT, counts


def _rank_one(
    sums: BlockSums, counts: BlockCounts
) -> tuple[Gains, Complex[AnyArray, "*epoch block"], Float[AnyArray, "*epoch block"]]:
    """Fits `sums ≈ counts gains envelopeᵀ`. The third result is each block's precision."""
    xp = namespace(sums)

    def size_of(values: AnyArray) -> AnyArray:
        return sum(abs(x).max(axis=(-2, -1), keepdims=True) for x in (values.real, values.imag))

    size = xp.maximum(size_of(sums), 1e-30)
    sums = sums * (1 / size)
    # Power iteration finds the start, because an eigenvector's derivative can be infinite.
    loudest = xp.argmax(_power(sums).sum(axis=-2, keepdims=True), axis=-1, keepdims=True)
    gains = xp.take_along_axis(sums, loudest, axis=-1)
    for _ in range(_POWER_ITERATIONS):
        gains = sums @ (gains.conj().mT @ sums).conj().mT
        gains = _ratio(gains, size_of(gains))
    for _ in range(_ALTERNATIONS):
        weight = _power(gains).mT @ counts
        envelope = _ratio(gains.conj().mT @ sums, weight)
        gains = _ratio(sums @ envelope.conj().mT, counts @ _power(envelope).mT)
    return gains[..., 0], (size * envelope)[..., 0, :], weight[..., 0, :]


def _power(values: AnyArray) -> AnyArray:
    return values.real**2 + values.imag**2


def _ratio(above: AnyArray, below: AnyArray) -> AnyArray:
    """The quotient, where the numerator vanishes together with the denominator."""
    return above * (1 / (below + (below < 1e-15)))
