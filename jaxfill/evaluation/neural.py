"""The imputation experiment of Deep Neural Imputation: hide electrodes, and correlate."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxfill.methods import geometry
from jaxfill.methods.base import Chunk, Evidence, Method, Sensors, Signal

Hidden = Bool[np.ndarray, " channel"]
Imputer = Callable[[Signal], Signal]  # from a signal whose hidden electrodes are NaN

WINDOW = 400


def three_neighbours(training: Sequence[Signal], positions: geometry.Positions) -> Imputer:
    """The paper's baseline: the three nearest electrodes, each times its training correlation.

    A hidden neighbour is dropped, not replaced, so with all three hidden the estimate is zero.
    """
    distance = geometry.distances(positions) + np.diag(np.full(len(positions), np.inf))
    is_near = distance.argsort(axis=1, kind="stable").argsort(axis=1) < 3
    each = [np.corrcoef(window) for signal in training for window in _windows(signal)]
    weights = is_near * np.nanmean(each, axis=0)
    spread = np.sqrt(np.nanmean(np.concatenate(training, axis=1) ** 2, axis=1, keepdims=True))
    return lambda signal: spread * (weights @ np.nan_to_num(signal / spread))


def as_imputer(method: Method, sensors: Sensors, training: Sequence[Signal]) -> Imputer:
    """The method gets the training signals as its history."""
    return lambda signal: method.fit(Evidence(sensors, [signal], training))(Chunk(signal)).values


def correlations(estimate: Signal, truth: Signal) -> Float[np.ndarray, " channel"]:
    """Pearson's r, averaged over the windows. A constant estimate scores zero."""
    one, other = (x - x.mean(axis=2, keepdims=True) for x in map(_windows, (estimate, truth)))
    norms = np.linalg.norm(one, axis=2) * np.linalg.norm(other, axis=2)
    return np.nanmean(np.sum(one * other, axis=2) / np.where(norms == 0, np.inf, norms), axis=0)


def draw_hidden(electrodes: int, share: float, rng: np.random.Generator) -> Hidden:
    return rng.permutation(electrodes) < round(share * electrodes)


def score(
    imputers: Mapping[str, Imputer], truth: Signal, masks: Sequence[Hidden]
) -> dict[str, Float[np.ndarray, " hidden"]]:
    """For each imputer, the correlation of each hidden electrode under each mask."""
    return {
        name: np.concatenate(
            [
                correlations(
                    impute(np.where(hidden[:, None], np.nan, truth))[hidden], truth[hidden]
                )
                for hidden in masks
            ]
        )
        for name, impute in imputers.items()
    }


def _windows(signal: Signal) -> Float[np.ndarray, "window channel time"]:
    count = signal.shape[1] // WINDOW
    return signal[:, : count * WINDOW].reshape(len(signal), count, WINDOW).transpose(1, 0, 2)
