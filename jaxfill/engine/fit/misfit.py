"""Whether a recording is like the one that a model was fitted on.

Each channel is predicted from the others under the fit's covariance. No method is involved, so the
test serves them all and costs next to nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.numerics.leave_one_out import error_variance, error_weights
from jaxfill.numerics.pytrees import pytree, static

_LAG_SECONDS = 0.05  # differences over this time hold the signal, and no offset or drift
_LEAST_OBSERVED = 0.8  # of the time, for a channel to take part
_LEAST_INSTANTS = 50
_INSTANTS_TO_REFIT = 30  # for each channel
_MOST_INSTANTS = 8192
_RIDGE = 1e-3  # of each variance; keeps exact relations between channels from deciding


class Comparison(NamedTuple):
    """The median channel's squared error under the fit's covariance, over two others."""

    to_fit: float  # over the error at the fit, which is what the error bars expect
    # The fit's channels summed to zero, and now the rest do, as if the lost ones were flat.
    is_rereferenced: bool = False
    to_own: float = 1.0  # over the error under the recording's own covariance; 1 if it is too short


@pytree("correlations")
class Correlations:
    lag: int = static()  # samples
    rows: Bool[np.ndarray, " channel"]  # those for which `covariance` holds
    covariance: Float[np.ndarray, "channel channel"]
    typical_error: float  # standardised, at the fit

    def compare(self, signals: Sequence[np.ndarray]) -> Comparison | None:
        """None if there are too few samples."""
        rows, changes = _changes(signals, self.lag, self.rows)
        if changes.shape[1] < _LEAST_INSTANTS or not self.typical_error:
            return None
        left, whole = (self.covariance[np.ix_(each, each)] for each in (rows, self.rows))
        errors, expected = _errors(left, changes)
        typical, is_rereferenced = self.typical_error, False
        if len(left) < len(whole):
            # A lost channel breaks an exact relation, such as that of the average reference.
            typical *= _share_without_ridge(left) / _share_without_ridge(whole)
            sums = np.mean(changes.sum(axis=0) ** 2) / np.mean(changes**2)
            is_rereferenced = whole.sum() < 2 * _RIDGE * whole.trace() and bool(sums < _RIDGE)
        to_fit = float(np.median(errors / expected) / typical) ** 2
        if changes.shape[1] < _INSTANTS_TO_REFIT * len(changes):
            return Comparison(to_fit, is_rereferenced)
        least = _errors(_covariance(changes), changes)[0].clip(1e-300)
        return Comparison(to_fit, is_rereferenced, float(np.median(errors / least)) ** 2)


def measure(signals: Sequence[np.ndarray], sfreq: float) -> Correlations | None:
    """None if the channels are too seldom observed together."""
    lag = max(round(_LAG_SECONDS * sfreq), 1)
    rows, changes = _changes(signals, lag, np.ones(len(signals[0]), bool))
    if changes.shape[1] < max(_LEAST_INSTANTS, 5 * len(changes)):
        return None
    own, covariance = _covariance(changes), np.zeros((len(rows), len(rows)))
    covariance[np.ix_(rows, rows)] = own
    return Correlations(lag, rows, covariance, float(np.median(np.divide(*_errors(own, changes)))))


def _changes(
    signals: Sequence[np.ndarray], lag: int, among: Bool[np.ndarray, " channel"]
) -> tuple[Bool[np.ndarray, " channel"], Float[np.ndarray, "row instant"]]:
    """The channels that are mostly there and vary, at instants at which all of those are."""
    step = sum(signal.shape[1] for signal in signals) // _MOST_INSTANTS + 1
    changes = np.hstack(
        [x[:, lag::step] - x[:, : max(x.shape[1] - lag, 0) : step] for x in signals]
    )
    seen = np.isfinite(changes).sum(axis=1)
    rows = among & (seen >= _LEAST_OBSERVED * np.median(seen)) & np.nan_to_num(changes).any(axis=1)
    return rows, changes[rows][:, np.isfinite(changes[rows]).all(axis=0) & rows.any()]


def _covariance(changes: Float[np.ndarray, "row instant"]) -> Float[np.ndarray, "row row"]:
    covariance = changes @ changes.T / changes.shape[1]
    return covariance + np.diag(_RIDGE * covariance.diagonal() + 1e-300)


def _share_without_ridge(covariance: Float[np.ndarray, "row row"]) -> float:
    """How much of the median channel's expected std is the data's, and not the ridge's."""
    precision = np.linalg.inv(covariance)
    of_ridge = error_weights(precision) ** 2 @ covariance.diagonal() * _RIDGE / (1 + _RIDGE)
    return float(np.median(np.sqrt((1 - of_ridge / error_variance(precision)).clip(1e-12))))


def _errors(
    covariance: Float[np.ndarray, "row row"], changes: Float[np.ndarray, "row instant"]
) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, " row"]]:
    """Each channel's median error, so that no artifact decides, and its expected std."""
    precision = np.linalg.inv(covariance)
    errors = np.median(np.abs(error_weights(precision) @ changes), axis=1)
    return errors, np.sqrt(error_variance(precision))
