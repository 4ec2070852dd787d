"""BRITS-I (Cao et al. 2018): an LSTM in each direction, which reads its own estimate in a gap."""

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jax.typing import DTypeLike

from jaxfill.core.errors import require_choice
from jaxfill.models import pulse
from jaxfill.models.batch import Batch, Mask, Scalar, Signals, Terms, hidden_mse, mean_where
from jaxfill.models.remat import recomputed


def time_lags(missing: Mask) -> Signals:
    """One more than the samples since the last observed one."""
    time = jnp.arange(missing.shape[2])
    return 1.0 + time - jax.lax.cummax(jnp.where(missing, 0, time), axis=2)


class _Direction(nnx.Module):
    def __init__(self, channels: int, width: int, *, dtype: DTypeLike, rngs: nnx.Rngs) -> None:
        # Small, or a gap of a few samples would wipe half of the memory before anything is learned.
        gentle = nnx.initializers.uniform(0.01)
        self.decay = nnx.Linear(channels, width, kernel_init=gentle, dtype=dtype, rngs=rngs)
        self.predict = nnx.Linear(width, channels, dtype=dtype, rngs=rngs)
        self.cell = nnx.OptimizedLSTMCell(2 * channels, width, dtype=dtype, rngs=rngs)

    def __call__(self, signal: Signals, missing: Mask, remat: bool) -> Signals:
        """Each sample as predicted from those before it."""

        def step(carry: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[tuple, Array]:
            (cell, state), (value, is_missing, lag) = carry, now
            state = state * jnp.exp(-jax.nn.relu(self.decay(lag)))
            estimate = self.predict(state).astype(value.dtype)
            inputs = jnp.concatenate([jnp.where(is_missing, estimate, value), ~is_missing], axis=-1)
            return self.cell((cell, state), inputs)[0], estimate

        start = jnp.zeros((signal.shape[0], self.predict.in_features))
        by_time = tuple(jnp.moveaxis(x, 2, 0) for x in (signal, missing, time_lags(missing)))
        return jnp.moveaxis(jax.lax.scan(recomputed(step, remat), (start, start), by_time)[1], 0, 2)


class Brits(nnx.Module):
    """The default width is PulseImpute's."""

    def __init__(
        self,
        channels: int,
        *,
        width: int = 512,
        centre: str = "mode",
        dtype: DTypeLike = jnp.float32,
        remat: bool = False,
        rngs: nnx.Rngs,
    ) -> None:
        require_choice("model.centre", centre, pulse.CENTRES)
        self.centre, self.remat = centre, remat
        self.forward = _Direction(channels, width, dtype=dtype, rngs=rngs)
        self.backward = _Direction(channels, width, dtype=dtype, rngs=rngs)

    def both_ways(self, signal: Signals, missing: Mask) -> tuple[Signals, Signals]:
        backward = self.backward(signal[..., ::-1], missing[..., ::-1], self.remat)
        return self.forward(signal, missing, self.remat), backward[..., ::-1]

    def __call__(self, signal: Signals, missing: Mask) -> Signals:
        forward, backward = self.both_ways(signal, missing)
        return (forward + backward) / 2


def loss(
    model: Brits, truth: Batch, hidden: Mask, key: Array | None, *, consistency_weight: float = 0.1
) -> tuple[Scalar, Terms]:
    """Absolute error on the samples that are shown: BRITS never learns from the hidden ones."""
    truth = pulse.normalised(truth, model.centre)
    shown = truth.without(hidden)
    norm = pulse.normalisation(shown, model.centre)
    forward, backward = map(norm.undo, model.both_ways(norm.apply(shown), shown.missing))
    errors = jnp.abs(forward - truth.signal) + jnp.abs(backward - truth.signal)
    terms = {
        "shown_error": mean_where(errors, ~shown.missing),
        "consistency": jnp.mean(jnp.abs(forward - backward) * shown.missing),
        "hidden_mse": hidden_mse((forward + backward) / 2, truth, hidden),
    }
    summed = truth.signal.shape[2] * terms["shown_error"]
    return summed + consistency_weight * terms["consistency"], terms
