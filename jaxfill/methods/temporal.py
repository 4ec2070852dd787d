"""Baselines that read nothing but the damaged channel."""

import numpy as np
from jaxtyping import Float

from jaxfill.methods.base import Evidence, Fill, Method, Missing, Request
from jaxfill.numerics.signals import Signal, observed_mean


class Zero(Method):
    """Zeros: what the papers compare with, and no repair."""

    name = "zero"

    def fit(self, evidence: Evidence) -> None:
        return None

    def fill(
        self, params: None, signal: Signal, missing: Missing, request: Request = Request()
    ) -> Fill:
        return Fill(np.zeros_like(signal))


class Mean(Method):
    """The channel's mean."""

    name = "mean"

    def fit(self, evidence: Evidence) -> Float[np.ndarray, " channel"]:
        return observed_mean(evidence.excerpts)

    def fill(
        self, params: np.ndarray, signal: Signal, missing: Missing, request: Request = Request()
    ) -> Fill:
        return Fill(np.broadcast_to(params[:, None], signal.shape))


class Linear(Method):
    """A straight line across each gap."""

    name = "linear"

    def fit(self, evidence: Evidence) -> None:
        return None

    def fill(
        self, params: None, signal: Signal, missing: Missing, request: Request = Request()
    ) -> Fill:
        values = np.where(missing, np.nan, signal)
        if request.boundary is not None:
            ends = values[:, [0, -1]]
            values[:, [0, -1]] = np.where(np.isnan(ends), request.boundary.line, ends)
        for row, lost in zip(values, np.isnan(values), strict=True):
            if lost.any() and not lost.all():
                row[lost] = np.interp(np.flatnonzero(lost), np.flatnonzero(~lost), row[~lost])
        return Fill(values)
