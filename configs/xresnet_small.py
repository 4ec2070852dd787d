"""The classifier for a CPU and a part of PTB-XL, with diagnoses by subclass."""

from ml_collections import ConfigDict

from jaxfill.configs import xresnet


def get_config() -> ConfigDict:
    config = xresnet.get_config()
    config.epochs, config.steps, config.batch_size = 0.0, 3000, 32
    config.model.label_groups = "rhythm,form,subclass"
    config.model.stages, config.model.width = (1, 1, 1, 1), 16
    config.model.head_dropout = 0.2
    config.optimiser.learning_rate = 3e-3
    config.optimiser.warmup_steps = 100
    config.log_every = 50
    return config
