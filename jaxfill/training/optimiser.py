"""The optimiser and its schedule."""

import optax
from ml_collections import ConfigDict

from jaxfill.core.errors import require_choice
from jaxfill.models.network import Network


def schedule(config: ConfigDict, steps: int) -> optax.Schedule:
    """`config` is the `optimiser` section."""
    peak, warmup = config.learning_rate, config.warmup_steps
    rest = max(steps - warmup, 1)
    later = {
        "constant": optax.constant_schedule(peak),
        "cosine": optax.cosine_decay_schedule(peak, rest, alpha=0.01),
        "step": optax.piecewise_constant_schedule(peak, {rest // 2: 0.1}),
    }
    require_choice("optimiser.schedule", config.schedule, later)
    rising = optax.linear_schedule(peak / (warmup + 1), peak, warmup)
    return optax.join_schedules([rising, later[config.schedule]], [warmup])


def adamw(
    config: ConfigDict, rate: optax.ScalarOrSchedule, network: Network
) -> optax.GradientTransformation:
    def decays(weights: dict) -> dict[str, bool]:
        # An absent participant's layers get no gradient, and must not fade either.
        return {name: w.ndim > 1 and name not in network.own_layers for name, w in weights.items()}

    return optax.chain(
        optax.clip_by_global_norm(config.clip) if config.clip else optax.identity(),
        optax.adamw(rate, weight_decay=config.weight_decay, mask=decays),
    )
