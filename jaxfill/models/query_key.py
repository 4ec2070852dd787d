"""The ways to make queries and keys, which is all that tells the PulseImpute transformers apart.

Each maps (batch, time, width) to twice that width: the query, then the key.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from jaxfill.models import backend
from jaxfill.models.autoencoder import Features, Outputs
from jaxfill.models.dropout import dropout
from jaxfill.models.remat import recomputed

Seen = Bool[Array, "batch time 1"]
# On a CPU the groups lie apart, as their products need them. Elsewhere that axis has one entry.
Grouped = Float[Array, "batch group time feature"]
Regrouped = Float[Array, "batch new_group time output"]


def regrouped(features: Grouped, groups: int) -> Regrouped:
    batch, present, length, _ = features.shape
    if present == groups:
        return features
    return features.swapaxes(1, 2).reshape(batch, length, groups, -1).swapaxes(1, 2)


def sinusoids(length: int, width: int) -> Float[Array, "time width"]:
    angles = jnp.arange(length)[:, None] / 10_000 ** (jnp.arange(width) // 2 * 2 / width)
    return jnp.where(jnp.arange(width) % 2 == 0, jnp.sin(angles), jnp.cos(angles))


class SignalNorm(nnx.Module):
    """Batch normalisation within one signal, by the statistics of its observed instants."""

    def __init__(self, width: int) -> None:
        self.scale, self.bias = nnx.Param(jnp.ones(width)), nnx.Param(jnp.zeros(width))

    def __call__(self, features: Grouped, seen: Seen) -> Grouped:
        def mean(values: Array) -> Array:
            # With weights in place of `where`, XLA's fusion on a CPU takes quadratic time.
            total = jnp.sum(values, axis=2, dtype=jnp.float32, keepdims=True, where=seen[:, None])
            return total / seen[:, None].sum(axis=2, keepdims=True).clip(1)

        scale, bias = (x[...].reshape(features.shape[1], 1, -1) for x in (self.scale, self.bias))
        centred = features - mean(features)
        gain = jax.lax.rsqrt(mean(centred**2) + 1e-5)
        return (centred * (gain * scale) + bias).astype(features.dtype)


class Convolved(nnx.Module):
    """With a kernel of 1, the vanilla transformer's dense layer."""

    def __init__(self, width: int, kernel: int, *, dtype: DTypeLike, rngs: nnx.Rngs) -> None:
        self.conv = nnx.Conv(width, 2 * width, kernel, dtype=dtype, rngs=rngs)

    def __call__(self, features: Features, seen: Seen, key: Array | None) -> Outputs:
        return self.conv(features)


class GroupedConv(nnx.Module):
    """Dilated and zero-padded."""

    def __init__(
        self, sizes: tuple[int, int], kernel: int, dilation: int, groups: int, *, rngs: nnx.Rngs
    ) -> None:
        self.dilation = dilation
        shape = (groups, kernel, sizes[0] // groups, sizes[1] // groups)
        spread = (kernel * shape[2]) ** -0.5
        self.kernel = nnx.Param(spread * jax.random.normal(rngs.params(), shape))
        self.bias = nnx.Param(jnp.zeros(sizes[1]))

    def __call__(self, features: Grouped) -> Regrouped:
        if backend.current().is_cpu:
            return self._by_products(features)
        groups, taps, size, _ = self.kernel.shape
        kernel = self.kernel[...].transpose(1, 2, 0, 3).reshape(taps, size, -1)
        convolved = backend.convolve(
            features[:, 0],
            kernel.astype(features.dtype),
            (1,),
            "SAME",
            rhs_dilation=(self.dilation,),
            dimension_numbers=("NWC", "WIO", "NWC"),
            feature_group_count=groups,
        )
        return (convolved + self.bias[...].astype(features.dtype))[:, None]

    def _by_products(self, features: Grouped) -> Regrouped:
        """XLA's grouped convolution is slow on a CPU. This copies the input for each tap."""
        length, (groups, taps, size, _) = features.shape[2], self.kernel.shape
        span = (taps - 1) * self.dilation
        ends = ((0, 0), (0, 0), (span // 2, span - span // 2), (0, 0))
        padded = jnp.pad(regrouped(features, groups), ends)
        shifts = [padded[:, :, i : i + length] for i in range(0, span + 1, self.dilation)]
        kernel = self.kernel[...].reshape(groups, taps * size, -1).astype(features.dtype)
        bias = self.bias[...].reshape(groups, 1, -1).astype(features.dtype)
        # Kept transposed, the kernel's gradient is a product in the form that is fast on a CPU.
        turned = jax.lax.optimization_barrier(kernel.mT)
        return jnp.concatenate(shifts, axis=-1) @ turned.mT + bias


class _BottleneckBlock(nnx.Module):
    def __init__(
        self, width: int, kernel: int, dilation: int, groups: int, is_first: bool, rngs: nnx.Rngs
    ) -> None:
        inputs, neck = (width if is_first else 2 * width), width // 4
        self.bottleneck = GroupedConv((inputs, neck), 1, 1, 1 if is_first else groups, rngs=rngs)
        self.dilated = GroupedConv((neck, 2 * width), kernel, dilation, groups, rngs=rngs)
        self.norm = SignalNorm(2 * width)

    def __call__(self, features: Grouped, seen: Seen) -> Regrouped:
        active = jax.nn.relu(self.dilated(self.bottleneck(features)))
        residual = jnp.tile(features, active.size // features.size)
        return self.norm(active + regrouped(residual, active.shape[1]), seen)


class BottleneckDilated(nnx.Module):
    """BDC: a wide view for few parameters, so that like beats find each other."""

    def __init__(
        self,
        width: int,
        kernel: int,
        dilations: Sequence[int],
        groups: int,
        *,
        remat: bool,
        rngs: nnx.Rngs,
    ) -> None:
        self.remat = remat
        self.blocks = nnx.List(
            _BottleneckBlock(width, kernel, dilation, groups, place == 0, rngs)
            for place, dilation in enumerate(dilations)
        )

    def __call__(self, features: Features, seen: Seen, key: Array | None) -> Outputs:
        grouped = features[:, None]
        for block in self.blocks:
            grouped = recomputed(block, self.remat)(grouped, seen)
        return regrouped(grouped, 1)[:, 0]


class Neighbouring(nnx.Module):
    """DeepMVI's: from the tokens before and after, so that a lost token has a sound query."""

    def __init__(self, width: int, rate: float, *, dtype: DTypeLike, rngs: nnx.Rngs) -> None:
        self.rate = rate
        self.context = nnx.Linear(2 * width, width, dtype=dtype, rngs=rngs)
        self.project = nnx.Linear(width, 2 * width, dtype=dtype, rngs=rngs)

    def __call__(self, features: Features, seen: Seen, key: Array | None) -> Outputs:
        padded = jnp.pad(features, ((0, 0), (1, 1), (0, 0)))
        context = self.context(jnp.concatenate([padded[:, :-2], padded[:, 2:]], axis=-1))
        return self.project(dropout(context + sinusoids(*features.shape[1:]), self.rate, key))
