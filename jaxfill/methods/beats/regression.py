"""A lead from the other leads at the same instant, by ridge regression.

    x[lead, t] = w . x[others, t] + baseline[lead, t] + error

The weights are fitted to the differences x[t + lag] - x[t], which hold the beats and little of the
baseline wander. Their second moments come from the signal at hand, or from a fitted model.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from jaxfill.methods.beats.smoothing import Series, smooth
from jaxfill.methods.spatial import times_by_pattern
from jaxfill.numerics.pytrees import pytree
from jaxfill.numerics.signals import Signal, bridged, observed_mean

# All of these are empirical.
_LAG_SECONDS = 0.15
_BASELINE_SECONDS = 0.4  # the std of the Gaussian that separates the baseline from the beats
_MIN_SECONDS = 1.0  # for which leads must have been observed together
_RIDGE = 1e-3  # of each predictor's power
_VARIANCE_INFLATION = 1.2  # since the residual is measured on the samples that were fitted
_SHARED_BASELINE_RATIO = 0.3  # of a baseline's variance, at most, that the others do not explain
_MAX_PATTERNS = 200  # of missing leads, for each of which a regression is solved
_MAX_STORED_PATTERNS = 64
_MIN_PATTERN_SAMPLES = 8  # the moments of fewer would be little else than the samples
_BLOCK_SECONDS = 2.0  # holds a beat at any heart rate
_ARTIFACT_POWER = 16.0  # times the power of a lead's median block
_WANDER_GAIN = 6.0  # on the other leads' baseline variance, for a lead that was hardly observed
_WANDER_SECONDS = 1.6  # from an observed sample, after which the baseline is unknown

Leads = Bool[np.ndarray, " channel"]
Products = Float[np.ndarray, "lead lead"]


@pytree("lead moments")
class Moments:
    """Sums of products of the leads' differences, apart for each set of observed leads."""

    observed: Bool[np.ndarray, "pattern channel"]
    counts: Int[np.ndarray, " pattern"]
    products: Float[np.ndarray, "pattern channel channel"]

    @classmethod
    def of(cls, signals: Sequence[np.ndarray], sfreq: float, robust: bool = False) -> "Moments":
        """With `robust`, the blocks in which a lead is far stronger than usual are left out."""
        steps = _differences(np.hstack([x - observed_mean([x])[:, None] for x in signals]), sfreq)
        if robust:
            steps = _without_artifacts(steps, sfreq)
        observed, known = np.isfinite(steps), np.nan_to_num(steps)
        patterns = times_by_pattern(~observed, observed.sum(axis=0) > 1)
        patterns = [times for times in patterns if len(times) >= _MIN_PATTERN_SAMPLES]
        patterns = sorted(patterns, key=len, reverse=True)[:_MAX_STORED_PATTERNS]
        products = [known[:, times] @ known[:, times].T for times in patterns]
        return cls(
            observed[:, [times[0] for times in patterns]].T,
            np.array([len(times) for times in patterns], int),
            np.reshape(products, (len(patterns), len(steps), len(steps))),
        )

    def predictors(self, row: int, available: Leads, min_count: float) -> Leads:
        """The largest set of `available` leads that was observed for long enough with `row`."""
        observed, counts = np.asarray(self.observed), np.asarray(self.counts)
        observed, counts = observed[observed[:, row]], counts[observed[:, row]]
        for leads in sorted(observed & available, key=np.count_nonzero, reverse=True):
            if counts[observed[:, leads].all(axis=1)].sum() >= min_count:
                return leads
        return np.zeros_like(available)

    def among(self, rows: Int[np.ndarray, " lead"]) -> tuple[Products, int]:
        """The sums of products over the instants at which all `rows` are known, and their count."""
        together = np.asarray(self.observed)[:, rows].all(axis=1)
        products = np.asarray(self.products, float)[together].sum(axis=0)
        return products[np.ix_(rows, rows)], int(np.asarray(self.counts)[together].sum())


class _OwnMoments:
    """The same for the signal at hand, from its samples, since it may have countless patterns."""

    def __init__(self, signal: Signal, sfreq: float) -> None:
        self._steps = _differences(signal, sfreq)
        self._observed = np.isfinite(self._steps)
        self._live = self._observed.any(axis=1)

    def predictors(self, row: int, available: Leads, min_count: float) -> Leads:
        return available & self._live

    def among(self, rows: Int[np.ndarray, " lead"]) -> tuple[Products, int]:
        steps = self._steps[np.ix_(rows, self._observed[rows].all(axis=0))]
        return steps @ steps.T, steps.shape[1]


def predict(
    signal: Signal,
    sfreq: float,
    moments: Moments | None = None,
    rows: Leads | None = None,
    input_variance: Signal | None = None,
) -> tuple[Signal, Signal]:
    """The mean and variance in the gaps of `rows`, or of all. NaN where no regression is known.

    Without `moments`, the weights are fitted to `signal`. A lead without any sample gets no
    baseline. `input_variance` is that of samples which are themselves estimates.
    """
    mean, variance = np.full((2, *signal.shape), np.nan)
    missing, width = np.isnan(signal), _BASELINE_SECONDS * sfreq
    wanted = missing if rows is None else missing & rows[:, None]
    patterns = times_by_pattern(missing, wanted.any(axis=0) & ~missing.all(axis=0))
    if not patterns:
        return mean, variance
    source = moments or _OwnMoments(signal, sfreq)
    detrended = signal - [smooth(row, width) for row in signal]
    for times in sorted(patterns, key=len, reverse=True)[:_MAX_PATTERNS]:
        for row in np.flatnonzero(wanted[:, times[0]]).tolist():
            given = source.predictors(row, ~missing[:, times[0]], _MIN_SECONDS * sfreq)
            products, count = source.among(np.append(np.flatnonzero(given), row))
            if not given.any() or count < _MIN_SECONDS * sfreq:
                continue
            weights, squared_error = _ridge(products)
            predictions = weights @ detrended[given], weights @ signal[given]
            mean[row, times] = _with_baseline(signal[row], *predictions, width)[times]
            variance[row, times] = _VARIANCE_INFLATION * squared_error / count
            if input_variance is not None:
                # Errors of beat timing are common to all leads, so their stds add up.
                variance[row, times] += (
                    np.abs(weights) @ np.sqrt(input_variance[np.ix_(given, times)])
                ) ** 2
    return mean, variance


def _differences(signal: Signal, sfreq: float) -> Float[np.ndarray, "channel pair"]:
    lag = max(round(_LAG_SECONDS * sfreq), 1)
    return signal[:, lag:] - signal[:, :-lag]


def _without_artifacts(steps: Signal, sfreq: float) -> Signal:
    block = np.arange(steps.shape[1]) // max(round(_BLOCK_SECONDS * sfreq), 1)
    kept = steps.copy()
    for row in kept:
        if (seen := np.isfinite(row)).any():
            counts = np.bincount(block, seen)
            power = np.bincount(block, np.where(seen, row**2, 0)) / counts.clip(1)
            row[(power > _ARTIFACT_POWER * np.median(power[counts > 0]))[block]] = np.nan
    return kept


def _ridge(products: Products) -> tuple[Float[np.ndarray, " lead-1"], float]:
    """The weights of the last lead on the others, and the sum of its squared residuals."""
    gram = products[:-1, :-1]
    weights = np.linalg.solve(gram + np.diag(_RIDGE * gram.diagonal() + 1e-30), products[:-1, -1])
    residual = np.append(weights, -1)
    return weights, max(float(residual @ products @ residual), 0.0)


def _with_baseline(own: Series, detrended: Series, raw: Series, width: float) -> Series:
    """One of two predictions, with the lead's own baseline interpolated across its gaps.

    The `raw` one carries the other leads' wander over. It is taken only if that explains most of
    the baseline in the observed samples.
    """
    known = np.isfinite(own - detrended)
    if not known.any():
        return detrended
    apart, shared = smooth(own - detrended, width), smooth(own - raw, width)
    follows = shared[known].var() < _SHARED_BASELINE_RATIO * apart[known].var()
    prediction, baseline = (raw, shared) if follows else (detrended, apart)
    return prediction + bridged(np.where(known, baseline, np.nan))


def baselines(signal: Signal, sfreq: float) -> Signal:
    """Each lead's baseline, where the lead is observed."""
    smoothed = [smooth(row, _BASELINE_SECONDS * sfreq) for row in signal]
    return np.where(np.isnan(signal), np.nan, smoothed)


def unseen_baseline_variance(signal: Signal, sfreq: float) -> Signal:
    """The variance of wander that a briefly observed lead did not show, judged by the others."""
    missing = np.isnan(signal)
    variance, rows = np.zeros(signal.shape), np.flatnonzero(~missing.all(axis=1))
    if len(rows):
        lost = missing[rows].mean(axis=1)
        each = np.nanvar(baselines(signal[rows], sfreq), axis=1)
        wander = _WANDER_GAIN * np.average(each, weights=(1 - lost) ** 2)
        for row, share in zip(rows, lost, strict=True):
            distance = ndimage.distance_transform_edt(missing[row]) / (_WANDER_SECONDS * sfreq)
            variance[row] = wander * share**4 * -np.expm1(-(distance**2))
    return variance
