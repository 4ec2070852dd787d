"""DeepMVI for a CPU."""

from ml_collections import ConfigDict

from jaxfill.configs import small


def get_config(masks: str = "transient") -> ConfigDict:
    config = small.on_ptbxl("deepmvi", masks, steps=11000)
    config.model.width, config.model.heads, config.model.feedforward = 96, 4, 256
    config.data.window = 0
    config.optimiser.learning_rate = 2e-3
    return config
