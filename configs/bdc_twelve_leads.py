"""The BDC transformer of PulseImpute's draft: twelve leads, and the absolute error."""

from ml_collections import ConfigDict

from jaxfill.configs import pulse


def get_config(masks: str = "transient") -> ConfigDict:
    config = pulse.draft(masks)
    config.model.dilations = (1, 2, 2, 4)
    return config
