"""BRITS with GAIL for a CPU."""

from ml_collections import ConfigDict

from jaxfill.configs import small


def get_config(masks: str = "transient") -> ConfigDict:
    config = small.naomi(1, masks, steps=8500)
    return config
