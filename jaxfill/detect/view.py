"""What the rules for EEG and intracranial EEG all look at, worked out once for a block."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.core import labels
from jaxfill.detect import mains
from jaxfill.detect.windows import Signal
from jaxfill.methods import surprise
from jaxfill.numerics import coarse
from jaxfill.numerics.coarse import Cells

Sizes = Float[np.ndarray, " channel"]

_LONG_SECONDS = 6.0
_MOST_DERIVATIONS = 4  # of one electrode


@dataclass(frozen=True)
class View:
    raw: Signal  # NaN in the gaps and between segments
    signal: Signal  # the same without mains hum
    hum: Cells  # its power
    expectation: surprise.Expectation
    on_scalp: bool
    names: Sequence[str]

    @classmethod
    def of(cls, raw: Signal, sfreq: float, on_scalp: bool, names: Sequence[str]) -> "View | None":
        signal, hum = mains.split(raw, sfreq)
        expectation = surprise.fit([signal], sfreq)
        return cls(raw, signal, hum, expectation, on_scalp, names) if expectation else None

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
        return np.where(self.level > 0, np.sqrt(coarse.quantile(self.fast, 0.5)), np.nan)

    @cached_property
    def hum_level(self) -> Sizes:
        return np.where(self.level > 0, np.sqrt(coarse.quantile(self.hum, 0.5)), np.nan)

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
        before = _level(self.signal[rows, max(start - flank, 0) : start], inner[:, :flank])
        after = _level(self.signal[rows, stop : stop + flank], inner[:, -flank:])
        before, after = (np.where(np.isnan(a), b, a) for a, b in ((before, after), (after, before)))
        return np.nan_to_num(inner - np.linspace(before, after, inner.shape[1], axis=1))


def _level(outside: np.ndarray, inside: np.ndarray) -> np.ndarray:
    level = coarse.quantile(outside if outside.size else inside, 0.5)
    return np.where(np.isnan(level), coarse.quantile(inside, 0.5), level)


def middle(sizes: np.ndarray) -> float:
    """The median of the channels that have one."""
    known = sizes[np.isfinite(sizes)]
    return float(np.median(known)) if len(known) else np.nan
