"""A signal at about 50 Hz and without its drift, cut into cells of about a quarter of a second."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jaxfill.numerics.arrays import row_blocks
from jaxfill.numerics.signals import Signal, Signals

Cells = Float[np.ndarray, "*epoch channel cell"]

_RATE, _CELL_SECONDS, _DRIFT_SECONDS = 50.0, 0.25, 1.5


def grid(sfreq: float) -> tuple[int, int]:
    """The samples in an instant, and the instants in a cell."""
    every = max(round(sfreq / _RATE), 1)
    return every, max(round(_CELL_SECONDS * sfreq / every), 2)


def slow(signal: Signals, sfreq: float) -> Float[np.ndarray, "*epoch channel cell instant"]:
    """From about 0.5 to 25 Hz. Gaps and the rest of the last cell hold NaN."""
    (every, size), (*shape, length) = grid(sfreq), signal.shape
    count = length // every
    cells = np.empty((*shape, -(-length // (every * size)) * size))
    cells[..., count:] = np.nan
    for rows in row_blocks(cells) if count else ():
        instants = signal[rows, ..., : count * every].reshape(-1, count, every)
        means, own = instants @ np.full(every, 1 / every), cells[rows, ..., :count]
        own[...] = without_drift(means, sfreq / every).reshape(own.shape)
    return cells.reshape(*shape, -1, size)


def without_drift(signal: Signal, sfreq: float) -> Signal:
    """Less the running mean of the observed samples."""
    seen, width = np.isfinite(signal), max(round(_DRIFT_SECONDS * sfreq), 2) | 1

    def running_mean(values: np.ndarray) -> np.ndarray:
        return np.asarray(ndimage.uniform_filter1d(values, width, mode="constant"))

    first = signal[np.arange(len(signal)), seen.argmax(axis=1)]
    rows = np.flatnonzero(~seen.all(axis=1) & seen.any(axis=1))
    with np.errstate(invalid="ignore", divide="ignore"):
        rest = signal - first[:, None]
        rest[rows] = np.where(seen[rows], rest[rows], 0.0)
        sums = running_mean(rest)
        shares = running_mean(np.vstack([seen[rows], np.ones(signal.shape[1])]))
        partial = np.where(seen[rows], rest[rows] - sums[rows] / shares[:-1], np.nan)
        rest -= np.divide(sums, shares[-1], out=sums)
    rest[rows] = partial
    return rest


def steps(signal: Signals, sfreq: float) -> Float[np.ndarray, "*epoch channel cell sample"]:
    """The size of the step to each sample. It is NaN where either sample is missing."""
    size, (*shape, length) = int(np.prod(grid(sfreq))), signal.shape
    found = np.empty((*shape, -(-length // size) * size))
    found[..., :1] = found[..., length:] = np.nan
    with np.errstate(invalid="ignore"):
        np.subtract(signal[..., 1:], signal[..., :-1], out=found[..., 1:length])
    return np.abs(found, out=found).reshape(*shape, -1, size)


def power(cells: Float[np.ndarray, "*epoch channel cell sample"]) -> Cells:
    """The mean square over each cell and the two beside it; NaN where a cell is empty."""
    sums = np.vecdot(cells, cells)
    counts = np.full(sums.shape, float(cells.shape[-1]))
    if (partial := ~np.isfinite(sums)).any():
        some = cells[partial]
        seen = np.isfinite(some)
        some[~seen] = 0
        sums[partial], counts[partial] = np.vecdot(some, some), seen.sum(axis=1)
    return np.where(counts > 0, of_three(sums) / of_three(counts).clip(1), np.nan)


def of_three(values: Cells) -> Cells:
    """The sum of each cell and the two beside it."""
    sums = values.copy()
    sums[..., 1:] += values[..., :-1]
    sums[..., :-1] += values[..., 1:]
    return sums


def quantile(values: np.ndarray, share: float, axis: int = -1) -> np.ndarray:
    """Of the values that are not NaN, or NaN. Many times as fast as `np.nanquantile`."""
    counts = np.sum(~np.isnan(values), axis=axis, keepdims=True)
    at = (share * (counts - 1)).round().astype(int).clip(0)
    return np.take_along_axis(np.sort(values, axis=axis), at, axis).squeeze(axis)
