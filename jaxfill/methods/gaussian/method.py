"""The `gaussian` method: spans in the core channels first, then the channels outside the core."""

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.methods.base import Evidence, Fill, Method, Missing, Request
from jaxfill.methods.gaussian import constraints, core, outer
from jaxfill.methods.gaussian.bands import Bands
from jaxfill.methods.gaussian.windows import Windows
from jaxfill.numerics.pytrees import pytree
from jaxfill.numerics.signals import Signal

_NOISE_BLOCK = 4096


class Gaussian(Method):
    """The mean of a Gaussian process in space and time, given every observed sample."""

    name = "gaussian"
    has_std = True
    can_sample = True

    def fit(self, evidence: Evidence) -> "_Fitted":
        windows = Windows.suited_to(evidence.excerpts, evidence.sensors.sfreq)
        is_core = core.well_observed(evidence.excerpts)
        parts = [excerpt[is_core] for excerpt in evidence.excerpts]
        inner, filled = core.fit(parts, windows)
        beyond = None
        if not is_core.all():
            spread = inner.frame.spread
            unit = float(np.median(spread[spread > 1e-6 * spread.max()]))
            beyond = outer.fit(evidence, is_core, filled, Bands.suited_to(inner), unit)
        return _Fitted(is_core, inner, constraints.find(parts, inner.frame.spread), beyond)

    def fill(
        self, params: "_Fitted", signal: Signal, missing: Missing, request: Request = Request()
    ) -> Fill:
        return params(np.where(missing, np.nan, signal), request)


@pytree("gaussian.params")
class _Fitted:
    is_core: Bool[np.ndarray, " channel"]
    inner: core.Core
    exact: constraints.Constraints | None
    beyond: outer.Outer | None

    def __call__(self, signal: Signal, request: Request) -> Fill:
        inside = self.is_core
        length = signal.shape[1]
        noise = (
            _noise(request.seed, len(signal), request.start, length)
            if request.estimate == "sample"
            else None
        )

        def level_and_noise(rows: np.ndarray) -> tuple[Signal | None, Signal | None]:
            level = None
            if request.beyond is not None and np.isfinite(request.beyond.level[rows]).any():
                level = request.beyond.level[rows] @ np.linspace([1, 0], [0, 1], length).T
            return level, None if noise is None else noise[rows]

        known = signal if inside.all() else signal[inside]
        filled, filled_std = core.fill(self.inner, known, *level_and_noise(inside))
        if self.exact is not None and filled_std is not None:
            filled = constraints.enforce(self.exact, filled, np.isnan(known))
        if self.beyond is None:
            return Fill(filled, np.zeros(signal.shape) if filled_std is None else filled_std)
        values, std = np.zeros(signal.shape), np.zeros(signal.shape)
        if filled_std is not None:
            values[inside], std[inside] = filled, filled_std
        values[~inside], std[~inside] = outer.fill(
            self.beyond, signal[~inside], filled, filled_std, *level_and_noise(~inside)
        )
        return Fill(values, std)


def _noise(seed: int, channels: int, start: int, length: int) -> Float[np.ndarray, "channel time"]:
    """White noise that depends on the place in the recording, not on how it is cut into chunks."""
    first, skip = divmod(start, _NOISE_BLOCK)
    blocks = [
        np.random.default_rng([seed, block]).standard_normal((channels, _NOISE_BLOCK), np.float32)
        for block in range(first, (start + length) // _NOISE_BLOCK + 1)
    ]
    return np.concatenate(blocks, axis=1)[:, skip : skip + length]
