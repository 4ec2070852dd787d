"""The core that every CNNAE shares: a strided encoder and a WaveNet decoder (Talukder et al. 2022).

Features are (batch, time, feature), as Flax's convolutions want them.
"""

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxfill.models.batch import Batch, Prediction
from jaxfill.models.remat import recomputed

Features = Float[Array, "batch time feature"]
Outputs = Float[Array, "batch time output"]
Code = Float[Array, "batch step code"]

HEADS = 4  # mean and variance, of the signal and of its step
STRIDE = 8
_DILATIONS = (1, 2, 1, 2)  # two blocks of two layers
_LEAST_VARIANCE = 1e-3


def masked_inputs(batch: Batch) -> Float[Array, "batch time channel 2"]:
    """The signal with zeros where it is missing, and the steps of that."""
    known = jnp.where(batch.missing, 0.0, batch.signal)
    steps = jnp.diff(known, axis=2, prepend=known[..., :1])
    return jnp.stack([known, steps], axis=-1).transpose(0, 2, 1, 3)


def as_prediction(heads: Float[Array, "batch time channel head"], code: Code) -> Prediction:
    # The likelihood is in float32 whatever the network computes in.
    mean, spread, step_mean, step_spread = heads.astype(jnp.float32).transpose(3, 0, 2, 1)
    variance, step_variance = (jax.nn.softplus(s) + _LEAST_VARIANCE for s in (spread, step_spread))
    return Prediction(mean, variance, step_mean, step_variance, code.astype(jnp.float32))


class _GatedLayer(nnx.Module):
    def __init__(
        self, width: int, dilation: int, is_last: bool, *, dtype: DTypeLike, rngs: nnx.Rngs
    ) -> None:
        self.gated = nnx.Conv(
            width, 2 * width, 2, kernel_dilation=dilation, padding="CAUSAL", dtype=dtype, rngs=rngs
        )
        self.skip = nnx.Linear(width, width, dtype=dtype, rngs=rngs)
        self.residual = None if is_last else nnx.Linear(width, width, dtype=dtype, rngs=rngs)

    def __call__(self, features: Features) -> tuple[Features, Features]:
        value, gate = jnp.split(self.gated(features), 2, axis=-1)
        active = jnp.tanh(value) * jax.nn.sigmoid(gate)
        onward = features if self.residual is None else features + self.residual(active)
        return onward, self.skip(active)


class Autoencoder(nnx.Module):
    """Features to a code at an eighth of the rate, and back to `width` features."""

    def __init__(
        self,
        in_features: int,
        width: int,
        code_size: int,
        *,
        dtype: DTypeLike,
        remat: bool,
        rngs: nnx.Rngs,
    ) -> None:
        self.remat = remat
        self.encoder = nnx.List(
            nnx.Conv(size, width, 4, strides=2, dtype=dtype, rngs=rngs)
            for size in (in_features, width, width)
        )
        self.to_code = nnx.Linear(width, code_size, dtype=dtype, rngs=rngs)
        # A transposed convolution whose kernel equals its stride, as one matrix product.
        self.upsample = nnx.Linear(code_size, STRIDE * width, dtype=dtype, rngs=rngs)
        self.wavenet = nnx.List(
            _GatedLayer(width, dilation, place == len(_DILATIONS), dtype=dtype, rngs=rngs)
            for place, dilation in enumerate(_DILATIONS, 1)
        )

    def __call__(self, features: Features) -> tuple[Outputs, Code]:
        """The decoded features, for any length, and the code."""
        batch, length, _ = features.shape
        features = jnp.pad(features, ((0, 0), (0, -length % STRIDE), (0, 0)))
        for layer in self.encoder:
            features = jax.nn.gelu(layer(features))
        code = self.to_code(features)
        features = self.upsample(code).reshape(batch, STRIDE * code.shape[1], -1)
        decoded = features
        for gated in self.wavenet:
            features, skip = recomputed(gated, self.remat)(features)
            decoded = decoded + skip
        return decoded[:, :length], code
