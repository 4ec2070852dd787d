"""NAOMI's losses: squared error with the truth fed forward, and the contest with its critic."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfill.models import pulse
from jaxfill.models.batch import Batch, Mask, Scalar, Signals, Terms, hidden_mse, mean_where
from jaxfill.models.naomi import Naomi, for_each


def loss(model: Naomi, truth: Batch, hidden: Mask, key: Array | None) -> tuple[Scalar, Terms]:
    """Validation fills the gaps for real, so that its loss can be compared across the stages."""
    truth = pulse.normalised(truth, model.centre)
    shown = truth.without(hidden)
    norm = pulse.normalisation(shown, model.centre)
    if key is None:
        error = hidden_mse(norm.undo(model(norm.apply(shown), shown.missing)), truth, hidden)
        return error, {"hidden_mse": error}
    by_level = for_each(model.taught, norm.apply(shown), shown.missing, norm.apply(truth))
    time, total = jnp.arange(truth.signal.shape[2]), jnp.zeros(())
    for level in range(model.levels):
        has_both_sides = (time >= 2**level - 1) & (time + 2**level <= len(time))
        error = norm.undo(by_level[:, level]) - truth.signal
        total += mean_where(error**2, has_both_sides & ~truth.missing)
    return total, {}


def contest(model: Naomi, truth: Batch, hidden: Mask) -> Terms:
    """The critic's and the generator's losses, and the critic's mean belief in the fill."""
    truth = pulse.normalised(truth, model.centre)
    shown = truth.without(hidden)
    norm = pulse.normalisation(shown, model.centre)
    filled = norm.undo(model(norm.apply(shown), shown.missing))

    def verdict(signal: Signals) -> Array:
        return jax.vmap(model.critic)(signal.swapaxes(1, 2))

    real, fake = verdict(truth.signal), verdict(jnp.where(hidden, filled, truth.signal))
    return {
        "critic_loss": jnp.mean(jax.nn.softplus(-real) + jax.nn.softplus(fake)),
        "generator_loss": jnp.mean(jax.nn.softplus(-fake)),
        "belief_in_fill": jnp.mean(jax.nn.sigmoid(fake)),
        "hidden_mse": hidden_mse(filled, truth, hidden),
    }
