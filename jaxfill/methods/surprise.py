"""How surprising is a channel, given the others? One robust model for detection and for repair.

Every figure is a ratio of powers over about 0.75 s, so none depends on a unit or an offset.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfill.core import spans
from jaxfill.numerics import coarse, glitch
from jaxfill.numerics.arrays import end_to_end, in_epochs, in_stacks, row_blocks
from jaxfill.numerics.coarse import Cells
from jaxfill.numerics.pytrees import pytree, static
from jaxfill.numerics.signals import Flags, Masks, Signal, Signals

THRESHOLD = 10.0

# A fit that never met a channel's usual bursts of muscle would trust that channel too much.
_FIT_THRESHOLD = 5 * THRESHOLD
_LEAST_CELLS = 6
_RIDGE = 0.02  # of a channel's power, so that an exact dependence does not decide everything
_LOUD = 2.5
# A blink is loud and surprising too, but its neighbours explain all but this share of its power.
_OWN_SHARE = 0.3
_HUGE = 400.0  # louder than a blink, so that what the neighbours explain does not matter
_ALL_LOUD = 40.0
_BRIEF_CELLS, _FIELD_LIKENESS, _FIELD_SIZE = 10, 0.9, 0.3
_LARGEST = 1e6  # usual sizes; the square still fits float32

CellFlags = Bool[np.ndarray, "*epoch channel cell"]


@pytree("surprise")
class Expectation:
    """What calm stretches are like. A channel whose `level` is zero was never seen to move."""

    correlation: Float[np.ndarray, "channel channel"]  # positive definite
    level: Float[np.ndarray, " channel"]  # the usual root mean square, from 0.5 to 25 Hz
    residual: Float[np.ndarray, " channel"]  # the usual power of the standardised residual
    step: Float[np.ndarray, " channel"]  # the usual root mean square of a step between samples
    steepest: Float[np.ndarray, " channel"]  # the usual largest step within 0.75 s
    sfreq: float = static()


class Scores(NamedTuple):
    """For each channel and cell of `size` samples, and NaN where the channel is missing."""

    surprise: Cells  # the power of what the sound channels do not explain, over its usual value
    loudness: Cells  # the channel's own power over its usual value
    blamed: CellFlags  # loud and surprising, and so left out of the others' predictors
    size: int


class Assessment(NamedTuple):
    """The powers are over their usual values, for each channel and cell of `size` samples."""

    glitches: Masks
    odd: CellFlags  # an artifact, or signal that looks like one
    surprise: Cells
    loudness: Cells
    hiss: Cells  # the power of the steps between samples
    size: int

    def odd_samples(self, signal: Signals) -> Masks:
        found, rows = np.zeros_like(signal, bool), self.odd.any(axis=-1)
        samples = self.odd[rows].repeat(self.size, axis=1)[:, : signal.shape[-1]]
        found[rows] = samples & ~np.isnan(signal[rows])
        return found


def fit(excerpts: Sequence[np.ndarray], sfreq: float) -> Expectation | None:
    """From raw (channel, time) excerpts with NaN in their gaps; None if they hold too little."""
    excerpts = [np.asarray(excerpt, float) for excerpt in excerpts if np.size(excerpt)]
    if not excerpts:
        return None
    # An empty cell keeps the excerpts apart.
    apart = np.full((len(excerpts[0]), 1, coarse.grid(sfreq)[1]), np.nan)
    cells = np.hstack([part for each in excerpts for part in (coarse.slow(each, sfreq), apart)])
    power = coarse.power(cells)
    level = np.sqrt(np.nan_to_num(coarse.quantile(power, 0.5)))
    step, steepest = _usual_steps(excerpts, sfreq)
    level[(np.isfinite(power).sum(axis=1) < _LEAST_CELLS) | (step == 0)] = 0
    if not level.any():
        return None
    cells = _standardised(cells, level)
    correlation = _correlation(cells, coarse.power(cells))
    draft = Expectation(correlation, level, np.ones(len(level)), step, steepest, float(sfreq))
    # A sample of the cells is enough for a median.
    wanted = np.arange(cells.shape[1]) % max(cells.shape[1] // 80, 1) == 0
    surprise = _judged(draft, cells, np.inf, wanted).surprise
    residual = np.nan_to_num(coarse.quantile(surprise, 0.5), nan=1.0).clip(0.05)
    return Expectation(correlation, level, residual, step, steepest, float(sfreq))


def screened(
    excerpts: Sequence[np.ndarray], sfreq: float
) -> tuple[Sequence[np.ndarray], Expectation | None]:
    """The excerpts with NaN for their outliers, and what their calm stretches are like."""
    if (expectation := fit(excerpts, sfreq)) is None:
        return excerpts, None
    found = in_stacks(lambda x: outliers(expectation, x, _FIT_THRESHOLD), excerpts)
    pairs = zip(excerpts, found, strict=True)
    return [np.where(odd, np.nan, x) if odd.any() else x for x, odd in pairs], expectation


def scores(expectation: Expectation, signal: Signal, threshold: float = THRESHOLD) -> Scores:
    """A channel that passes the threshold is left out before the others are judged."""
    cells = _standardised(coarse.slow(signal, expectation.sfreq), expectation.level)
    return _judged(expectation, cells, threshold)


def glitches(expectation: Expectation, signal: Signal) -> Flags:
    """One to a few samples that are absurdly far from those before and after them."""
    return _glitches_and_hiss(expectation, signal)[0]


def outliers(expectation: Expectation, signal: Signals, threshold: float = THRESHOLD) -> Masks:
    """Glitches, and the stretches in which a channel is loud and surprising, whatever its shape."""
    if not signal.size:
        return np.zeros(signal.shape, bool)
    seen = assess(expectation, signal, threshold)
    return seen.glitches | seen.odd_samples(signal)


def assess(expectation: Expectation, signal: Signals, threshold: float = THRESHOLD) -> Assessment:
    sfreq, level = expectation.sfreq, np.asarray(expectation.level, float)
    found, power = _glitches_and_hiss(expectation, signal)
    slow = coarse.slow(signal, sfreq)
    if (rows := found.any(axis=-1)).any():
        rest = np.where(found[rows], np.nan, signal[rows])
        slow[rows], power[rows] = coarse.slow(rest, sfreq), coarse.power(coarse.steps(rest, sfreq))
    surprise, loudness, odd, size = _judged(expectation, _standardised(slow, level), threshold)
    _clear_shared_waves(odd, slow, loudness)
    odd |= (coarse.quantile(loudness, 0.3, axis=-2)[..., None, :] > _ALL_LOUD) & (loudness > _LOUD)
    # Hiss and hum lie above the band of the model. White noise has half the power of its steps.
    usual = np.where(level > 0, np.asarray(expectation.step, float) ** 2, np.nan)[:, None]
    excess = power / (usual + 2 * level[:, None] ** 2)
    common = np.fmax(coarse.quantile(excess, 0.3, axis=-2), 1).clip(max=4)
    odd |= excess > 0.5 * threshold * common[..., None, :]
    return Assessment(found, odd, surprise, loudness, power / usual, size)


def _glitches_and_hiss(expectation: Expectation, signal: Signals) -> tuple[Masks, Cells]:
    """The hiss is the power of the steps between samples."""
    heights, powers, steepest = np.broadcast_to(_absurd(expectation), signal.shape[:-1]), [], []
    for rows in row_blocks(signal):
        steps = coarse.steps(signal[rows], expectation.sfreq)
        powers.append(coarse.power(steps))
        steepest.append(np.fmax.reduce(steps.reshape(*steps.shape[:-2], -1), axis=-1))
    found = np.zeros_like(signal, bool)
    if (steep := np.concatenate(steepest) > heights).any():
        part = signal[steep]
        found[steep] = glitch.find(part, coarse.steps(part, expectation.sfreq), heights[steep])
    return found, np.concatenate(powers)


def _clear_shared_waves(odd: CellFlags, slow: np.ndarray, loudness: Cells) -> None:
    """A rare blink or spike is surprising, but it has a field, as no electrode's fault has.

    To hide its peak and keep its flanks would teach a false relation between the channels.
    """
    for *epoch, row in np.argwhere(odd.any(axis=-1)).tolist():
        own, loud, cells = odd[*epoch, row], loudness[*epoch, row], slow[*epoch]
        for first, last in spans.find(own).tolist():
            if last - first > _BRIEF_CELLS or loud[first:last].max() > _HUGE:
                continue
            waves = np.nan_to_num(cells[:, first:last].reshape(len(cells), -1))
            sizes = np.linalg.norm(waves, axis=1)
            least = np.maximum(_FIELD_LIKENESS * sizes, _FIELD_SIZE * sizes[row]) * sizes[row]
            own[first:last] = np.sum(waves @ waves[row] > least) < 2


def _absurd(expectation: Expectation) -> Float[np.ndarray, " channel"]:
    """The least height of a glitch."""
    level, steepest = (np.asarray(a, float) for a in (expectation.level, expectation.steepest))
    return np.where(level > 0, glitch.least_height(steepest, level), np.inf)


def _usual_steps(excerpts: Sequence[np.ndarray], sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    powers, peaks = [], []
    for excerpt in excerpts:
        steps = coarse.steps(excerpt, sfreq)
        powers.append(coarse.power(steps))
        peaks.append(glitch.peaks(steps))
    power, peak = (np.nan_to_num(coarse.quantile(np.hstack(p), 0.5)) for p in (powers, peaks))
    return np.sqrt(power), peak


def _standardised(cells: np.ndarray, level: np.ndarray) -> np.ndarray:
    level = np.where(np.asarray(level) > 0, np.asarray(level, float), np.nan)
    with np.errstate(over="ignore"):
        standard = np.multiply(cells, 1 / level[:, None, None], np.empty(cells.shape, np.float32))
    return np.asarray(standard.clip(-_LARGEST, _LARGEST, out=standard))


def _correlation(cells: np.ndarray, loudness: Cells) -> np.ndarray:
    """Each pair over the instants that both saw. The louder a cell is, the less it adds."""
    mean = np.nansum(loudness, axis=0) / np.isfinite(loudness).sum(axis=0).clip(1)
    weights = (1 / mean.clip(np.median(mean[mean > 0]))).astype(np.float32)[:, None]
    seen = np.isfinite(cells)
    values = (np.where(seen, cells, 0) * weights).reshape(len(cells), -1)
    shared = (values**2 @ seen.reshape(values.shape).astype(np.float32).T).astype(float)
    correlation = values @ values.T / np.sqrt(shared * shared.T).clip(1e-30)
    np.fill_diagonal(correlation, 1)
    # Pairs that saw different instants may contradict each other, by about the least eigenvalue.
    powers, axes = np.linalg.eigh(correlation)
    return (axes * (powers.clip(max(-powers[0], 0)) + _RIDGE)) @ axes.T


def _judged(
    expectation: Expectation, cells: np.ndarray, threshold: float, wanted: np.ndarray | None = None
) -> Scores:
    """Surprise is worked out for the cells `wanted`, or else for all."""
    *epochs, channels, count, size = cells.shape
    loudness = end_to_end(coarse.power(cells))
    cells = cells.swapaxes(0, -3).reshape(channels, -1, size)
    surprise, blamed = np.full(loudness.shape, np.nan), np.zeros(loudness.shape, bool)
    seen = np.isfinite(loudness)
    rows = np.flatnonzero(seen.any(axis=1))
    at = np.flatnonzero((seen if wanted is None else seen & wanted).any(axis=0))
    if len(at):
        correlation = np.asarray(expectation.correlation, float)[np.ix_(rows, rows)]
        precision, cells = np.linalg.inv(correlation).astype(np.float32), cells[rows]
        holes = np.isnan(cells)
        cells[holes] = 0
        products = (precision @ cells.reshape(len(rows), -1)).reshape(cells.shape)
        seen_instants = (~holes).astype(np.float32) @ np.ones(cells.shape[2], np.float32)
        where, first = np.ix_(rows, at), at[:, None] // count * count
        found = _eliminated(
            precision,
            products,
            (at[:, None] + np.arange(-1, 2)).clip(first, first + count - 1),
            seen_instants,
            loudness[where].T,
            np.asarray(expectation.residual)[rows],
            threshold,
        )
        surprise[where], blamed[where] = (each.T for each in found)
    surprise, loudness, blamed = (in_epochs(x, tuple(epochs)) for x in (surprise, loudness, blamed))
    return Scores(surprise, loudness, blamed, int(np.prod(coarse.grid(expectation.sfreq))))


def _eliminated(
    precision: np.ndarray,
    cell_products: Float[np.ndarray, "channel cell instant"],
    windows: Int[np.ndarray, "window 3"],
    seen_instants: Float[np.ndarray, "channel cell"],
    loudness: Float[np.ndarray, "window channel"],
    usual: np.ndarray,
    threshold: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Leaves out a window's missing channels and then its worst, one at a time.

    A window is three cells, and the products are those of the precision and the signal.
    Leaving one out is a step of Gaussian elimination on the precision, so nothing is inverted.
    """
    surprise, blamed = np.full(loudness.shape, np.nan), np.zeros(loudness.shape, bool)
    counts, squares = (
        sum(each.T[cells] for cells in windows.T)
        for each in (seen_instants, np.einsum("ijk,ijk->ij", cell_products, cell_products))
    )
    missing, out = np.isnan(loudness), np.zeros(loudness.shape, bool)
    products, live, counts = None, np.arange(len(windows)), np.maximum(counts, 1)
    pivots = np.tile(precision.diagonal(), (len(live), 1))
    columns = np.zeros((len(live), 0, len(precision)), np.float32)
    while len(live):
        gone, loud = out[live] | missing[live], loudness[live]
        gain = squares / (counts[live] * pivots)
        now = np.where(gone, np.nan, gain / usual)
        # When the state of the brain changes, every channel is surprising.
        bar = threshold * np.fmax(coarse.quantile(now, 0.3), 1)[:, None]
        is_own = (gain / pivots > _OWN_SHARE * loud) & (loud > _LOUD)
        is_bad = (is_own & (now > bar)) | ((loud > _HUGE) & (now > 10 * threshold))
        rank = np.where(missing[live] & ~out[live], np.inf, np.where(is_bad, gain, 0))
        surprise[live] = np.where(gone, surprise[live], now)
        more = rank.max(axis=1) > 0
        live, pivots, columns = (each[more] for each in (live, pivots, columns))
        if products is None:  # Most windows lose no channel, and are never laid out.
            shape = len(live), len(precision), 3 * cell_products.shape[2]
            products = (
                cell_products.take(windows[live], axis=1).swapaxes(0, 1).copy().reshape(shape)
            )
        elif not more.all():
            products = products[more]
        each, worst = np.arange(len(live)), rank[more].argmax(axis=1)
        out[live, worst], blamed[live, worst] = True, ~missing[live, worst]
        root = np.sqrt(pivots[each, worst])[:, None]
        column = (precision[worst] - (columns[each, :, worst][:, None] @ columns)[:, 0]) / root
        products -= column[:, :, None] * (products[each, worst] / root)[:, None]
        pivots, squares = (
            (pivots - column**2).clip(1e-3),
            np.einsum("ijk,ijk->ij", products, products),
        )
        columns = np.concatenate([columns, column[:, None]], axis=1)
    return surprise, blamed
