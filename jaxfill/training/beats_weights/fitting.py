"""Training of the corrector."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float

from jaxfill.methods.beats import corrector
from jaxfill.methods.beats.corrector import DRAFTS, FEATURES, OUTPUTS, Weights
from jaxfill.numerics.signals import Z90

Steps = Float[np.ndarray, "step column"]  # examples end to end, with zeros between

_WIDTH, _BATCH, _CROP = 40, 8, 512


def initial(rng: np.random.Generator) -> Weights:
    """Starts as the plain mean of the beats and the analogues."""
    weights = {
        "in": rng.normal(0, FEATURES**-0.5, (FEATURES, _WIDTH)),
        "out": np.zeros((_WIDTH, OUTPUTS)),
        "offset": np.array([0, 0, -1, -3, 0, 0]),
    }
    for layer in range(len(corrector.DILATIONS)):
        weights[f"mix{layer}"] = rng.normal(0, 0.6 * (3 * _WIDTH) ** -0.5, (3 * _WIDTH, 2 * _WIDTH))
        weights[f"bias{layer}"] = np.zeros(2 * _WIDTH)
    return {name: jnp.asarray(array, jnp.float32) for name, array in weights.items()}


@jax.jit
def losses(weights: Weights, batch: Float[Array, "batch step column"]) -> Float[Array, " 2"]:
    """The weighted squared error, and how far the 90% interval is from holding."""
    inputs, drafts, rest = jnp.split(batch, [FEATURES, FEATURES + DRAFTS], axis=-1)
    truth, room, std, hidden, weight = jnp.moveaxis(rest, -1, 0)
    outputs = corrector.network(weights, inputs)
    blend = jnp.sum(jax.nn.softmax(outputs[..., :DRAFTS]) * drafts, axis=-1)
    miss = blend + room * outputs[..., -2] - truth
    excess = (
        jnp.log(jnp.abs(jax.lax.stop_gradient(miss)) / (Z90 * std + 1e-9) + 0.02) - outputs[..., -1]
    )
    pinball = (hidden > 0.5) * jnp.maximum(0.9 * excess, -0.1 * excess)
    return jnp.stack([jnp.mean(weight * 2 * optax.huber_loss(miss, delta=3.0)), jnp.mean(pinball)])


def fit(train: Steps, validation: Steps, steps: int) -> Iterator[tuple[int, Weights, float]]:
    """Now and then: the step, the weights, and their validation error over that at the start."""
    rng = np.random.default_rng(0)
    schedule = optax.warmup_cosine_decay_schedule(0, 3e-3, steps // 20, steps, 3e-5)
    optimiser = optax.chain(optax.clip_by_global_norm(0.3), optax.adamw(schedule, weight_decay=0.1))

    @jax.jit
    def advance(
        weights: Weights, state: optax.OptState, batch: Array
    ) -> tuple[Weights, optax.OptState]:
        slopes = jax.grad(lambda own: losses(own, batch) @ jnp.array([1, 0.5]))(weights)
        updates, state = optimiser.update(slopes, state, weights)
        return optax.apply_updates(weights, updates), state

    def error(weights: Weights) -> float:
        padded = np.pad(validation, ((0, -len(validation) % (_BATCH * _CROP)), (0, 0)))
        return sum(
            float(losses(weights, x)[0])
            for x in padded.reshape(-1, 1, _BATCH * _CROP, padded.shape[1])
        )

    weights = initial(rng)
    state, first = optimiser.init(weights), error(weights)
    for step in range(1, steps + 1):
        starts = rng.integers(len(train) - _CROP, size=(_BATCH, 1))
        weights, state = advance(weights, state, train[starts + np.arange(_CROP)])
        if step % max(steps // 10, 1) == 0 or step == steps:
            yield step, weights, error(weights) / first
