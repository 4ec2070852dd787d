"""A Conv9 transformer for a CPU."""

from ml_collections import ConfigDict

from jaxfill.configs import small


def get_config(masks: str = "transient") -> ConfigDict:
    config = small.on_ptbxl("transformer", masks, steps=4200)
    config.model.query_key, config.model.kernel = "conv", 9
    return config
