"""An M-CNNAE for a CPU."""

from ml_collections import ConfigDict

from jaxfill.configs import small


def get_config() -> ConfigDict:
    config = small.autoencoder("m_cnnae")
    return config
