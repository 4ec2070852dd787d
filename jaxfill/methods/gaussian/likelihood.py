"""Maximum a posteriori fits of a covariance model `K(θ)` to empirical covariances `S`.

Adam minimises, over the block of the observed channels and with a standard normal prior on `θ`,

    Σ_band n_band / 2 (log det K + trace(K⁻¹ S)) + |θ|² / 2.

The gradient with respect to `K` is `n / 2 (K⁻¹ - K⁻¹ S K⁻¹)` (Rasmussen and Williams, Gaussian
Processes for Machine Learning, 2006, chapter 5), which spares differentiating the inverse.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Bool, Float

from jaxfill.numerics.linalg import full_precision

Covariances = Float[Array, "band channel channel"]

_STEPS, _AVERAGED_STEPS = 25, 16
_LEARNING_RATE = 0.2
_MIXTURE_SAMPLES = 20.0  # `n` of a band of weight 1, in the fit of a mixture


def most_probable(
    build: Callable[[Any], Array],
    start: Any,
    empirical: Covariances,
    observed: Bool[Array, " channel"],
    samples: Float[Array, " band"],
) -> Covariances:
    """`build` near the parameters that best explain the `observed` block of `empirical`.

    The best ones overfit. So the steps are few and long, and the last models are averaged.
    """
    both = observed[:, None] & observed
    empirical = jnp.where(both, empirical, 0.0)
    optimiser = optax.adam(_LEARNING_RATE, b1=0.8, b2=0.95)

    def step(state: tuple[Any, Any, Array], share: Array) -> tuple[tuple[Any, Any, Array], None]:
        parameters, moments, mean = state
        model, pull_back = jax.vjp(build, parameters)
        inverse = jax.lax.map(jnp.linalg.inv, jnp.where(both, model, jnp.eye(len(observed))))
        slope = both * (inverse - inverse @ empirical @ inverse) * samples[:, None, None] / 2
        gradient = jax.tree.map(jnp.add, pull_back(slope)[0], parameters)
        update, moments = optimiser.update(gradient, moments)
        return (optax.apply_updates(parameters, update), moments, mean + share * model), None

    shares = (jnp.arange(_STEPS) >= _STEPS - _AVERAGED_STEPS) / _AVERAGED_STEPS
    state = start, optimiser.init(start), jnp.zeros_like(empirical)
    return jax.lax.scan(step, state, shares)[0][2]


@jax.jit
@full_precision
def fit_mixture(
    parts: Float[Array, "part band channel channel"],
    empirical: Covariances,
    observed: Bool[Array, " channel"],
    band_weights: Float[Array, " band"],
) -> Covariances:
    """The positive combination of `parts` and diagonal noise that best explains `empirical`.

    The noise lets an electrode be worse today than it was in the history. Weights and noise are
    log-normal, and the numbers below are the means and the standard deviations of their logarithms.
    """
    count, bands, channels = parts.shape[:3]

    def build(theta: dict[str, Array]) -> Array:
        weights = jnp.exp(2 * theta["part"][:, None] + theta["part_in_band"] - 1)
        noise = jnp.exp(
            2 * theta["band_noise"] + 2 * theta["channel_noise"] + theta["noise_in_band"] - 6
        )
        mixed = jnp.einsum("pb,pbij->bij", weights, parts)
        return mixed + (noise[:, None] + 1e-5) * jnp.eye(channels)

    shapes = {
        "part": (count,),
        "part_in_band": (count, bands),
        "band_noise": (bands, 1),
        "channel_noise": (channels,),
        "noise_in_band": (bands, channels),
    }
    start = {name: jnp.zeros(shape) for name, shape in shapes.items()}
    return most_probable(build, start, empirical, observed, _MIXTURE_SAMPLES * band_weights)
