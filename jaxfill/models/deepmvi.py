"""DeepMVI (Bansal et al. 2021) as PulseImpute reduced it: a transformer over patches."""

import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Shaped

from jaxfill.core.errors import require_choice
from jaxfill.models.batch import Mask, Signals
from jaxfill.models.encoder import Encoder, Sizes
from jaxfill.models.pulse import CENTRES
from jaxfill.models.query_key import Neighbouring

_BLOCKS = 3  # in a patch


def local_mean(signal: Signals, missing: Mask, block: int) -> Signals:
    """For each sample, the mean of what is observed in the other blocks of its patch."""

    def others(values: Array) -> Array:
        sums = (
            _patches(values, _BLOCKS * block).reshape(*values.shape[:2], -1, _BLOCKS, block).sum(-1)
        )
        rest = (sums.sum(axis=-1, keepdims=True) - sums).reshape(*values.shape[:2], -1)
        return jnp.repeat(rest, block, axis=2)[..., : values.shape[2]]

    return others(jnp.where(missing, 0.0, signal)) / others(~missing).clip(1)


def _patches(
    values: Shaped[Array, "batch channel time"], size: int
) -> Shaped[Array, "batch channel token sample"]:
    padded = jnp.pad(values, ((0, 0), (0, 0), (0, -values.shape[2] % size)))
    return padded.reshape(*values.shape[:2], -1, size)


class DeepMVI(nnx.Module):
    """The defaults are PulseImpute's. A token is three blocks of `block` samples."""

    def __init__(
        self,
        channels: int,
        *,
        block: int = 7,
        width: int = 256,
        layers: int = 2,
        heads: int = 4,
        feedforward: int = 2048,
        dropout: float = 0.1,
        attention_dropout: float = 0.1,
        centre: str = "mode",
        dtype: DTypeLike = jnp.float32,
        remat: bool = False,
        rngs: nnx.Rngs,
    ) -> None:
        require_choice("model.centre", centre, CENTRES)
        self.centre, self.block, self.patch = centre, block, _BLOCKS * block
        # Convolutions whose stride equals their kernel, as matrix products.
        self.embed = nnx.Linear(channels * self.patch, width, dtype=dtype, rngs=rngs)
        self.encoder = Encoder(
            lambda: Neighbouring(width, dropout, dtype=dtype, rngs=rngs),
            layers,
            Sizes(width, heads, feedforward, dropout, attention_dropout),
            dtype=dtype,
            remat=remat,
            rngs=rngs,
        )
        self.project = nnx.Linear(
            width, channels * self.patch, kernel_init=nnx.initializers.zeros, dtype=dtype, rngs=rngs
        )
        self.mix = nnx.Linear(
            2, 1, kernel_init=nnx.initializers.constant(0.3), dtype=dtype, rngs=rngs
        )

    def __call__(self, signal: Signals, missing: Mask, key: Array | None = None) -> Signals:
        batch, channels, length = signal.shape
        patches = self.project(self.encoder(*self._embedded(signal), key))
        by_channel = patches.reshape(batch, -1, channels, self.patch).swapaxes(1, 2)
        estimate = by_channel.reshape(batch, channels, -1)[..., :length]
        return self.mix(jnp.stack([estimate, local_mean(signal, missing, self.block)], -1))[..., 0]

    def attention_at(
        self, signal: Signals, missing: Mask, time: int
    ) -> Float[Array, "batch layer head time"]:
        """A token's weight is spread over its samples."""
        by_token = self.encoder.attention_at(*self._embedded(signal), time // self.patch)
        return jnp.repeat(by_token / self.patch, self.patch, axis=-1)[..., : signal.shape[2]]

    def _embedded(
        self, signal: Signals
    ) -> tuple[Float[Array, "batch token feature"], Bool[Array, "batch token 1"]]:
        patches = _patches(signal, self.patch).swapaxes(1, 2)
        tokens = self.embed(patches.reshape(*patches.shape[:2], -1))
        return tokens, jnp.ones((*tokens.shape[:2], 1), bool)
