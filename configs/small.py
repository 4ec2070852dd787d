"""What the configs for a CPU share."""

from ml_collections import ConfigDict

from jaxfill.configs import base


def autoencoder(model: str) -> ConfigDict:
    config = base.defaults(model)
    config.steps = 8000
    config.batch_size = 20
    config.model.width = 128
    # The paper's 64 leave eight numbers a sample, too few for the detail of scalp EEG.
    config.model.code_size = 128
    config.masks.most = 0.6
    config.masks.partial = 0.1
    config.data.window = 64
    config.data.flip = True
    config.optimiser.learning_rate = 2e-3
    config.optimiser.schedule = "cosine"
    config.optimiser.warmup_steps = 100
    config.optimiser.clip = 1.0
    config.log_every = 50
    return config
