"""The usual sizes and correlations of a block of EEG, against which its artifacts are judged.

Without a fitted model they are the block's own. With one they are shrunk towards the model's, so
that an artifact which fills a short block does not pass for usual. For a block of `t` seconds,

    size = clip(own, gain prior / c, gain prior c),    c = 1 + t / T,
    correlation = prior / c + own (1 - 1 / c).

The gain is common to all channels and comes from the block, so another unit changes nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.core import labels
from jaxfill.methods import surprise
from jaxfill.methods.surprise import Expectation
from jaxfill.numerics import coarse
from jaxfill.numerics.coarse import Cells
from jaxfill.numerics.signals import Signal

Sizes = Float[np.ndarray, " channel"]
Learned = Sequence[tuple[Sequence[int], Expectation]]  # with the indices of their channels

_PRIOR_SECONDS = 10.0  # T: a block of this length weighs as much as the model
_LEAST_OWN_SECONDS = 5.0  # in less, one blink makes a channel look large
_LONG_SECONDS = 6.0
_MOST_DERIVATIONS = 4  # of one electrode


@dataclass(frozen=True)
class Statistics:
    raw: Signal  # NaN in the gaps and between segments
    signal: Signal  # the same without mains hum
    hum: Cells  # its power
    expectation: Expectation
    on_scalp: bool
    names: Sequence[str]
    # Of the block's median amplitude above 25 Hz. It is under 1 where a model expects less.
    usual_share: Sizes | float = 1.0

    @property
    def sfreq(self) -> float:
        return self.expectation.sfreq

    @cached_property
    def level(self) -> Sizes:
        """The usual size below about 25 Hz; NaN for a channel that cannot be judged."""
        return np.where(self.expectation.level > 0, self.expectation.level, np.nan)

    @cached_property
    def fast(self) -> Cells:
        """The power above about 25 Hz."""
        every, size = coarse.grid(self.sfreq)
        rows, length = self.signal.shape
        rest = np.full((rows, self.hum.shape[1] * size, every), np.nan)
        rest.reshape(rows, -1)[:, :length] = self.signal
        rest -= (rest @ np.full(every, 1 / every))[..., None]
        return coarse.power(rest.reshape(rows, -1, size * every))

    @cached_property
    def fast_level(self) -> Sizes:
        return self._usual(self.fast)

    @cached_property
    def hum_level(self) -> Sizes:
        return self._usual(self.hum)

    def _usual(self, power: Cells) -> Sizes:
        size = self.usual_share * np.sqrt(coarse.quantile(power, 0.5))
        return np.where(self.level > 0, size, np.nan)

    @cached_property
    def linked(self) -> Bool[np.ndarray, "channel channel"]:
        """Which derivations have an electrode in common. Every channel is linked to itself."""
        poles = [set(labels.derivation(name) or ()) for name in self.names]
        found = np.eye(len(poles), dtype=bool)
        for electrode in set().union(*poles):
            has = np.array([electrode in own for own in poles])
            # One that many share is a common reference, as in `C3-Cz`.
            if has.sum() <= _MOST_DERIVATIONS:
                found |= np.outer(has, has)
        return found

    def excerpt(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Without offset or drift, and with zeros in the gaps."""
        inner = self.signal[rows, start:stop]
        if stop - start > _LONG_SECONDS * self.sfreq:
            return np.nan_to_num(coarse.without_drift(inner, self.sfreq))
        # A filter would smear a large wave, so a line joins the levels to each side of it.
        flank = max(round(0.25 * self.sfreq), 1)
        before = _offset(self.signal[rows, max(start - flank, 0) : start], inner[:, :flank])
        after = _offset(self.signal[rows, stop : stop + flank], inner[:, -flank:])
        before, after = (np.where(np.isnan(a), b, a) for a, b in ((before, after), (after, before)))
        return np.nan_to_num(inner - np.linspace(before, after, inner.shape[1], axis=1))


def of_block(
    raw: Signal,
    without_hum: tuple[Signal, Cells],
    sfreq: float,
    on_scalp: bool,
    names: Sequence[str],
    prior: Expectation | None,
) -> tuple[Statistics, Statistics] | None:
    """Those by which stretches are judged, and those by which whole channels are compared.

    The second are the block's own if it is long enough, since shrinkage would hide a wrong gain.
    """
    signal, hum = without_hum
    own = surprise.fit([signal], sfreq)
    measured = Statistics(raw, signal, hum, own, on_scalp, names) if own else None
    if prior is None:
        return (measured, measured) if measured else None
    seconds = np.isfinite(signal).any(axis=0).sum() / sfreq
    own = own or _sizes_only(signal, sfreq, prior)
    expectation = _shrunk(own, prior, 1 + seconds / _PRIOR_SECONDS)
    share = np.minimum(expectation.step / np.where(own.step > 0, own.step, np.inf), 1)
    shrunk = Statistics(raw, signal, hum, expectation, on_scalp, names, share)
    return shrunk, measured if measured and seconds >= _LEAST_OWN_SECONDS else shrunk


def prior_for(picks: Sequence[int], learned: Learned) -> Expectation | None:
    """The expectation for these channels in their order, with a level of 0 for those it lacks."""
    for indices, model in learned:
        place = {pick: row for row, pick in enumerate(indices)}
        rows = np.array([place.get(pick, -1) for pick in picks])
        is_known = (rows >= 0) & (np.asarray(model.level)[rows] > 0)
        if is_known.any():
            correlation = np.asarray(model.correlation, float)[np.ix_(rows, rows)]
            return replace(
                model,
                correlation=np.where(np.outer(is_known, is_known), correlation, np.eye(len(rows))),
                level=is_known * np.asarray(model.level, float)[rows],
                residual=np.where(is_known, np.asarray(model.residual, float)[rows], 1),
                step=is_known * np.asarray(model.step, float)[rows],
                steepest=is_known * np.asarray(model.steepest, float)[rows],
            )
    return None


def level(signal: Signal, sfreq: float) -> Sizes:
    """The median root mean square from 0.5 to 25 Hz."""
    return _median_size(coarse.slow(signal, sfreq))


def _median_size(cells: Float[np.ndarray, "channel cell sample"]) -> Sizes:
    return np.asarray(np.sqrt(np.nan_to_num(coarse.quantile(coarse.power(cells), 0.5))))


def _sizes_only(signal: Signal, sfreq: float, prior: Expectation) -> Expectation:
    """For a block that is too short for a fit. It adds no channel to those of the prior."""
    slow, step = level(signal, sfreq), _median_size(coarse.steps(signal, sfreq))
    return replace(prior, level=slow * (prior.level > 0), step=step, sfreq=sfreq)


def _shrunk(own: Expectation, prior: Expectation, limit: float) -> Expectation:
    def clipped(sizes: Sizes, usual: Sizes) -> Sizes:
        if not (both := (sizes > 0) & (usual > 0)).any():
            return sizes
        # Just under the median, so that one loud channel of two is not taken for the gain.
        expected = usual * coarse.quantile(sizes[both] / usual[both], 0.4)
        return np.where(both, sizes.clip(expected / limit, expected * limit), sizes)

    return replace(
        own,
        level=clipped(own.level, prior.level),
        step=clipped(own.step, prior.step),
        correlation=own.correlation + (prior.correlation - own.correlation) / limit,
        residual=own.residual + (prior.residual - own.residual) / limit,
    )


def _offset(outside: np.ndarray, inside: np.ndarray) -> np.ndarray:
    level = coarse.quantile(outside if outside.size else inside, 0.5)
    if (is_lost := np.isnan(level)).any():
        level[is_lost] = coarse.quantile(inside[is_lost], 0.5)
    return level


def median(sizes: np.ndarray) -> float:
    """Over the channels that have a size."""
    known = sizes[np.isfinite(sizes)]
    return float(np.median(known)) if len(known) else np.nan
