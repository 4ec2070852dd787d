"""A BDC transformer for a CPU."""

from ml_collections import ConfigDict

from jaxfill.configs import small


def get_config(masks: str = "transient") -> ConfigDict:
    config = small.on_ptbxl("transformer", masks, steps=3800)
    config.model.groups = 1
    config.model.dilations = (1, 2, 4) if masks == "transient" else (1, 2, 4, 8, 16)
    return config
