"""The CNNAE that reads coordinates, for a CPU."""

from ml_collections import ConfigDict

from jaxfill.configs import small


def get_config() -> ConfigDict:
    config = small.autoencoder("coordinate_cnnae")
    config.steps = 5000
    config.data.common_scale = True
    return config
