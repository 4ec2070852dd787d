"""A small network that blends the candidate fills, corrects the blend, and scales its std.

    mean = softmax(logits) . candidates + taper * correction        std = exp(log_scale) * std_0

It is a stack of dilated convolutions with gated linear units (Dauphin et al. 2017, Language
Modeling with Gated Convolutional Networks). It sees the signal on a grid of steps (see
`analogues`), and so serves any sampling rate. `docs/methods.md` has its model card, and
`jaxfill.training.beats_weights` makes its weights.
"""

import functools
import importlib.resources
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage, special

from jaxfill.core import spans
from jaxfill.methods.beats.smoothing import Series, smooth
from jaxfill.numerics.arrays import AnyArray

CANDIDATES = 4  # the template, two from analogues, and kriging
FEATURES = 2 * CANDIDATES + 6
OUTPUTS = CANDIDATES + 2  # a logit for each candidate, the correction, and the log scale
DILATIONS = (1, 2, 4, 8, 16, 32, 64, 4, 2, 1)
TAPS = 3
# Under motion, a network's output for a pulse varies much with its seed. So two are averaged.
NETWORKS = {"ecg": ("ecg",), "ppg": ("ppg", "ppg_2")}

_RADIUS = sum(DILATIONS)  # steps; of the receptive field
_MARGIN = _RADIUS + 8  # the spline between the steps reaches a little further
_WINDOW = 2048  # steps, which stay in the processor's cache
_MAX_LOG_SCALE = 3

# These are empirical, and the shipped weights hold only with them.
_ANTI_ALIAS_FROM, _ANTI_ALIAS_STD = 1.3, 0.35  # samples in a step, and steps
_BASELINE_STD, _TAPER = 40, 1.5  # steps
_DIFFERENCE_GAIN = 3  # brings the small features to about unit size
_MIN_VARIANCE, _LOG_VARIANCE_RANGE = 1e-4, 6
_LINEAR_RANGE, _MAX_COMPRESSED = 2, 4  # of the arcsinh that compresses the signed features

Weights = dict[str, AnyArray]
Samples = Int[np.ndarray, " _"] | slice
_ALL = slice(None)


@dataclass(frozen=True)
class Candidates:
    means: Float[np.ndarray, "candidate time"]  # the signal itself where it is observed
    variances: Float[np.ndarray, "candidate time"]
    beats: Series  # the expected beats alone, observed or not
    residual: Series  # of the beats and their baseline; NaN in the gaps
    step: float  # samples

    def std(self, at: Samples = _ALL) -> Float[np.ndarray, " _"]:
        """Before the network's scale: from the best candidates' variances and their spread."""
        spread = self.means[:3, at].var(axis=0)
        return np.sqrt(self.variances[:2, at].mean(axis=0) / 2 + spread + 1e-8)

    @functools.cached_property
    def depth(self) -> Series:
        """Steps to the nearest observed sample."""
        time, missing = np.arange(len(self.residual)), np.isnan(self.residual)
        before = np.maximum.accumulate(np.where(missing, -len(time), time))
        after = np.minimum.accumulate(np.where(missing, 2 * len(time), time)[::-1])[::-1]
        return np.minimum(time - before, after - time) / self.step

    def on_grid(
        self, rows: Sequence[np.ndarray], at: Samples = _ALL, steps: Samples = _ALL
    ) -> Float[np.ndarray, "step row"]:
        """The `rows` hold the samples `at`, which must cover these `steps`."""
        time, values = np.arange(len(self.residual))[at], np.array(rows, np.float32)
        if self.step > _ANTI_ALIAS_FROM:
            values = ndimage.gaussian_filter1d(values, _ANTI_ALIAS_STD * self.step)
        grid = np.arange(0, len(self.residual) - 1 + self.step, self.step)[steps]
        places = np.interp(grid, time, np.arange(len(time)))
        before, after = (values.T[x(places).astype(int)] for x in (np.floor, np.ceil))
        return before + (places % 1)[:, None].astype(np.float32) * (after - before)

    def polarity(self, kind: str) -> float:
        """The sign that turns an R wave, or a pulse's steeper flank, upwards."""
        beats = self.beats - self.beats.mean() if kind == "ecg" else np.diff(self.beats)
        return 1.0 if beats**2 @ beats >= 0 else -1.0


def features(
    candidates: Candidates, sign: float, at: Samples = _ALL, steps: Samples = _ALL
) -> Float[np.ndarray, "step feature"]:
    first, residual = candidates.means[0], candidates.residual[at]
    missing = np.isnan(residual)
    signed = [
        (first - smooth(first, _BASELINE_STD * candidates.step))[at],
        candidates.beats[at],
        _DIFFERENCE_GAIN * np.nan_to_num(residual),
        *(_DIFFERENCE_GAIN * (candidates.means[1:, at] - first[at])),
        _DIFFERENCE_GAIN * candidates.step * np.gradient(first)[at],
    ]
    # They are compressed, so that an input far outside the training data has a bounded effect.
    signed = [np.arcsinh(sign / _LINEAR_RANGE * row, dtype=np.float32) for row in signed]
    signed = [_LINEAR_RANGE * row.clip(-_MAX_COMPRESSED, _MAX_COMPRESSED) for row in signed]
    log_variances = 1 + np.log(candidates.variances[:, at] + _MIN_VARIANCE) / _LOG_VARIANCE_RANGE
    unsigned = [missing, ~missing, np.log1p(candidates.depth[at]) / 2]
    return candidates.on_grid([*signed, *unsigned, *(missing * log_variances)], at, steps)


def taper(depth: Series) -> Series:
    """The correction's weight. It is zero at a gap's edge, so the fill joins without a jump."""
    return 1 - np.exp(-depth / _TAPER)


def network(
    weights: Weights, inputs: Float[AnyArray, "batch step feature"]
) -> Float[AnyArray, "batch step output"]:
    """A repair runs it on NumPy arrays, and its training on JAX's."""
    xp = weights["in"].__array_namespace__()
    hidden, length = xp.matmul(inputs, weights["in"]), inputs.shape[1]
    for layer, dilation in enumerate(DILATIONS):
        zeros = xp.zeros_like(hidden[:, :dilation])
        padded = xp.concatenate([zeros, hidden, zeros], axis=1)
        taps = xp.concatenate([padded[:, k * dilation :][:, :length] for k in range(TAPS)], -1)
        # sigmoid(x) = (1 + tanh(x / 2)) / 2
        mixes, biases = (xp.split(weights[f"{x}{layer}"] / 2, 2, -1) for x in ("mix", "bias"))
        value, gate = (taps @ mix + bias for mix, bias in zip(mixes, biases, strict=True))
        hidden += value * (1 + xp.tanh(gate))
    return hidden @ weights["out"] + weights["offset"]


def correct(
    candidates: Candidates, kind: str, at: Int[np.ndarray, " wanted"]
) -> tuple[Float[np.ndarray, " wanted"], Float[np.ndarray, " wanted"]]:
    """The mean and the variance at these samples, at least one."""
    sign = candidates.polarity(kind)
    inputs, places = _receptive_fields(candidates, sign, at)
    outputs = np.mean([_outputs(_weights(name), inputs) for name in NETWORKS[kind]], axis=0)
    outputs = np.array(
        [ndimage.map_coordinates(x, [places - _RADIUS], float, mode="nearest") for x in outputs.T]
    )
    logits, (correction, log_scale) = outputs[:CANDIDATES], outputs[CANDIDATES:]
    mean = np.sum(special.softmax(logits, axis=0) * candidates.means[:, at], axis=0)
    std = candidates.std(at) * np.exp(log_scale.clip(-_MAX_LOG_SCALE, _MAX_LOG_SCALE))
    return mean + sign * correction * taper(candidates.depth[at]), std**2


def _receptive_fields(
    candidates: Candidates, sign: float, at: Int[np.ndarray, " wanted"]
) -> tuple[Float[np.ndarray, "step feature"], Float[np.ndarray, " wanted"]]:
    """The features around these samples, end to end, and each sample's place among them."""
    length, step = len(candidates.residual), candidates.step
    needed = spans.union((at / step).astype(int)[:, None] + np.array([-_MARGIN, _MARGIN + 1]))
    steps = np.concatenate([np.arange(*pair) for pair in needed])
    samples = spans.union(spans.as_spans(step * (needed + np.array([-2, 2])) + [-1, 2]))
    near = np.flatnonzero(spans.to_mask(samples, 0, length))
    is_inside = (steps >= 0) & (steps < np.ceil((length - 1 + step) / step))
    inputs = np.zeros((len(steps), FEATURES), np.float32)
    inputs[is_inside] = features(candidates, sign, near, steps[is_inside])
    return inputs, np.interp(at / step, steps, np.arange(len(steps)))


def _outputs(
    weights: Weights, inputs: Float[np.ndarray, "step feature"]
) -> Float[np.ndarray, "inner output"]:
    """For all but `_RADIUS` steps at either end."""
    starts = range(0, len(inputs) - 2 * _RADIUS, _WINDOW - 2 * _RADIUS)
    windows = [network(weights, inputs[None, start : start + _WINDOW]) for start in starts]
    return np.concatenate([window[0, _RADIUS:-_RADIUS] for window in windows])


@functools.cache
def _weights(name: str) -> Weights:
    resource = importlib.resources.files(__package__) / "weights" / f"{name}.npz"
    with resource.open("rb") as file, np.load(file) as arrays:
        return {name: array.astype(np.float32) for name, array in arrays.items()}
