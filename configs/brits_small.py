"""BRITS for a CPU."""

from ml_collections import ConfigDict

from jaxfill.configs import small


def get_config(masks: str = "transient") -> ConfigDict:
    config = small.on_ptbxl("brits", masks, steps=8500)
    config.model.width = 64
    return config
