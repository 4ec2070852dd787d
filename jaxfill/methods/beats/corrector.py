"""A small network that weighs the drafts of a fill, corrects their blend, and sizes its error.

It sees the signal on a grid of steps, and so serves any sampling rate. `docs/heart.md` has its
model card, and `jaxfill.training.beats_weights` makes its weights.
"""

import functools
import importlib.resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import ndimage, special

from jaxfill.methods.beats.smoothing import Series, smooth
from jaxfill.methods.numerics import full_precision

DRAFTS = 4
FEATURES = 2 * DRAFTS + 6
OUTPUTS = DRAFTS + 2  # a weight for each draft, a correction, and the log of a factor on the std
DILATIONS = (1, 2, 4, 8, 16, 32, 64, 4, 2, 1)
REACH = sum(DILATIONS)

_WINDOW = 1280

Weights = dict[str, Array]


class Drafts(NamedTuple):
    means: Float[np.ndarray, "draft time"]  # the signal itself where it is observed
    variances: Float[np.ndarray, "draft time"]
    beats: Series  # the train alone, observed or not
    miss: Series  # of the train and its baseline; NaN in the gaps
    step: float  # samples

    @property
    def std(self) -> Series:
        """Before the network's factor: the drafts' own doubt, and their disagreement."""
        return np.sqrt(self.variances[:2].mean(axis=0) / 2 + self.means[:3].var(axis=0) + 1e-8)

    @property
    def depth(self) -> Series:
        """Steps to the nearest observed sample."""
        return ndimage.distance_transform_edt(np.isnan(self.miss)) / self.step

    def on_grid(self, values: Series) -> Series:
        if self.step > 1.3:
            values = ndimage.gaussian_filter1d(values, 0.35 * self.step)
        grid = np.arange(0, len(values) - 1 + self.step, self.step)
        return np.interp(grid, np.arange(len(values)), values)

    def polarity(self, kind: str) -> float:
        """Turns an R wave, or a pulse's steeper flank, upwards."""
        beats = self.beats - self.beats.mean() if kind == "ecg" else np.diff(self.beats)
        return 1.0 if np.sum(beats**3) >= 0 else -1.0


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
    bounded = [2 * np.arcsinh(sign * row / 2).clip(-4, 4) for row in signed]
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


def correct(drafts: Drafts, kind: str) -> tuple[Series, Series]:
    """The mean and the variance."""
    sign = drafts.polarity(kind)
    inputs, body = features(drafts, sign), _WINDOW - 2 * REACH
    padded = np.pad(inputs, ((REACH, _WINDOW), (0, 0)))
    outputs = np.zeros((len(inputs) + body, OUTPUTS))
    damaged = drafts.on_grid(1.0 * (drafts.depth > 0)) > 0
    for start in range(0, len(inputs), body):
        if damaged[max(start - 2, 0) : start + body + 2].any():
            window = network(_weights(kind), padded[None, start : start + _WINDOW])
            outputs[start : start + body] = np.asarray(window)[0, REACH:-REACH]
    steps = np.arange(len(drafts.miss)) / drafts.step
    *votes, correction, log_factor = (
        ndimage.map_coordinates(row, [steps], mode="nearest") for row in outputs[: len(inputs)].T
    )
    blend = np.sum(special.softmax(votes, axis=0) * drafts.means, axis=0)
    mean = blend + sign * correction * correction_room(drafts.depth)
    return mean, (drafts.std * np.exp(log_factor.clip(-3, 3))) ** 2


@functools.cache
def _weights(kind: str) -> Weights:
    resource = importlib.resources.files(__package__) / "weights" / f"{kind}.npz"
    with resource.open("rb") as file, np.load(file) as arrays:
        return {name: jnp.asarray(array, jnp.float32) for name, array in arrays.items()}
