"""The BDC transformer with PulseImpute's settings for five minutes of ECG.

The paper starts from the model of `bdc:extended`: give its export as `init_from`.
"""

from ml_collections import ConfigDict

from jaxfill.configs import pulse


def get_config() -> ConfigDict:
    config = pulse.five_minutes("ecg")
    return config
