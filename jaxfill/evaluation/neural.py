"""The baselines and scores of Deep Neural Imputation, in which whole electrodes are hidden."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy import signal as dsp

from jaxfill.evaluation.contestants import Context, Fill, Refusal, spread_sample
from jaxfill.evaluation.metrics import correlation
from jaxfill.numerics import geometry
from jaxfill.numerics.signals import Signal, observed_mean

Hidden = Bool[np.ndarray, " channel"]
Windows = Float[np.ndarray, "window channel time"]

WINDOW = 400
_FRAME = 64  # samples, of a spectrogram


def nearest_neighbours(count: int) -> Fill:
    """The paper's baseline: the nearest electrodes, each times its correlation in training.

    A hidden neighbour is dropped, not replaced, so with all of them hidden the estimate is zero.
    """

    def fill(signals: Sequence[Signal], context: Context) -> list[Signal]:
        if not context.sensors.placed.any():
            raise Refusal("it needs electrode positions")
        distance = np.nan_to_num(geometry.distances(context.sensors.positions), nan=np.inf)
        np.fill_diagonal(distance, np.inf)
        is_near = (distance.argsort(axis=1, kind="stable").argsort(axis=1) < count) & (
            distance < np.inf
        )
        training = windows(spread_sample(context.history))
        centred = training - training.mean(axis=2, keepdims=True)
        norms = np.linalg.norm(centred, axis=2, keepdims=True)
        unit = np.nan_to_num(centred / np.where(norms > 0, norms, np.nan))
        pairs = (norms > 0).astype(float)
        alike = np.sum(unit @ unit.swapaxes(1, 2), axis=0) / np.sum(
            pairs @ pairs.swapaxes(1, 2), axis=0
        ).clip(1)
        spread = _spread(context.history)
        return [spread * ((is_near * alike) @ np.nan_to_num(x / spread)) for x in signals]

    return fill


def linear_map(signals: Sequence[Signal], context: Context) -> list[Signal]:
    """The paper's other baseline: each electrode from all others, fitted with none hidden."""
    spread = _spread(context.history)
    training = np.nan_to_num(np.concatenate(spread_sample(context.history), axis=1) / spread)
    precision = np.linalg.inv(np.cov(training) + 1e-6 * np.eye(len(training)))
    weights = np.eye(len(precision)) - precision / precision.diagonal()[:, None]
    level = training.mean(axis=1, keepdims=True)
    return [spread * (level + weights @ (np.nan_to_num(x / spread) - level)) for x in signals]


BASELINES: dict[str, Fill] = {"three_neighbours": nearest_neighbours(3), "linear_map": linear_map}


def draw_hidden(electrodes: int, share: float, rng: np.random.Generator) -> Hidden:
    return rng.permutation(electrodes) < min(round(share * electrodes), electrodes - 1)


def windows(signals: Sequence[Signal]) -> Windows:
    size = min(WINDOW, max(signal.shape[1] for signal in signals))
    return np.array(
        [
            x[:, start : start + size]
            for x in signals
            for start in range(0, x.shape[1] - size + 1, size)
        ]
    )


def correlations(estimate: Windows, truth: Windows) -> Float[np.ndarray, " channel"]:
    """Pearson's r, averaged over the windows in which the electrode was recorded throughout."""
    return observed_mean(
        [np.where(np.isnan(truth).any(axis=2), np.nan, correlation(estimate, truth)).T]
    )


def spectrogram_correlations(estimate: Windows, truth: Windows) -> Float[np.ndarray, " channel"]:
    """The same for log power, less each frequency's mean: any EEG has the same falling spectrum."""

    def changes(signal: Windows) -> Float[np.ndarray, "window channel bin"]:
        power = dsp.spectrogram(signal, nperseg=min(_FRAME, signal.shape[2] // 2), noverlap=0)[2]
        logs = np.log(power[:, :, 1:] + 1e-300)
        return (logs - logs.mean(axis=3, keepdims=True)).round(9).reshape(*signal.shape[:2], -1)

    return correlations(changes(estimate), changes(truth))


def _spread(history: Sequence[Signal]) -> Float[np.ndarray, "channel 1"]:
    spread = np.sqrt(observed_mean([part**2 for part in spread_sample(history)]))
    return np.where(spread > 0, spread, np.nanmedian(spread))[:, None]
