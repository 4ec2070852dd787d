"""BRITS with PulseImpute's settings for PTB-XL."""

from ml_collections import ConfigDict

from jaxfill.configs import pulse


def get_config(masks: str = "transient") -> ConfigDict:
    config = pulse.ptbxl("brits", masks)
    config.batch_size = 32
    return config
