"""A BDC transformer for five minutes of PPG, on a CPU."""

from ml_collections import ConfigDict

from jaxfill.configs import pulse


def get_config() -> ConfigDict:
    config = pulse.five_minutes("ppg")
    config.steps, config.batch_size = 300, 1
    config.model.width, config.model.heads, config.model.feedforward = 32, 1, 64
    config.model.layers, config.model.groups, config.model.reach = 1, 1, 128
    config.model.dropout = config.model.attention_dropout = 0.0
    config.optimiser.learning_rate = 5e-3
    config.optimiser.schedule = "cosine"
    config.optimiser.warmup_steps = 20
    config.optimiser.clip = 1.0
    config.remat = False
    config.validate_every = config.checkpoint_every = 100
    return config
