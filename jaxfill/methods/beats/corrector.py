"""A small network that weighs the drafts of a fill, corrects their blend, and sizes its error.

It sees the signal on a grid of steps, and so serves any sampling rate. `docs/heart.md` has its
model card, and `jaxfill.training.beats_weights` makes its weights.
"""

import functools
import importlib.resources
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy import ndimage, special

from jaxfill.methods.beats.smoothing import Series, smooth
from jaxfill.numerics.linalg import full_precision

DRAFTS = 4
FEATURES = 2 * DRAFTS + 6
OUTPUTS = DRAFTS + 2  # a weight for each draft, a correction, and the log of a factor on the std
DILATIONS = (1, 2, 4, 8, 16, 32, 64, 4, 2, 1)
REACH = sum(DILATIONS)

_WINDOW = 1280
_MARGIN = REACH + 8  # the spline between the steps reaches a little further

Weights = dict[str, Array]


@dataclass(frozen=True)
class Drafts:
    means: Float[np.ndarray, "draft time"]  # the signal itself where it is observed
    variances: Float[np.ndarray, "draft time"]
    beats: Series  # the train alone, observed or not
    miss: Series  # of the train and its baseline; NaN in the gaps
    step: float  # samples

    @property
    def std(self) -> Series:
        """Before the network's factor: the drafts' own doubt, and their disagreement."""
        return np.sqrt(self.variances[:2].mean(axis=0) / 2 + self.means[:3].var(axis=0) + 1e-8)

    @functools.cached_property
    def depth(self) -> Series:
        """Steps to the nearest observed sample."""
        time, missing = np.arange(len(self.miss)), np.isnan(self.miss)
        before = np.maximum.accumulate(np.where(missing, -len(time), time))
        after = np.minimum.accumulate(np.where(missing, 2 * len(time), time)[::-1])[::-1]
        return np.minimum(time - before, after - time) / self.step

    def on_grid(self, values: Series) -> Series:
        if self.step > 1.3:
            values = ndimage.gaussian_filter1d(values, 0.35 * self.step)
        grid = np.arange(0, len(values) - 1 + self.step, self.step)
        return np.interp(grid, np.arange(len(values)), values)

    def polarity(self, kind: str) -> float:
        """Turns an R wave, or a pulse's steeper flank, upwards."""
        beats = self.beats - self.beats.mean() if kind == "ecg" else np.diff(self.beats)
        return 1.0 if beats**2 @ beats >= 0 else -1.0


def features(drafts: Drafts, sign: float) -> Float[np.ndarray, "step feature"]:
    first, missing = drafts.means[0], np.isnan(drafts.miss)
    signed = [
        first - smooth(first, 40 * drafts.step),
        drafts.beats,
        3 * np.nan_to_num(drafts.miss),
        *(3 * (drafts.means[1:] - first)),
        3 * drafts.step * np.gradient(first),
    ]
    doubts = missing * (1 + np.log(drafts.variances + 1e-4) / 6)
    plain = [1.0 * missing, 1.0 * ~missing, np.log1p(drafts.depth) / 2, *doubts]
    # Whatever lies far outside what was trained on must not drive the network far.
    bounded = [2 * np.arcsinh(sign / 2 * row, dtype=np.float32).clip(-4, 4) for row in signed]
    return np.array([drafts.on_grid(row) for row in bounded + plain], np.float32).T


def correction_room(depth: Series) -> Series:
    """Nothing at a gap's edge, so that the fill joins without a step."""
    return 1 - np.exp(-depth / 1.5)


@jax.jit
@full_precision
def network(
    weights: Weights, inputs: Float[Array, "batch step feature"]
) -> Float[Array, "batch step output"]:
    hidden, length = inputs @ weights["in"], inputs.shape[1]
    for layer, dilation in enumerate(DILATIONS):
        padded = jnp.pad(hidden, ((0, 0), (dilation, dilation), (0, 0)))
        taps = jnp.concatenate([padded[:, k * dilation :][:, :length] for k in range(3)], axis=-1)
        value, gate = jnp.split(taps @ weights[f"mix{layer}"] + weights[f"bias{layer}"], 2, axis=-1)
        hidden += value * jax.nn.sigmoid(gate)
    return hidden @ weights["out"] + weights["offset"]


def correct(drafts: Drafts, kind: str, wanted: Bool[np.ndarray, " time"]) -> tuple[Series, Series]:
    """The mean and the variance. Only the `wanted` samples, at least one, are corrected."""
    sign, at = drafts.polarity(kind), np.flatnonzero(wanted)
    inputs, steps = features(drafts, sign), at / drafts.step
    # What the network sees of the wanted steps, laid end to end.
    places = np.zeros(len(inputs) + 2 * _MARGIN, bool)
    places[_MARGIN + steps.astype(int)] = True
    places = ndimage.maximum_filter1d(places, 2 * _MARGIN + 1)
    packed = np.pad(inputs, ((_MARGIN, _MARGIN), (0, 0)))[places]
    body, padded = _WINDOW - 2 * REACH, np.pad(packed, ((0, _WINDOW), (0, 0)))
    starts = range(0, len(packed) - 2 * REACH, body)
    windows = [network(_weights(kind), padded[None, s : s + _WINDOW]) for s in starts]
    outputs = np.concatenate([np.asarray(window)[0, REACH:-REACH] for window in windows])
    moved = np.cumsum(places)[_MARGIN + steps.astype(int)] - 1 - REACH + steps % 1
    *votes, correction, log_factor = (
        ndimage.map_coordinates(row, [moved], float, mode="nearest") for row in outputs.T
    )
    mean, variance = drafts.means[0].copy(), drafts.std**2
    mean[at] = np.sum(special.softmax(votes, axis=0) * drafts.means[:, at], axis=0)
    mean[at] += sign * correction * correction_room(drafts.depth[at])
    variance[at] *= np.exp(2 * log_factor.clip(-3, 3))
    return mean, variance


@functools.cache
def _weights(kind: str) -> Weights:
    resource = importlib.resources.files(__package__) / "weights" / f"{kind}.npz"
    with resource.open("rb") as file, np.load(file) as arrays:
        return {name: jnp.asarray(array, jnp.float32) for name, array in arrays.items()}
