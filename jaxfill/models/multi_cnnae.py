"""M-CNNAE: one core for everybody, and an input and an output layer for each participant.

The participants' layers are stacked and padded to the most electrodes. A window picks its own by
index, so a batch may mix participants freely without a new compilation.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.typing import DTypeLike

from jaxfill.models.autoencoder import HEADS, Autoencoder, as_prediction, masked_inputs
from jaxfill.models.batch import Batch, Prediction


class OwnParam(nnx.Param):
    """Stacked by participant. Training only these fits a newcomer and leaves the core alone."""


class MultiCNNAE(nnx.Module):
    """`electrodes` has each participant's count. The default sizes are the paper's."""

    def __init__(
        self,
        electrodes: Sequence[int],
        *,
        width: int = 256,
        code_size: int = 64,
        dtype: DTypeLike = jnp.float32,
        remat: bool = False,
        rngs: nnx.Rngs,
    ) -> None:
        self.dtype = dtype
        self.core = Autoencoder(width, width, code_size, dtype=dtype, remat=remat, rngs=rngs)
        self.input_kernel = OwnParam(jnp.zeros((0, 0, 2, width)))
        self.head_kernel = OwnParam(jnp.zeros((0, 0, HEADS, width)))
        self.head_bias = OwnParam(jnp.zeros((0, 0, HEADS)))
        for count in electrodes:
            self.add_participant(count, rngs.params())

    def add_participant(self, electrodes: int, key: Array) -> int:
        """Appends fresh layers, and returns the participant's index."""
        index, most, _, width = self.input_kernel.shape
        most = max(most, electrodes)

        def with_row(stack: OwnParam, row: Array) -> OwnParam:
            grown = jnp.zeros((index + 1, most, *row.shape[1:]))
            grown = grown.at[:index, : stack.shape[1]].set(stack[...])
            return OwnParam(grown.at[index, :electrodes].set(row))

        # Scaled by the true count, so that a participant starts alike however much is padded.
        fresh = jax.random.normal(key, (electrodes, 2, width)) / (2 * electrodes) ** 0.5
        self.input_kernel = with_row(self.input_kernel, fresh)
        self.head_kernel = with_row(self.head_kernel, jnp.zeros((electrodes, HEADS, width)))
        self.head_bias = with_row(self.head_bias, jnp.zeros((electrodes, HEADS)))
        return index

    def __call__(self, batch: Batch) -> Prediction:
        channels = batch.signal.shape[1]

        def own(stack: OwnParam) -> Array:
            rows = stack[...][batch.participant, :channels].astype(self.dtype)
            padding = [(0, 0), (0, channels - rows.shape[1]), *[(0, 0)] * (rows.ndim - 2)]
            return jnp.pad(rows, padding)

        inputs = masked_inputs(batch).astype(self.dtype)
        decoded, code = self.core(jnp.einsum("btci,bcif->btf", inputs, own(self.input_kernel)))
        heads = jnp.einsum("btf,bchf->btch", decoded, own(self.head_kernel))
        return as_prediction(heads + own(self.head_bias)[:, None], code)
