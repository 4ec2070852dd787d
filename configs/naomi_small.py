"""NAOMI for a CPU."""

from ml_collections import ConfigDict

from jaxfill.configs import small


def get_config(masks: str = "transient") -> ConfigDict:
    config = small.naomi(16 if masks == "transient" else 128, masks, steps=5500)
    return config
