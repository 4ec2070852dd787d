"""The xresnet1d that PulseImpute reads diagnoses with (Strodthoff et al. 2021).

It normalises over groups of features where the original does over the batch, so that a signal's
result does not depend on its batch.
"""

from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxfill.core.errors import InputError
from jaxfill.models import pulse
from jaxfill.models.autoencoder import Features
from jaxfill.models.batch import Batch, Mask, Scalar, Terms, mean_where
from jaxfill.models.dropout import dropout
from jaxfill.models.remat import recomputed

_KERNEL, _EXPANSION, _GROUPS, _HEAD = 5, 4, 4, 128
_USUAL_SPREAD = 0.18  # of an ECG that is scaled into [-1, 1]


class _Layer(nnx.Module):
    def __init__(
        self,
        inputs: int,
        outputs: int,
        kernel: int,
        stride: int = 1,
        *,
        gain: float = 1.0,
        dtype: DTypeLike,
        rngs: nnx.Rngs,
    ) -> None:
        self.conv = nnx.Conv(
            inputs,
            outputs,
            kernel,
            stride,
            use_bias=False,
            kernel_init=nnx.initializers.he_normal(),
            dtype=dtype,
            rngs=rngs,
        )
        self.norm = nnx.GroupNorm(
            outputs, _GROUPS, scale_init=nnx.initializers.constant(gain), dtype=dtype, rngs=rngs
        )

    def __call__(self, features: Features) -> Float[Array, "batch step output"]:
        return self.norm(self.conv(features))


class _Block(nnx.Module):
    def __init__(self, inputs: int, width: int, stride: int, **common: Any) -> None:
        self.stride, outputs = stride, _EXPANSION * width
        self.narrow = _Layer(inputs, width, 1, **common)
        self.middle = _Layer(width, width, _KERNEL, stride, **common)
        self.widen = _Layer(width, outputs, 1, gain=0.2, **common)
        self.shortcut = _Layer(inputs, outputs, 1, **common) if inputs != outputs else None

    def __call__(self, features: Features) -> Float[Array, "batch step output"]:
        change = self.widen(jax.nn.relu(self.middle(jax.nn.relu(self.narrow(features)))))
        if self.stride > 1:
            features = nnx.avg_pool(features, (self.stride,), (self.stride,), "SAME")
        return jax.nn.relu(change + (self.shortcut(features) if self.shortcut else features))


class XResNet(nnx.Module):
    """The defaults are the paper's xresnet1d101.

    `classes` are labels of the data set, with commas between. Left empty, the trainer takes all
    that it finds of the `label_groups`.
    """

    def __init__(
        self,
        channels: int,
        *,
        label_groups: str = "rhythm,form,diagnostic",
        classes: str = "",
        stages: tuple[int, ...] = (3, 4, 23, 3),
        width: int = 64,
        head_dropout: float = 0.5,
        dtype: DTypeLike = jnp.float32,
        remat: bool = False,
        rngs: nnx.Rngs,
    ) -> None:
        if width % (2 * _GROUPS) or min(stages, default=0) < 1:
            raise InputError(
                f"xresnet needs stages of 1 or more, and a width that {2 * _GROUPS} divides."
            )
        self.remat, self.head_dropout = remat, head_dropout
        common: Any = {"dtype": dtype, "rngs": rngs}
        sizes = pairwise([channels, width // 2, width // 2, width])
        self.stem = nnx.List(
            _Layer(*pair, _KERNEL, 1 + (place == 0), **common) for place, pair in enumerate(sizes)
        )
        self.blocks = nnx.List(
            _Block(
                _EXPANSION * width if stage or place else width,
                width,
                2 if stage and not place else 1,
                **common,
            )
            for stage, count in enumerate(stages)
            for place in range(count)
        )
        self.pooled_norm = nnx.LayerNorm(2 * _EXPANSION * width, **common)
        self.hidden = nnx.Linear(2 * _EXPANSION * width, _HEAD, **common)
        self.output = nnx.Linear(
            _HEAD, len(classes.split(",")), bias_init=nnx.initializers.constant(-3.0), **common
        )

    def __call__(self, batch: Batch, key: Array | None = None) -> Float[Array, "batch class"]:
        """Logits. With a `key` there is dropout."""
        features = pulse.normalised(batch, "mode").signal.swapaxes(1, 2) / _USUAL_SPREAD
        for layer in self.stem:
            features = jax.nn.relu(layer(features))
        features = nnx.max_pool(features, (3,), (2,), "SAME")
        for block in self.blocks:
            features = recomputed(block, self.remat)(features)
        pooled = self.pooled_norm(
            jnp.concatenate([features.max(axis=1), features.mean(axis=1)], axis=1)
        )
        keys = (None, None) if key is None else jax.random.split(key)
        hidden = jax.nn.relu(self.hidden(dropout(pooled, self.head_dropout / 2, keys[0])))
        return self.output(dropout(hidden, self.head_dropout, keys[1])).astype(jnp.float32)


def loss(model: XResNet, truth: Batch, hidden: Mask, key: Array | None) -> tuple[Scalar, Terms]:
    """Binary cross-entropy. A group in which a record has no label does not count."""
    assert truth.labels is not None
    each = optax.sigmoid_binary_cross_entropy(model(truth.without(hidden), key), truth.labels > 0)
    return mean_where(each, truth.labels >= 0), {}


def classify(model: XResNet, batch: Batch) -> dict[str, Float[Array, "batch class"]]:
    return {"chances": jax.nn.sigmoid(model(batch))}
