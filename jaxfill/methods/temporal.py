"""Baselines that read nothing but the damaged channel."""

import numpy as np

from jaxfill.methods.base import Chunk, Evidence, Fill, Filler, Method, observed_mean


class Zero(Method):
    """Zeros: what the papers compare with, and no repair."""

    name = "zero"

    def fit(self, evidence: Evidence) -> Filler:
        return lambda chunk: Fill(np.zeros_like(chunk.signal))


class Mean(Method):
    """The channel's mean."""

    name = "mean"

    def fit(self, evidence: Evidence) -> Filler:
        mean = observed_mean(evidence.excerpts)[:, None]
        return lambda chunk: Fill(np.broadcast_to(mean, chunk.signal.shape))


class Linear(Method):
    """A straight line across each gap."""

    name = "linear"

    def fit(self, evidence: Evidence) -> Filler:
        return _fill_linear


def _fill_linear(chunk: Chunk) -> Fill:
    signal = chunk.signal.copy()
    if chunk.line is not None:
        ends = signal[:, [0, -1]]
        signal[:, [0, -1]] = np.where(np.isnan(ends), chunk.line, ends)
    for row, missing in zip(signal, np.isnan(signal), strict=True):
        if missing.any() and not missing.all():
            row[missing] = np.interp(
                np.flatnonzero(missing), np.flatnonzero(~missing), row[~missing]
            )
    return Fill(signal)
