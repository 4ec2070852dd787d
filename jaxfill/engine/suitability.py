"""Whether a recording is like the one that a model was fitted on.

With the precision matrix `P` of the channels at the fit, `(P x)_i / sqrt(P_ii)` is the standardised
error of predicting channel i from the others. It grows when the channels relate in another way, and
follows any change of unit. No method is involved, so the test serves all and costs next to nothing.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.numerics.pytrees import pytree, static

_LAG_SECONDS = 0.05  # differences over this time hold the signal, and no offset or drift
_LEAST_OBSERVED = 0.8  # of the time, for a channel to take part
_LEAST_INSTANTS = 50
_MOST_INSTANTS = 8192
_RIDGE = 1e-3  # of each variance; keeps exact relations between channels from deciding


@pytree("correlations")
class Correlations:
    lag: int = static()  # samples
    rows: Bool[np.ndarray, " channel"]  # those for which `covariance` holds
    covariance: Float[np.ndarray, "channel channel"]
    typical_error: float  # standardised, at the fit

    def error_ratio(self, signals: Sequence[np.ndarray]) -> float | None:
        """The median channel's squared error over that at the fit. None for too few samples."""
        rows, changes = _changes(signals, self.lag, self.rows)
        if changes.shape[1] < _LEAST_INSTANTS or not self.typical_error:
            return None
        return (
            _typical_error(self.covariance[np.ix_(rows, rows)], changes) / self.typical_error
        ) ** 2


def measure(signals: Sequence[np.ndarray], sfreq: float) -> Correlations | None:
    """None if the channels are too seldom observed together."""
    lag = max(round(_LAG_SECONDS * sfreq), 1)
    rows, changes = _changes(signals, lag, np.ones(len(signals[0]), bool))
    if changes.shape[1] < max(_LEAST_INSTANTS, 5 * len(changes)):
        return None
    own = changes @ changes.T / changes.shape[1]
    own += _RIDGE * np.diag(own.diagonal())
    covariance = np.zeros((len(rows), len(rows)))
    covariance[np.ix_(rows, rows)] = own
    return Correlations(lag, rows, covariance, _typical_error(own, changes))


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


def _typical_error(covariance: np.ndarray, changes: np.ndarray) -> float:
    """Medians, so that neither an artifact nor a bad channel decides."""
    precision = np.linalg.inv(covariance)
    errors = precision @ changes / np.sqrt(precision.diagonal())[:, None]
    return float(np.median(np.median(np.abs(errors), axis=1)))
