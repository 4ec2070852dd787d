"""The Conv9 transformer with PulseImpute's settings for PTB-XL."""

from ml_collections import ConfigDict

from jaxfill.configs import pulse


def get_config(masks: str = "transient") -> ConfigDict:
    config = pulse.ptbxl("transformer", masks)
    config.model.query_key, config.model.kernel = "conv", 9
    return config
