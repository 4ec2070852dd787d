"""The BDC transformer with PulseImpute's settings for five minutes of PPG."""

from ml_collections import ConfigDict

from jaxfill.configs import pulse


def get_config() -> ConfigDict:
    config = pulse.five_minutes("ppg")
    return config
