"""The vanilla, convolutional and BDC transformers of PulseImpute (Xu et al. 2022)."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxfill.core.errors import InputError, require_choice
from jaxfill.models.autoencoder import Features
from jaxfill.models.batch import Mask, Signals
from jaxfill.models.encoder import Encoder, Sizes
from jaxfill.models.pulse import CENTRES
from jaxfill.models.query_key import BottleneckDilated, Convolved, Seen, SignalNorm, sinusoids

_OUTER_KERNEL = 11


class Transformer(nnx.Module):
    """The defaults are the paper's BDC for ten seconds.

    `query_key` is "dense", "conv" or "bdc", and `kernel` that of the last two. With a `reach`, a
    query sees that many keys on either side, `dilation` samples apart.
    """

    def __init__(
        self,
        channels: int,
        *,
        query_key: str = "bdc",
        kernel: int = 15,
        dilations: tuple[int, ...] = (1, 2, 4, 8, 16, 32),
        groups: int = 8,
        width: int = 256,
        layers: int = 2,
        heads: int = 4,
        feedforward: int = 2048,
        dropout: float = 0.1,
        attention_dropout: float = 0.1,
        reach: int = 0,
        dilation: int = 4,
        centre: str = "mode",
        dtype: DTypeLike = jnp.float32,
        remat: bool = False,
        rngs: nnx.Rngs,
    ) -> None:
        makers: dict[str, Any] = {
            "dense": lambda: Convolved(width, 1, dtype=dtype, rngs=rngs),
            "conv": lambda: Convolved(width, kernel, dtype=dtype, rngs=rngs),
            "bdc": lambda: BottleneckDilated(
                width, kernel, dilations, groups, remat=remat, rngs=rngs
            ),
        }
        require_choice("model.query_key", query_key, makers)
        require_choice("model.centre", centre, CENTRES)
        if query_key == "bdc" and (width % (4 * groups) or min(dilations, default=0) < 1):
            raise InputError(
                f"BDC needs dilations of 1 or more, and a width that {4 * groups} divides."
            )
        self.centre, self.has_positions = centre, query_key == "dense"
        self.embed = nnx.Conv(channels, width, _OUTER_KERNEL, dtype=dtype, rngs=rngs)
        self.norm = SignalNorm(width)
        sizes = Sizes(width, heads, feedforward, dropout, attention_dropout, reach, dilation)
        self.encoder = Encoder(
            makers[query_key], layers, sizes, dtype=dtype, remat=remat, rngs=rngs
        )
        # From zero, the first estimate is the baseline and not noise of five times the signal.
        self.project = nnx.Conv(
            width,
            channels,
            _OUTER_KERNEL,
            kernel_init=nnx.initializers.zeros,
            dtype=dtype,
            rngs=rngs,
        )

    def __call__(self, signal: Signals, missing: Mask, key: Array | None = None) -> Signals:
        return self.project(self.encoder(*self._embedded(signal, missing), key)).swapaxes(1, 2)

    def attention_at(
        self, signal: Signals, missing: Mask, time: int
    ) -> Float[Array, "batch layer head time"]:
        return self.encoder.attention_at(*self._embedded(signal, missing), time)

    def _embedded(self, signal: Signals, missing: Mask) -> tuple[Features, Seen]:
        seen = ~missing.all(axis=1)[..., None]
        features = jax.nn.relu(self.norm(self.embed(signal.mT)[:, None], seen)[:, 0])
        if self.has_positions:
            features += sinusoids(*features.shape[1:]).astype(features.dtype)
        return features, seen
