"""DeepMVI with PulseImpute's settings for PTB-XL."""

from ml_collections import ConfigDict

from jaxfill.configs import pulse


def get_config(masks: str = "transient") -> ConfigDict:
    config = pulse.ptbxl("deepmvi", masks)
    return config
