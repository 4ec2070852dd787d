"""Baselines that fill a sample by a weighted sum of the other channels at the same instant.

They run on the host in float64, with one set of weights for each pattern of missing channels. Large
offsets and drifts stay each channel's own, and one without samples gets the weighted sum of those.
"""

import abc

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfill.methods.base import Evidence, Fill, Method, Missing, Request, Sensors
from jaxfill.numerics import geometry, splines
from jaxfill.numerics.covariance import covariance_with_gaps, pick_columns
from jaxfill.numerics.drift import slow_part
from jaxfill.numerics.pytrees import pytree, static
from jaxfill.numerics.signals import Signal, observed_mean

Square = Float[np.ndarray, "channel channel"]
Pattern = Bool[np.ndarray, " channel"]
Offsets = Float[np.ndarray, "channel #time"]
Mixing = Float[np.ndarray, "lost usable"]

Instants = Bool[np.ndarray, " time"]

_RIDGE = 1e-3  # of the regression, on the diagonal of the correlation matrix
_EM_ROUNDS = 30
_OTHER_OFFSET = 5.0  # standard deviations from the fitted mean, beyond which it is not believed
# In standard deviations. With less, the spline is exactly MNE-Python's. In a signal of under so
# many seconds, a slow wave looks like an offset.
_LEAST_OFFSET, _LEAST_BRIEF_OFFSET, _BRIEF_SECONDS = 1.0, 10.0, 3.0
_MEDIAN_SAMPLES = 256


@pytree("spatial params")
class SpatialParams:
    used: Bool[np.ndarray, " channel"]  # the other channels are neither read nor filled
    pairwise: Float[np.ndarray, "used used"]  # a kernel, distances or a covariance
    sfreq: float | None = static(default=None, kw_only=True)  # if None, offsets do not drift


@pytree("regression params")
class RegressionParams(SpatialParams):
    mean: Float[np.ndarray, " used"]
    std: Float[np.ndarray, " used"]


def spline_kernel(sensors: Sensors) -> Float[np.ndarray, "placed placed"]:
    """Perrin's kernel between the channels that have a position."""
    origin = np.array(sensors.head_origin, float) if sensors.head_origin else None
    return splines.kernel(splines.directions(sensors.positions[sensors.placed], origin))


def regression_weights(covariance: Square, usable: Pattern) -> Mixing:
    """The least-squares weights that a covariance implies."""
    return np.linalg.solve(covariance[usable][:, usable], covariance[usable][:, ~usable]).T


def spline_weights(kernel: Square, usable: Pattern) -> Mixing:
    """Spherical-spline weights with MNE-Python's ridge. Each row sums to 1."""
    return regression_weights(splines.bordered(kernel), np.append(usable, True))[:, :-1]


def neighbour_weights(distance: Square, usable: Pattern) -> Mixing:
    """Inverse-distance weights of the three nearest usable electrodes, and any tied with them."""
    distance = distance[~usable][:, usable] + 1e-6 * distance.max() + 1e-30
    third = np.sort(distance, axis=1)[:, min(2, usable.sum() - 1), None]
    weights = np.where(distance <= third * (1 + 1e-9), 1 / distance, 0.0)
    return weights / weights.sum(axis=1, keepdims=True)


def times_by_pattern(
    missing: Bool[np.ndarray, "channel time"], wanted: Instants
) -> list[Int[np.ndarray, " _"]]:
    """The `wanted` instants, grouped by which channels are missing."""
    times = np.flatnonzero(wanted)
    if not len(times):
        return []
    # Most instants lack the same channels as the one before, so only the others are sorted.
    patterns = missing[missing.any(axis=1)].take(times, axis=1)
    is_new = np.r_[True, (patterns[:, 1:] != patterns[:, :-1]).any(axis=0)]
    packed = np.ascontiguousarray(np.packbits(missing[:, times[is_new]], axis=0).T)
    _, which = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)
    which = which[is_new.cumsum() - 1]
    return np.split(times[np.argsort(which, kind="stable")], np.cumsum(np.bincount(which))[:-1])


class _Spatial(Method):
    @staticmethod
    @abc.abstractmethod
    def weights(pairwise: Square, usable: Pattern, /) -> Mixing:
        """The weights of the `usable` channels in each of the others."""

    def fill(
        self, params: SpatialParams, signal: Signal, missing: Missing, request: Request = Request()
    ) -> Fill:
        values = np.full(signal.shape, np.nan)
        if (used := params.used).any():
            offsets = self._offsets(params, signal[used], missing[used])
            rest = self._mixed(params, signal[used] - offsets, missing[used], request.wanted)
            values[used] = np.where(missing[used], rest + offsets, signal[used])
        return Fill(values)

    def _offsets(self, params: SpatialParams, signal: Signal, missing: Missing) -> Offsets:
        dead = np.asarray(missing.all(axis=1))
        if dead.all() or not missing[~dead].any():  # the sum of the offsets is part of the sum
            return np.zeros((len(signal), 1))
        known = np.where(missing, np.nan, signal)
        offsets = slow_part(known, params.sfreq or np.inf)
        apart = (offsets - np.median(offsets[~dead], axis=0))[~dead]
        variances = observed_mean([(known - offsets)[~dead] ** 2])
        is_brief = signal.shape[1] < _BRIEF_SECONDS * (params.sfreq or 0)
        least = _LEAST_BRIEF_OFFSET if is_brief else _LEAST_OFFSET
        if np.all(np.mean(apart**2, axis=1) <= least**2 * variances):
            return np.zeros((len(signal), 1))
        offsets[dead] = self.weights(params.pairwise, ~dead) @ offsets[~dead]
        return offsets

    def _mixed(
        self, params: SpatialParams, signal: Signal, missing: Missing, wanted: Instants | None
    ) -> Signal:
        filled = np.where(missing, np.nan, signal)
        fillable = np.asarray(missing.any(axis=0) & ~missing.all(axis=0))
        for times in times_by_pattern(missing, fillable if wanted is None else fillable & wanted):
            seen = ~missing[:, times[0]]
            weights = self.weights(params.pairwise, seen)
            filled[np.ix_(~seen, times)] = weights @ signal.take(times, axis=1)[seen]
        return filled


class Spline(_Spatial):
    """MNE-Python's spherical spline, applied to each span."""

    name = "spline"
    needs_positions = True
    weights = staticmethod(spline_weights)

    def fit(self, evidence: Evidence) -> SpatialParams:
        sensors = evidence.sensors
        return SpatialParams(sensors.placed, spline_kernel(sensors), sfreq=sensors.sfreq)


class Neighbours(_Spatial):
    """The inverse-distance mean of the three nearest observed electrodes."""

    name = "neighbours"
    needs_positions = True
    weights = staticmethod(neighbour_weights)

    def fit(self, evidence: Evidence) -> SpatialParams:
        sensors = evidence.sensors
        distances = geometry.distances(sensors.positions[sensors.placed])
        return SpatialParams(sensors.placed, distances, sfreq=sensors.sfreq)


class Regression(_Spatial):
    """Ridge regression on the other channels, learned from the history and the good samples.

    It has no estimate for a channel that is in neither.
    """

    name = "regression"
    weights = staticmethod(regression_weights)

    def fit(self, evidence: Evidence) -> RegressionParams:
        mean = observed_mean(evidence.excerpts)
        centred = [excerpt - mean[:, None] for excerpt in evidence.excerpts]
        if evidence.history:
            earlier = observed_mean(evidence.history)
            centred += [excerpt - earlier[:, None] for excerpt in evidence.history]
            shifts = (mean - earlier)[np.isfinite(mean - earlier)]
            mean = np.where(
                np.isnan(mean), earlier + (np.median(shifts) if len(shifts) else 0), mean
            )
        used = np.isfinite(mean)
        if not used.any():
            return RegressionParams(used, np.zeros((0, 0)), mean[used], mean[used])
        columns = pick_columns([excerpt[used] for excerpt in centred])
        std = np.sqrt(np.nan_to_num(observed_mean([columns**2])))
        scaled = columns / np.where(std > 0, std, 1.0)[:, None]
        correlation = covariance_with_gaps(scaled, _RIDGE, rounds=_EM_ROUNDS)
        relative = np.maximum(std / (std.max() or 1.0), 1e-9)
        return RegressionParams(used, correlation * np.outer(relative, relative), mean[used], std)

    def _offsets(self, params: SpatialParams, signal: Signal, missing: Missing) -> Offsets:
        """The fitted means, or the signal's own if it has other offsets, as on another day."""
        assert isinstance(params, RegressionParams)
        some = np.s_[:, :: max(signal.shape[1] // _MEDIAN_SAMPLES, 1)]
        sample = np.where(missing[some], np.nan, signal[some])
        rows = ~missing[some].all(axis=1) & (params.std > 1e-9 * np.abs(params.mean))
        shifts = np.abs(np.nanmedian(sample[rows], axis=1) - params.mean[rows]) if rows.any() else 0
        if not np.any(shifts > _OTHER_OFFSET * params.std[rows]):
            return params.mean[:, None]
        own = observed_mean([np.where(missing, np.nan, signal)])
        return np.where(np.isnan(own), params.mean, own)[:, None]
