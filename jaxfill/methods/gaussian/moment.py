"""What a fill learns from its own stretch: which samples are outliers, and how large its error is.

The process is stationary, and EEG is not. So a fill does not read glitches and artifacts, and its
variance follows a regression on the power and the leave-one-out error of the neighbouring channels.
The samples themselves stay as they are, since only detection overwrites anything.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from jaxfill.methods import surprise
from jaxfill.methods.base import Missing, Sensors
from jaxfill.methods.surprise import Assessment, Expectation
from jaxfill.numerics import geometry
from jaxfill.numerics.coarse import Cells, quantile
from jaxfill.numerics.leave_one_out import error_weights
from jaxfill.numerics.pytrees import pytree
from jaxfill.numerics.signals import Signal, bridged

_THRESHOLD = 2 * surprise.THRESHOLD  # Each false alarm takes a predictor from the fill.
_MOST_CHANNELS = 0.5  # What more of them share at an instant is likely in the lost one too.
_BESIDE_SECONDS = 1.0
# A misfit is a median leave-one-out error of so many times that at the fit, for so many cells.
_MISFIT, _MISFIT_CELLS = 1.5, 41
# The squared error of a lost channel grows with these powers of what its neighbours show. They are
# the coefficients of a regression on scalp EEG of six caps.
_SURPRISE, _LOUDNESS, _HISS = 0.25, 0.35, 0.25
_LEAST, _MOST = 0.05, 300.0
_OWN_SHARE = 0.9  # of what a channel shows beside its gap, beyond its neighbours
_OWN_CELLS = 12.0  # the standard deviation of the stretch that counts as beside
_FAR = 1e-6  # the weight of a channel that is no neighbour, for when all of those are out

RowCells = Float[np.ndarray, "row cell"]


@pytree("gaussian.moment")
class Moment:
    expectation: Expectation
    nearness: Float[np.ndarray, "channel channel"]  # the weight of each channel for each other

    @classmethod
    def of(cls, sensors: Sensors, expectation: Expectation | None) -> "Moment | None":
        return None if expectation is None else cls(expectation, _nearness(sensors, expectation))

    def assess(
        self, signal: Signal, rows: Int[np.ndarray, " row"]
    ) -> tuple[Missing, Float[np.ndarray, "row time"]]:
        """The outliers, and the factors on the std of `rows`. The signal has NaN in its gaps."""
        seen = surprise.assess(self.expectation, signal, _THRESHOLD)
        misfit = _log_misfit(seen, np.isnan(signal[rows]))
        factors = _std_factors(np.asarray(self.nearness)[rows], seen, rows, misfit, signal.shape[1])
        return _outliers(seen, signal, self.expectation.sfreq), factors


def _outliers(seen: Assessment, signal: Signal, sfreq: float) -> Missing:
    if not seen.odd.any():
        return seen.glitches
    missing = np.isnan(signal)
    found, odd, damaged = seen.odd_samples(signal), seen.odd.any(axis=1), missing.any(axis=1)
    observed = len(missing) - missing[damaged].sum(axis=0, dtype=np.int32)
    found[odd] &= found[odd].sum(axis=0, dtype=np.int32) <= _MOST_CHANNELS * observed
    # A fill must join the channel's own samples, which may be those of a discharge.
    rows, width = odd & damaged, 2 * round(_BESIDE_SECONDS * sfreq) + 1
    found[rows] &= ~ndimage.maximum_filter1d(missing[rows], width)
    return found | seen.glitches


def _std_factors(
    weights: Float[np.ndarray, "row channel"],
    seen: Assessment,
    rows: Int[np.ndarray, " row"],
    misfit: Float[np.ndarray, " cell"],
    length: int,
) -> Float[np.ndarray, "row time"]:
    """About 1 at an ordinary moment."""
    terms = ((_SURPRISE, seen.surprise), (_LOUDNESS, seen.loudness), (_HISS, seen.hiss))
    growth = np.sum([power * np.log(each.clip(_LEAST, _MOST)) for power, each in terms], axis=0)
    # A channel's own error is its surprise among the slow waves, and its hiss above them.
    own = np.log(((seen.surprise[rows] + seen.hiss[rows]) / 2).clip(_LEAST, _MOST))
    # The fill does not read an artifact, which thus says nothing of its error.
    logs = local(weights, np.where(seen.odd, np.nan, growth), own, _OWN_CELLS)
    # Where the whole cap is predicted worse than at the fit, so is a lost channel.
    logs = np.where(misfit > np.log(_MISFIT), np.maximum(logs, misfit), logs)
    centres, times = (np.arange(logs.shape[1]) + 0.5) * seen.size, np.arange(length)
    return np.array([np.interp(times, centres, row) for row in np.exp(logs / 2)])


def local(
    weights: Float[np.ndarray, "row channel"], logs: Cells, own: RowCells, beside: float
) -> RowCells:
    """The neighbours' `logs`, moved towards each row's `own` within about `beside` cells of those.

    Both are NaN where nothing was observed.
    """
    is_read = np.isfinite(logs)
    with np.errstate(invalid="ignore", divide="ignore"):
        around = weights @ np.where(is_read, logs, 0) / (weights @ is_read)
    around, is_seen = bridged(around), np.isfinite(own)
    if not is_seen.any():
        return around
    sums, shares = ndimage.gaussian_filter1d(
        [np.where(is_seen, own - around, 0), is_seen], beside, mode="constant"
    )
    return np.asarray(around + _OWN_SHARE * sums / (shares + 0.1))


def _log_misfit(seen: Assessment, missing: Missing) -> Float[np.ndarray, " cell"]:
    """The median surprise of all channels, smoothed over time."""
    logs = np.log(quantile(seen.surprise, 0.5, axis=0).clip(_LEAST))
    # The edge of a gap raises the surprise of the other channels, in its cell and the two beside.
    edges = np.flatnonzero((missing[:, 1:] != missing[:, :-1]).any(axis=0)) // seen.size
    logs[(edges[:, None] + np.arange(-1, 2)).clip(0, len(logs) - 1)] = np.nan
    return np.asarray(ndimage.median_filter(bridged(logs), _MISFIT_CELLS, mode="reflect"))


def _nearness(sensors: Sensors, expectation: Expectation) -> Float[np.ndarray, "channel channel"]:
    """By partial correlation for a channel that the fit saw, and else by distance."""
    is_known = np.asarray(expectation.level) > 0
    weights = error_weights(np.linalg.inv(np.asarray(expectation.correlation, float)))
    weights = weights * weights.T
    if not is_known.all():
        distances = np.where(is_known, geometry.distances(sensors.places), np.nan)
        nearest = np.where(distances > 0, distances, np.inf).min(axis=1, keepdims=True)
        by_place = np.nan_to_num(np.exp(-2 * distances / nearest))
        weights = np.where(is_known[:, None], weights, by_place)
    return (weights + _FAR) * ~np.eye(len(is_known), dtype=bool)
