"""A CNNAE for a CPU. Choose its one participant with `data.participants`."""

from ml_collections import ConfigDict

from jaxfill.configs import small


def get_config() -> ConfigDict:
    config = small.autoencoder("cnnae")
    config.steps = 2000
    return config
