"""A CNNAE that reads electrode coordinates, and so needs no layers for each participant.

Small networks turn a position into that electrode's input and output weights. The model therefore
takes any set of electrodes in any order, and predicts at a position that is given as missing.
"""

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxfill.models.autoencoder import HEADS, Autoencoder, as_prediction, masked_inputs
from jaxfill.models.batch import Batch, Prediction

_HEAD_RADIUS = 0.1  # metres
_OCTAVES = 3


def _waves(positions: Float[Array, "*batch 3"]) -> Float[Array, "*batch wave"]:
    angles = positions[..., None] / _HEAD_RADIUS * 2.0 ** jnp.arange(_OCTAVES)
    return jnp.stack([jnp.sin(angles), jnp.cos(angles)], axis=-1).reshape(*positions.shape[:-1], -1)


class CoordinateCNNAE(nnx.Module):
    """`pools` is the number of weighted means by which the electrodes are summarised."""

    def __init__(
        self,
        *,
        pools: int = 64,
        width: int = 256,
        code_size: int = 64,
        dtype: DTypeLike = jnp.float32,
        remat: bool = False,
        rngs: nnx.Rngs,
    ) -> None:
        self.place = nnx.Sequential(
            nnx.Linear(6 * _OCTAVES, width, rngs=rngs),
            jax.nn.gelu,
            nnx.Linear(width, width, rngs=rngs),
            jax.nn.gelu,
        )
        # Large at the start, so that each pool begins with electrodes of its own.
        distinct = nnx.initializers.variance_scaling(100.0, "fan_in", "normal")
        self.affinity = nnx.Linear(width, pools, use_bias=False, kernel_init=distinct, rngs=rngs)
        self.core = Autoencoder(3 * pools, width, code_size, dtype=dtype, remat=remat, rngs=rngs)
        self.head_weights = nnx.LinearGeneral(
            width, (HEADS, width + 1), kernel_init=nnx.initializers.zeros, dtype=dtype, rngs=rngs
        )

    def __call__(self, batch: Batch) -> Prediction:
        place = self.place(_waves(jnp.nan_to_num(batch.positions)))
        observed = ~batch.missing
        present = observed.any(axis=2, keepdims=True)
        weights = jax.nn.softmax(self.affinity(place), axis=1, where=present)
        # Means over what is observed at each instant, and how much of its weight each pool has.
        share = jnp.einsum("bct,bcp->btp", observed.astype(weights.dtype), weights)[..., None]
        # The step into a gap is not zero, and a small share would blow it up.
        inputs = masked_inputs(batch) * observed.swapaxes(1, 2)[..., None]
        pooled = jnp.einsum("btci,bcp->btpi", inputs, weights) / (share + 1e-3)
        # Training may never show a loss of every channel, so that must read as plain zeros.
        lack = (1 - share) * observed.any(axis=1)[..., None, None]
        features = jnp.concatenate([pooled, lack], axis=-1)
        decoded, code = self.core(features.reshape(*features.shape[:2], -1))
        with_bias = jnp.pad(decoded, ((0, 0), (0, 0), (0, 1)), constant_values=1)
        heads = jnp.einsum("btf,bchf->btch", with_bias, self.head_weights(place))
        return as_prediction(heads / decoded.shape[-1] ** 0.5, code)
