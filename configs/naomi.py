"""NAOMI with PulseImpute's settings for PTB-XL."""

from ml_collections import ConfigDict

from jaxfill.configs import pulse


def get_config(masks: str = "transient") -> ConfigDict:
    config = pulse.naomi(64 if masks == "transient" else 256, masks)
    return config
