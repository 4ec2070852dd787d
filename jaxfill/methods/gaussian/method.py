"""The `gaussian` method: spans in the core channels first, then the channels outside the core."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.methods.base import Chunk, Evidence, Fill, Filler, Method, Signal
from jaxfill.methods.gaussian import constraints, core, outer
from jaxfill.methods.gaussian.bands import Bands
from jaxfill.methods.gaussian.windows import Windows

_NOISE_BLOCK = 4096


class Gaussian(Method):
    """The mean of a Gaussian process in space and time, given every observed sample."""

    name = "gaussian"
    has_std = True
    can_sample = True

    def fit(self, evidence: Evidence) -> Filler:
        windows = Windows.suited_to(evidence.excerpts, evidence.sensors.sfreq)
        is_core = core.well_observed(evidence.excerpts)
        parts = [excerpt[is_core] for excerpt in evidence.excerpts]
        inner, filled = core.fit(parts, windows)
        beyond = None
        if not is_core.all():
            spread = inner.frame.spread
            unit = float(np.median(spread[spread > 1e-6 * spread.max()]))
            beyond = outer.fit(evidence, is_core, filled, Bands.suited_to(inner), unit)
        return _Fitted(
            is_core, inner, constraints.find(parts, inner.frame.spread), beyond, evidence.seed
        )


@dataclass(frozen=True)
class _Fitted:
    is_core: Bool[np.ndarray, " channel"]
    inner: core.Core
    exact: constraints.Constraints | None
    beyond: outer.Outer | None
    seed: int

    def __call__(self, chunk: Chunk) -> Fill:
        signal, inside = chunk.signal, self.is_core
        length = signal.shape[1]
        level = None if chunk.level is None else chunk.level @ np.linspace([1, 0], [0, 1], length).T
        noise = _noise(self.seed, len(signal), chunk.start, length) if chunk.sample else None
        values, variance = np.empty_like(signal), np.empty_like(signal)
        values[inside], variance[inside] = core.fill(
            self.inner, signal[inside], *_rows((level, noise), inside)
        )
        if self.exact is not None:
            values[inside] = constraints.enforce(
                self.exact, values[inside], np.isnan(signal[inside])
            )
        if self.beyond is not None:
            values[~inside], variance[~inside] = outer.fill(
                self.beyond,
                signal[~inside],
                values[inside],
                variance[inside],
                *_rows((level, noise), ~inside),
            )
        return Fill(values, np.sqrt(variance))


def _rows(signals: Sequence[Signal | None], rows: np.ndarray) -> list[Signal | None]:
    return [None if signal is None else signal[rows] for signal in signals]


def _noise(seed: int, channels: int, start: int, length: int) -> Float[np.ndarray, "channel time"]:
    """White noise that depends on the place in the recording, not on how it is cut into chunks."""
    first, skip = divmod(start, _NOISE_BLOCK)
    blocks = [
        np.random.default_rng([seed, block]).standard_normal((channels, _NOISE_BLOCK), np.float32)
        for block in range(first, (start + length) // _NOISE_BLOCK + 1)
    ]
    return np.concatenate(blocks, axis=1)[:, skip : skip + length]
