"""CNNAE: one autoencoder for the electrodes of one participant."""

import jax.numpy as jnp
from flax import nnx
from jax.typing import DTypeLike

from jaxfill.models.autoencoder import HEADS, Autoencoder, as_prediction, masked_inputs
from jaxfill.models.batch import Batch, Prediction


class CNNAE(nnx.Module):
    """The default sizes are the paper's."""

    def __init__(
        self,
        electrodes: int,
        *,
        width: int = 256,
        code_size: int = 64,
        dtype: DTypeLike = jnp.float32,
        remat: bool = False,
        rngs: nnx.Rngs,
    ) -> None:
        self.core = Autoencoder(
            2 * electrodes, width, code_size, dtype=dtype, remat=remat, rngs=rngs
        )
        self.heads = nnx.LinearGeneral(
            width, (electrodes, HEADS), kernel_init=nnx.initializers.zeros, dtype=dtype, rngs=rngs
        )

    def __call__(self, batch: Batch) -> Prediction:
        inputs = masked_inputs(batch)
        decoded, code = self.core(inputs.reshape(*inputs.shape[:2], -1))
        return as_prediction(self.heads(decoded), code)
