"""Baselines that read nothing but the damaged channel."""

import numpy as np

from jaxfill.methods import edges
from jaxfill.methods.base import Chunk, Evidence, Fill, Filler, Method, observed_mean
from jaxfill.methods.numerics import host_float64, pad_time, power_of_two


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
    length = signal.shape[1]
    with host_float64():
        filled = edges.interpolate(pad_time(signal, power_of_two(length), np.nan))
    return Fill(np.asarray(filled)[:, :length])
