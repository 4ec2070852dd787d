"""The transformer encoder of PulseImpute, with any maker of queries and keys."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxfill.core.errors import InputError
from jaxfill.models import attention
from jaxfill.models.autoencoder import Features
from jaxfill.models.dropout import dropout
from jaxfill.models.fused_attention import Heads
from jaxfill.models.query_key import Seen
from jaxfill.models.remat import recomputed


@dataclass(frozen=True)
class Sizes:
    width: int
    heads: int
    feedforward: int
    dropout: float
    attention_dropout: float
    reach: int = 0  # keys to either side; 0 for all
    dilation: int = 1

    def __post_init__(self) -> None:
        if self.width % self.heads:
            raise InputError(f"A width of {self.width} does not divide into {self.heads} heads.")


def _gelu(values: Array) -> Array:
    """The exact one. JAX's goes through `erfc`, which takes several times as long."""
    return 0.5 * values * (1 + jax.lax.erf(values * 0.5**0.5))


class _Layer(nnx.Module):
    def __init__(self, query_key: Any, sizes: Sizes, *, dtype: DTypeLike, rngs: nnx.Rngs) -> None:
        self.query_key, self.sizes = query_key, sizes
        width = sizes.width
        self.value = nnx.Linear(width, width, dtype=dtype, rngs=rngs)
        self.output = nnx.Linear(width, width, dtype=dtype, rngs=rngs)
        self.widen = nnx.Linear(width, sizes.feedforward, dtype=dtype, rngs=rngs)
        self.narrow = nnx.Linear(sizes.feedforward, width, dtype=dtype, rngs=rngs)
        self.norms = nnx.List(
            nnx.LayerNorm(width, epsilon=1e-5, dtype=dtype, rngs=rngs) for _ in range(2)
        )

    def by_head(self, features: Features) -> Heads:
        return features.reshape(*features.shape[:2], self.sizes.heads, -1)

    def queries_and_keys(self, features: Features, seen: Seen, key: Array | None) -> list[Heads]:
        return [self.by_head(x) for x in jnp.split(self.query_key(features, seen, key), 2, axis=-1)]

    def __call__(self, features: Features, seen: Seen, key: Array | None) -> Features:
        sizes, rate = self.sizes, self.sizes.dropout
        draws: Any = [None] * 5 if key is None else jax.random.split(key, 5)
        query, keys = self.queries_and_keys(features, seen, draws[0])
        values, noise = self.by_head(self.value(features)), (sizes.attention_dropout, draws[1])
        mixed = attention.attend(query, keys, values, sizes.reach, sizes.dilation, *noise)
        mixed = self.output(mixed.reshape(features.shape))
        features = self.norms[0](features + dropout(mixed, rate, draws[2]))
        wide = dropout(_gelu(self.widen(features)), rate, draws[3])
        return self.norms[1](features + dropout(self.narrow(wide), rate, draws[4]))


class Encoder(nnx.Module):
    def __init__(
        self,
        query_key: Callable[[], Any],
        layers: int,
        sizes: Sizes,
        *,
        dtype: DTypeLike,
        remat: bool,
        rngs: nnx.Rngs,
    ) -> None:
        self.remat = remat
        self.layers = nnx.List(
            _Layer(query_key(), sizes, dtype=dtype, rngs=rngs) for _ in range(layers)
        )

    def __call__(self, features: Features, seen: Seen, key: Array | None) -> Features:
        for index, layer in enumerate(self.layers):
            own_key = None if key is None else jax.random.fold_in(key, index)
            features = recomputed(layer, self.remat)(features, seen, own_key)
        return features

    def attention_at(
        self, features: Features, seen: Seen, time: int
    ) -> Float[Array, "batch layer head time"]:
        maps = []
        for layer in self.layers:
            query, keys = layer.queries_and_keys(features, seen, None)
            distance = jnp.arange(keys.shape[1]) - time
            visible = attention.in_window(distance, layer.sizes.reach, layer.sizes.dilation)
            maps.append(attention.weights(query[:, time : time + 1], keys, visible)[:, :, 0])
            features = layer(features, seen, None)
        return jnp.stack(maps, axis=1)
