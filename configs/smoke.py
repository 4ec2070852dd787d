"""A tiny M-CNNAE on simulated participants, to try a machine or a launch in a minute."""

from ml_collections import ConfigDict

from jaxfill.configs import base


def get_config() -> ConfigDict:
    config = base.defaults("m_cnnae")
    config.steps = 100
    config.model.width = 16
    config.model.code_size = 16
    config.masks.most = 0.3
    config.data.simulated = 3
    config.data.electrodes = (20, 32)
    config.data.window = 64
    config.optimiser.learning_rate = 3e-3
    config.optimiser.clip = 1.0
    config.log_every = 1
    config.validate_every = 20
    config.checkpoint_every = 10
    return config
