"""The Conv127 transformer of PulseImpute's draft, on twelve leads."""

from ml_collections import ConfigDict

from jaxfill.configs import pulse


def get_config(masks: str = "transient") -> ConfigDict:
    config = pulse.draft(masks)
    config.model.query_key, config.model.kernel = "conv", 127
    return config
