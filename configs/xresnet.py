"""PulseImpute's classifier of lead I, which `jaxfill benchmark diagnosis` trains."""

from ml_collections import ConfigDict

from jaxfill.configs import base


def get_config() -> ConfigDict:
    config = base.defaults("xresnet", "transient")
    config.masks.share = 0.0  # it learns from clean signals
    config.epochs, config.batch_size = 100.0, 128
    config.data.channels, config.data.window = "I", 250
    config.optimiser.learning_rate = 1e-2
    config.optimiser.schedule = "cosine"
    config.optimiser.warmup_steps = 1500
    config.optimiser.weight_decay = 1e-2
    config.optimiser.clip = 0.25
    return config
