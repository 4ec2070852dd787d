"""M-CNNAE with the paper's settings."""

from ml_collections import ConfigDict

from jaxfill.configs import base


def get_config() -> ConfigDict:
    config = base.defaults("m_cnnae")
    config.epochs = 45.0
    config.batch_size = 24  # two windows for each of AJILE12's participants
    return config
