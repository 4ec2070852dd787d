"""NAOMI (Liu et al. 2019): gaps are filled from the middle out, coarse steps before fine ones.

With a longest step of 1 it fills from left to right, and is PulseImpute's "BRITS with GAIL".
Functions of one signal take (time, channel). An instant counts as missing if any channel is.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float

from jaxfill.core.errors import InputError, require_choice
from jaxfill.models import naomi_order
from jaxfill.models.batch import Mask, Signals
from jaxfill.models.pulse import CENTRES
from jaxfill.models.remat import recomputed

Series = Float[Array, "time channel"]
Gaps = Bool[Array, " time"]
Memory = Float[Array, "layer width"]


class Gru(nnx.Module):
    def __init__(
        self, inputs: int, width: int, layers: int, *, dtype: DTypeLike, remat: bool, rngs: nnx.Rngs
    ) -> None:
        self.shape, self.remat = (layers, width), remat
        self.cells = nnx.List(
            nnx.GRUCell(width if layer else inputs, width, dtype=dtype, rngs=rngs)
            for layer in range(layers)
        )

    def __call__(self, memory: Memory, inputs: Array) -> Memory:
        states = []
        for cell, state in zip(self.cells, memory, strict=True):
            inputs = cell(state, inputs)[0]
            states.append(inputs)
        return jnp.stack(states)

    def read(self, series: Series, reverse: bool = False) -> Float[Array, "time+1 layer width"]:
        """The memory after each sample, with the empty one that precedes them."""

        def step(memory: Memory, inputs: Array) -> tuple[Memory, Memory]:
            memory = self(memory, inputs)
            return memory, memory

        empty = jnp.zeros(self.shape)
        after = jax.lax.scan(recomputed(step, self.remat), empty, series, reverse=reverse)[1]
        return jnp.concatenate([after, empty[None]] if reverse else [empty[None], after])


class Critic(nnx.Module):
    """The log-odds that each sample is real, given those before it."""

    def __init__(
        self, channels: int, width: int, *, dtype: DTypeLike, remat: bool, rngs: nnx.Rngs
    ) -> None:
        self.gru = Gru(channels, width, 1, dtype=dtype, remat=remat, rngs=rngs)
        self.hidden = nnx.Linear(width + channels, width, dtype=dtype, rngs=rngs)
        self.verdict = nnx.Linear(width, 1, dtype=dtype, rngs=rngs)

    def __call__(self, series: Series) -> Float[Array, " time"]:
        joined = jnp.concatenate([self.gru.read(series)[:-1, -1], series], axis=-1)
        return self.verdict(jax.nn.relu(self.hidden(joined)))[:, 0].astype(jnp.float32)


class Naomi(nnx.Module):
    """The defaults are PulseImpute's for transient loss."""

    def __init__(
        self,
        channels: int,
        *,
        longest_step: int = 64,
        width: int = 300,
        layers: int = 2,
        decoder_width: int = 200,
        critic_width: int = 128,
        centre: str = "mode",
        dtype: DTypeLike = jnp.float32,
        remat: bool = False,
        rngs: nnx.Rngs,
    ) -> None:
        require_choice("model.centre", centre, CENTRES)
        if longest_step.bit_count() != 1:
            raise InputError(f"model.longest_step must be a power of two, not {longest_step}.")
        self.centre, self.remat, self.levels = centre, remat, longest_step.bit_length()
        shared: dict[str, Any] = {"dtype": dtype, "remat": remat, "rngs": rngs}
        self.forward = Gru(channels, width, layers, **shared)
        self.backward = Gru(channels + 1, width, layers, **shared)
        # The decoders of all levels, side by side.
        self.hidden = nnx.LinearGeneral(
            2 * width, (self.levels, decoder_width), dtype=dtype, rngs=rngs
        )
        self.out_kernel = nnx.Param(jnp.zeros((self.levels, decoder_width, channels)))
        self.out_bias = nnx.Param(jnp.zeros((self.levels, channels)))
        self.critic = Critic(channels, critic_width, **shared)

    def __call__(self, signal: Signals, missing: Mask) -> Signals:
        return for_each(self._fill, signal, missing)

    def decode(self, before: Array, after: Array, level: int | Array) -> Array:
        """From the top layers' states, the sample that lies halfway between them."""
        hidden = jax.nn.relu(self.hidden(jnp.concatenate([before, after], axis=-1)))
        every = jnp.einsum("...lf,lfc->...lc", hidden, self.out_kernel[...]) + self.out_bias[...]
        return every[..., level, :]

    def read_backward(self, series: Series, gaps: Gaps) -> Float[Array, "time+1 layer width"]:
        flagged = jnp.c_[jnp.ones(len(series)), series]
        return self.backward.read(jnp.where(gaps[:, None], 0.0, flagged), reverse=True)

    def taught(
        self, series: Series, gaps: Gaps, truth: Series
    ) -> Float[Array, "level time channel"]:
        """Each sample as each level predicts it, when the forward pass reads the truth.

        Samples nearer than its step to the start are beyond a level, and get the first state.
        """
        before, after = self.forward.read(truth)[:, -1], self.read_backward(series, gaps)[:, -1]
        time, predictions = jnp.arange(len(series)), []
        arrays = before, after, self.hidden.kernel, self.hidden.bias
        before, after, kernels, biases = (jnp.asarray(x).astype(self.hidden.dtype) for x in arrays)
        for level in range(self.levels):
            left, right = (time + 1 - 2**level).clip(0), (time + 2**level).clip(max=len(series))
            joined = jnp.concatenate([before[left], after[right]], axis=-1)
            hidden = jax.nn.relu(joined @ kernels[:, level] + biases[level])
            predictions.append(hidden @ self.out_kernel[level] + self.out_bias[level])
        return jnp.stack(predictions)

    def _fill(self, series: Series, gaps: Gaps) -> Series:
        moves = naomi_order.program(gaps, self.levels)
        first_pass = self.read_backward(series, gaps)

        def one_round(state: tuple[Array, ...], now: Any) -> tuple[tuple[Array, ...], Array]:
            (ahead, values, memories), (move, unrefreshed, observed) = state, now
            on_shelf = jnp.arange(self.levels) == move.level
            right = jnp.where(move.source_shelf < 0, unrefreshed, memories[move.source_shelf])
            value = self.decode(ahead[-1], right[-1], move.level)
            values = jnp.where(move.fills & on_shelf[:, None], value, values)
            if self.levels > 1:
                walker = jnp.where(move.fills, right, memories[move.level])
                walker = self.backward(walker, move.arrives * jnp.append(1.0, values[move.level]))
                memories = jnp.where(move.walks & on_shelf[:, None, None], walker, memories)
            following = jnp.where(move.onto_shelf < 0, observed, values[move.onto_shelf])
            ahead = jnp.where(move.advances, self.forward(ahead, following), ahead)
            return (ahead, values, memories), value

        empty = jnp.zeros(self.forward.shape)
        start = empty, jnp.zeros((self.levels, series.shape[1])), jnp.stack([empty] * self.levels)
        inputs = moves, first_pass[moves.source], series[moves.onto]
        filled = jax.lax.scan(recomputed(one_round, self.remat), start, inputs)[1]
        return series.at[jnp.where(moves.fills, moves.target, len(series))].set(filled, mode="drop")


def for_each(
    function: Callable[..., Array], signal: Signals, missing: Mask, *more: Signals
) -> Array:
    """Applies a function of one series and its gaps to a batch."""
    series = [array.swapaxes(1, 2) for array in (signal, *more)]
    return jax.vmap(function)(series[0], missing.any(axis=1), *series[1:]).swapaxes(-1, -2)
