"""A Conv127 transformer for a CPU, on lead I."""

from ml_collections import ConfigDict

from jaxfill.configs import small


def get_config(masks: str = "transient") -> ConfigDict:
    config = small.on_ptbxl("transformer", masks, steps=1900)
    config.model.query_key, config.model.kernel = "conv", 127
    return config
