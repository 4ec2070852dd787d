"""A vanilla transformer for a CPU."""

from ml_collections import ConfigDict

from jaxfill.configs import small


def get_config(masks: str = "transient") -> ConfigDict:
    config = small.on_ptbxl("transformer", masks, steps=5000)
    config.model.query_key = "dense"
    return config
