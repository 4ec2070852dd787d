"""Training of the corrector, by AdamW on random crops.

The fill has a Huber loss. The std has the pinball loss of quantile regression (Koenker and Bassett
1978, Econometrica 46(1)) on the log of the error, which makes its 90% interval hold.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float

from jaxfill.methods.beats import corrector
from jaxfill.methods.beats.corrector import CANDIDATES, FEATURES, OUTPUTS, TAPS, Weights
from jaxfill.numerics.linalg import full_precision
from jaxfill.numerics.signals import Z90

# All of these are empirical.
_WIDTH, _BATCH, _CROP = 40, 8, 512  # hidden units, crops, and steps in a crop
_INITIAL_GAIN = 0.6
_INITIAL_LOGITS = (0, 0, -1, -3)  # mostly the template and the first fill from analogues
_PEAK_RATE, _FINAL_RATE, _WARMUP_DIVISOR = 3e-3, 3e-5, 20
_MAX_GRADIENT_NORM, _WEIGHT_DECAY = 0.3, 0.1
_HUBER_DELTA = 3.0  # stds of the signal
_QUANTILE, _PINBALL_WEIGHT = 0.9, 0.5
_MIN_ERROR_RATIO = 0.02  # keeps the log of a tiny error finite
_REPORTS = 10

Examples = Float[np.ndarray, "_ column"]  # end to end, with zeros between


def initial(rng: np.random.Generator) -> Weights:
    """A network that gives a fixed blend of the candidates, and corrects nothing."""
    weights = {
        "in": rng.normal(0, FEATURES**-0.5, (FEATURES, _WIDTH)),
        "out": np.zeros((_WIDTH, OUTPUTS)),
        "offset": np.array([*_INITIAL_LOGITS, 0, 0]),
    }
    fan_in = TAPS * _WIDTH
    for layer in range(len(corrector.DILATIONS)):
        weights[f"mix{layer}"] = rng.normal(0, _INITIAL_GAIN * fan_in**-0.5, (fan_in, 2 * _WIDTH))
        weights[f"bias{layer}"] = np.zeros(2 * _WIDTH)
    return {name: jnp.asarray(array, jnp.float32) for name, array in weights.items()}


@jax.jit
def losses(
    weights: Weights, batch: Float[Array | np.ndarray, "batch step column"]
) -> Float[Array, " 2"]:
    """The weighted Huber loss of the fill, and the pinball loss of its std."""
    inputs, candidates, rest = jnp.split(batch, [FEATURES, FEATURES + CANDIDATES], axis=-1)
    truth, taper, std, missing, weight = jnp.moveaxis(rest, -1, 0)
    outputs = full_precision(corrector.network)(weights, inputs)
    logits, correction, log_scale = outputs[..., :CANDIDATES], outputs[..., -2], outputs[..., -1]
    error = jnp.sum(jax.nn.softmax(logits) * candidates, axis=-1) + taper * correction - truth
    ratio = jnp.abs(jax.lax.stop_gradient(error)) / (Z90 * std + 1e-9)
    excess = jnp.log(ratio + _MIN_ERROR_RATIO) - log_scale
    pinball = (missing > 0.5) * jnp.maximum(_QUANTILE * excess, (_QUANTILE - 1) * excess)
    huber = weight * 2 * optax.huber_loss(error, delta=_HUBER_DELTA)
    return jnp.stack([huber.mean(), pinball.mean()])


def fit(
    train: Examples, validation: Examples, steps: int, seed: int = 0
) -> Iterator[tuple[int, Weights, float]]:
    """At intervals: the step, the weights, and their validation error over that at the start."""
    rng = np.random.default_rng(seed)
    schedule = optax.warmup_cosine_decay_schedule(
        0, _PEAK_RATE, steps // _WARMUP_DIVISOR, steps, _FINAL_RATE
    )
    optimiser = optax.chain(
        optax.clip_by_global_norm(_MAX_GRADIENT_NORM),
        optax.adamw(schedule, weight_decay=_WEIGHT_DECAY),
    )

    @jax.jit
    def advance(
        weights: Weights, state: optax.OptState, batch: Array
    ) -> tuple[Weights, optax.OptState]:
        mix = jnp.array([1, _PINBALL_WEIGHT], jnp.float32)
        gradients = jax.grad(lambda own: losses(own, batch) @ mix)(weights)
        updates, state = optimiser.update(gradients, state, weights)
        return optax.apply_updates(weights, updates), state

    weights = initial(rng)
    state, first = optimiser.init(weights), _error(weights, validation)
    for step in range(1, steps + 1):
        starts = rng.integers(len(train) - _CROP, size=(_BATCH, 1))
        weights, state = advance(weights, state, train[starts + np.arange(_CROP)])
        if step % max(steps // _REPORTS, 1) == 0 or step == steps:
            yield step, weights, _error(weights, validation) / first


def _error(weights: Weights, examples: Examples) -> float:
    padded = np.pad(examples, ((0, -len(examples) % (_BATCH * _CROP)), (0, 0)))
    batches = padded.reshape(-1, 1, _BATCH * _CROP, padded.shape[1])
    return sum(float(losses(weights, batch)[0]) for batch in batches)
