"""CNNAE with the paper's settings. Choose its one participant with `data.participants`."""

from ml_collections import ConfigDict

from jaxfill.configs import base


def get_config() -> ConfigDict:
    config = base.defaults("cnnae")
    config.epochs = 100.0
    config.batch_size = 16
    return config
