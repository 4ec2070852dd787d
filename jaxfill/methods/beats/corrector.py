"""A small network that blends the candidate fills, corrects the blend, and scales its std.

    mean = softmax(logits) . candidates + taper * correction        std = exp(log_scale) * std_0

It is a stack of dilated convolutions with gated linear units (Dauphin et al. 2017, Language
Modeling with Gated Convolutional Networks). It sees the signal on a grid of steps (see
`analogues`), and so serves any sampling rate. `docs/methods.md` has its model card, and
`jaxfill.training.beats_weights` makes its weights.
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

CANDIDATES = 4  # the template, two from analogues, and kriging
FEATURES = 2 * CANDIDATES + 6
OUTPUTS = CANDIDATES + 2  # a logit for each candidate, the correction, and the log scale
DILATIONS = (1, 2, 4, 8, 16, 32, 64, 4, 2, 1)
TAPS = 3
# Under motion, a network's output for a pulse varies much with its seed. So two are averaged.
NETWORKS = {"ecg": ("ecg",), "ppg": ("ppg", "ppg_2")}

_RADIUS = sum(DILATIONS)  # steps; of the receptive field
_MARGIN = _RADIUS + 8  # the spline between the steps reaches a little further
_WINDOW = 1280  # steps; one size, so that the network is compiled once
_MAX_LOG_SCALE = 3

# These are empirical, and the shipped weights hold only with them.
_ANTI_ALIAS_FROM, _ANTI_ALIAS_STD = 1.3, 0.35  # samples in a step, and steps
_BASELINE_STD, _TAPER = 40, 1.5  # steps
_DIFFERENCE_GAIN = 3  # brings the small features to about unit size
_MIN_VARIANCE, _LOG_VARIANCE_RANGE = 1e-4, 6
_LINEAR_RANGE, _MAX_COMPRESSED = 2, 4  # of the arcsinh that compresses the signed features

Weights = dict[str, Array]


@dataclass(frozen=True)
class Candidates:
    means: Float[np.ndarray, "candidate time"]  # the signal itself where it is observed
    variances: Float[np.ndarray, "candidate time"]
    beats: Series  # the expected beats alone, observed or not
    residual: Series  # of the beats and their baseline; NaN in the gaps
    step: float  # samples

    @property
    def std(self) -> Series:
        """Before the network's scale: from the best candidates' variances and their spread."""
        return np.sqrt(self.variances[:2].mean(axis=0) / 2 + self.means[:3].var(axis=0) + 1e-8)

    @functools.cached_property
    def depth(self) -> Series:
        """Steps to the nearest observed sample."""
        time, missing = np.arange(len(self.residual)), np.isnan(self.residual)
        before = np.maximum.accumulate(np.where(missing, -len(time), time))
        after = np.minimum.accumulate(np.where(missing, 2 * len(time), time)[::-1])[::-1]
        return np.minimum(time - before, after - time) / self.step

    def on_grid(self, values: Series) -> Float[np.ndarray, " step"]:
        if self.step > _ANTI_ALIAS_FROM:
            values = ndimage.gaussian_filter1d(values, _ANTI_ALIAS_STD * self.step)
        grid = np.arange(0, len(values) - 1 + self.step, self.step)
        return np.interp(grid, np.arange(len(values)), values)

    def polarity(self, kind: str) -> float:
        """The sign that turns an R wave, or a pulse's steeper flank, upwards."""
        beats = self.beats - self.beats.mean() if kind == "ecg" else np.diff(self.beats)
        return 1.0 if beats**2 @ beats >= 0 else -1.0


def features(candidates: Candidates, sign: float) -> Float[np.ndarray, "step feature"]:
    first, missing = candidates.means[0], np.isnan(candidates.residual)
    signed = [
        first - smooth(first, _BASELINE_STD * candidates.step),
        candidates.beats,
        _DIFFERENCE_GAIN * np.nan_to_num(candidates.residual),
        *(_DIFFERENCE_GAIN * (candidates.means[1:] - first)),
        _DIFFERENCE_GAIN * candidates.step * np.gradient(first),
    ]
    # They are compressed, so that an input far outside the training data has a bounded effect.
    signed = [np.arcsinh(sign / _LINEAR_RANGE * row, dtype=np.float32) for row in signed]
    signed = [_LINEAR_RANGE * row.clip(-_MAX_COMPRESSED, _MAX_COMPRESSED) for row in signed]
    log_variances = 1 + np.log(candidates.variances + _MIN_VARIANCE) / _LOG_VARIANCE_RANGE
    unsigned = [1.0 * missing, 1.0 * ~missing, np.log1p(candidates.depth) / 2]
    rows = [*signed, *unsigned, *(missing * log_variances)]
    return np.array([candidates.on_grid(row) for row in rows], np.float32).T


def taper(depth: Series) -> Series:
    """The correction's weight. It is zero at a gap's edge, so the fill joins without a jump."""
    return 1 - np.exp(-depth / _TAPER)


@jax.jit
@full_precision
def network(
    weights: Weights, inputs: Float[Array | np.ndarray, "batch step feature"]
) -> Float[Array, "batch step output"]:
    hidden, length = jnp.matmul(inputs, weights["in"]), inputs.shape[1]
    for layer, dilation in enumerate(DILATIONS):
        padded = jnp.pad(hidden, ((0, 0), (dilation, dilation), (0, 0)))
        taps = jnp.concatenate([padded[:, k * dilation :][:, :length] for k in range(TAPS)], -1)
        value, gate = jnp.split(taps @ weights[f"mix{layer}"] + weights[f"bias{layer}"], 2, axis=-1)
        hidden += value * jax.nn.sigmoid(gate)
    return hidden @ weights["out"] + weights["offset"]


def correct(
    candidates: Candidates, kind: str, wanted: Bool[np.ndarray, " time"]
) -> tuple[Series, Series]:
    """The mean and the variance. Only the `wanted` samples, at least one, are corrected."""
    sign, at = candidates.polarity(kind), np.flatnonzero(wanted)
    inputs, steps = features(candidates, sign), at / candidates.step
    outputs = np.mean([_outputs_at(_weights(name), inputs, steps) for name in NETWORKS[kind]], 0)
    logits, (correction, log_scale) = outputs[:CANDIDATES], outputs[CANDIDATES:]
    mean, variance = candidates.means[0].copy(), candidates.std**2
    mean[at] = np.sum(special.softmax(logits, axis=0) * candidates.means[:, at], axis=0)
    mean[at] += sign * correction * taper(candidates.depth[at])
    variance[at] *= np.exp(2 * log_scale.clip(-_MAX_LOG_SCALE, _MAX_LOG_SCALE))
    return mean, variance


def _outputs_at(
    weights: Weights, inputs: Float[np.ndarray, "step feature"], steps: Float[np.ndarray, " wanted"]
) -> Float[np.ndarray, "output wanted"]:
    """The network's outputs at fractional steps. It runs only on their receptive fields."""
    is_needed = np.zeros(len(inputs) + 2 * _MARGIN, bool)
    is_needed[_MARGIN + steps.astype(int)] = True
    is_needed = ndimage.maximum_filter1d(is_needed, 2 * _MARGIN + 1)
    packed = np.pad(inputs, ((_MARGIN, _MARGIN), (0, 0)))[is_needed]
    padded = np.pad(packed, ((0, _WINDOW), (0, 0)))
    starts = range(0, len(packed) - 2 * _RADIUS, _WINDOW - 2 * _RADIUS)
    windows = [network(weights, padded[None, start : start + _WINDOW]) for start in starts]
    outputs = np.concatenate([np.asarray(window)[0, _RADIUS:-_RADIUS] for window in windows])
    positions = np.cumsum(is_needed)[_MARGIN + steps.astype(int)] - 1 - _RADIUS + steps % 1
    return np.array(
        [ndimage.map_coordinates(x, [positions], float, mode="nearest") for x in outputs.T]
    )


@functools.cache
def _weights(name: str) -> Weights:
    resource = importlib.resources.files(__package__) / "weights" / f"{name}.npz"
    with resource.open("rb") as file, np.load(file) as arrays:
        return {name: jnp.asarray(array, jnp.float32) for name, array in arrays.items()}
