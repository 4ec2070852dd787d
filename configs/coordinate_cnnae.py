"""The CNNAE that reads coordinates, with the settings that the paper gives M-CNNAE."""

from ml_collections import ConfigDict

from jaxfill.configs import base


def get_config() -> ConfigDict:
    config = base.defaults("coordinate_cnnae")
    config.epochs = 45.0
    config.batch_size = 24
    config.data.common_scale = True
    return config
