"""What the configs for a CPU share."""

from ml_collections import ConfigDict

from jaxfill.configs import base, pulse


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


def on_ptbxl(model: str, masks: str, steps: int) -> ConfigDict:
    config = pulse.ptbxl(model, masks)
    config.epochs, config.steps, config.batch_size = 0.0, steps, 16
    # Short windows buy many more steps, but a long gap needs the beats around it.
    config.data.window = 250 if config.masks.name == "transient" else 0
    config.optimiser.learning_rate = 3e-3
    config.optimiser.schedule = "cosine"
    config.optimiser.warmup_steps = 100
    config.optimiser.clip = 1.0
    config.log_every, config.validation_windows = 50, 256
    config.validate_every = config.checkpoint_every = 1000
    if "dropout" in config.model:
        config.model.width, config.model.heads, config.model.feedforward = 32, 2, 128
        config.model.dropout = config.model.attention_dropout = 0.0
    return config


def naomi(longest_step: int, masks: str, steps: int) -> ConfigDict:
    config = on_ptbxl("naomi", masks, steps)
    config.model.longest_step = longest_step
    config.model.width, config.model.layers = 64, 1
    config.model.decoder_width, config.model.critic_width = 64, 32
    config.adversarial.steps, config.adversarial.warm_steps = 400, 200
    return config
