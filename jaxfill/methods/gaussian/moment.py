"""What a fill learns from its own stretch: which samples are outliers, and how large its error is.

The process is stationary, and EEG is not. So a fill does not read glitches and artifacts, and its
variance follows a regression on the power and the leave-one-out error of the neighbouring channels.
The samples themselves stay as they are, since only detection overwrites anything.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

from jaxfill.methods import surprise
from jaxfill.methods.base import Sensors
from jaxfill.methods.surprise import Assessment, Expectation
from jaxfill.numerics import geometry
from jaxfill.numerics.arrays import in_any_epoch, possibly_true
from jaxfill.numerics.coarse import Cells, quantile
from jaxfill.numerics.leave_one_out import error_weights
from jaxfill.numerics.pytrees import pytree
from jaxfill.numerics.signals import Masks, Signals, bridged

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

Chosen = Bool[np.ndarray, "*epoch channel"]  # the rows, which are numbered through all epochs
RowCells = Float[np.ndarray, "row cell"]


@pytree("gaussian.moment")
class Moment:
    expectation: Expectation
    nearness: Float[np.ndarray, "channel channel"]  # the weight of each channel for each other

    @classmethod
    def of(cls, sensors: Sensors, expectation: Expectation | None) -> "Moment | None":
        return None if expectation is None else cls(expectation, _nearness(sensors, expectation))

    def assess(
        self, signal: Signals, missing: Masks, rows: Chosen
    ) -> tuple[Masks, Float[np.ndarray, "row time"]]:
        """The outliers, and the factors on the std of `rows`. The signal has NaN in its gaps."""
        seen = surprise.assess(self.expectation, signal, _THRESHOLD)
        factors = _std_factors(np.asarray(self.nearness), seen, rows, _log_misfit(seen, missing))
        outliers = _outliers(seen, signal, missing, self.expectation.sfreq)
        return outliers, _at_each_sample(factors, seen.size)[:, : signal.shape[-1]]


def _outliers(seen: Assessment, signal: Signals, missing: Masks, sfreq: float) -> Masks:
    if not seen.odd.any():
        return seen.glitches
    found = seen.odd_samples(signal)
    count, lost = (mask.sum(axis=-2, keepdims=True, dtype=np.int16) for mask in (found, missing))
    found &= count <= _MOST_CHANNELS * (signal.shape[-2] - lost)
    # A fill must join the channel's own samples, which may be those of a discharge.
    rows, width = (
        seen.odd.any(axis=-1) & missing.any(axis=-1),
        2 * round(_BESIDE_SECONDS * sfreq) + 1,
    )
    found[rows] &= ~ndimage.maximum_filter1d(missing[rows], width)
    return found | seen.glitches


def _std_factors(
    weights: Float[np.ndarray, "channel channel"],
    seen: Assessment,
    rows: Chosen,
    misfit: Float[np.ndarray, "*epoch cell"],
) -> RowCells:
    """About 1 at an ordinary moment."""
    terms = ((_SURPRISE, seen.surprise), (_LOUDNESS, seen.loudness), (_HISS, seen.hiss))
    growth = np.sum([power * np.log(each.clip(_LEAST, _MOST)) for power, each in terms], axis=0)
    # A channel's own error is its surprise among the slow waves, and its hiss above them.
    own = np.log(((seen.surprise[rows] + seen.hiss[rows]) / 2).clip(_LEAST, _MOST))
    # The fill does not read an artifact, which thus says nothing of its error.
    logs = local(weights, np.where(seen.odd, np.nan, growth), rows, own, _OWN_CELLS)
    # Where the whole cap is predicted worse than at the fit, so is a lost channel.
    misfit = np.broadcast_to(misfit[..., None, :], growth.shape)[rows]
    return np.exp(np.where(misfit > np.log(_MISFIT), np.maximum(logs, misfit), logs) / 2)


def _at_each_sample(cells: RowCells, size: int) -> Float[np.ndarray, "row time"]:
    """Straight lines between the middles of the cells."""
    places = (np.arange(size) - size / 2) / size
    hats = (1 - np.abs(places - np.arange(-1, 2)[:, None])).clip(0)
    threes = (np.arange(cells.shape[1])[:, None] + np.arange(-1, 2)).clip(0, cells.shape[1] - 1)
    return np.asarray(cells.take(threes, axis=1) @ hats).reshape(len(cells), len(threes) * size)


def local(
    weights: Float[np.ndarray, "*#epoch channel channel"],
    logs: Cells,
    rows: Chosen,
    own: RowCells,
    beside: float,
) -> RowCells:
    """The neighbours' `logs`, moved towards each row's `own` within about `beside` cells of those.

    Both are NaN where nothing was observed.
    """
    is_read, some = np.isfinite(logs), possibly_true(in_any_epoch(rows))
    sums, shares = (
        (weights[..., some, :] @ each)[rows[..., some]]
        for each in (np.where(is_read, logs, 0), is_read.astype(float))
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        around, is_seen = bridged(sums / shares), np.isfinite(own)
    if not is_seen.any():
        return around
    sums, shares = ndimage.gaussian_filter1d(
        [np.where(is_seen, own - around, 0), is_seen], beside, mode="constant"
    )
    return np.asarray(around + _OWN_SHARE * sums / (shares + 0.1))


def _log_misfit(seen: Assessment, missing: Masks) -> Float[np.ndarray, "*epoch cell"]:
    """The median surprise of all channels, smoothed over time."""
    logs = np.log(quantile(seen.surprise, 0.5, axis=-2).clip(_LEAST))
    # The edge of a gap raises the surprise of the other channels, in its cell and the two beside.
    *epochs, edges = (missing[..., 1:] != missing[..., :-1]).any(axis=-2).nonzero()
    for shift in (-1, 0, 1):
        logs[*epochs, (edges // seen.size + shift).clip(0, logs.shape[-1] - 1)] = np.nan
    return np.asarray(ndimage.median_filter(bridged(logs), (*[1] * len(epochs), _MISFIT_CELLS)))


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
