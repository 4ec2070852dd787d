"""The paper's BDC transformer for every lead and gaps of any length, as `method="bdc"` ships it."""

from ml_collections import ConfigDict

from jaxfill.configs import pulse


def get_config() -> ConfigDict:
    config = pulse.ptbxl("transformer", "mixed")
    config.epochs, config.steps = 0.0, 20_000
    config.precision, config.model.attention_dropout = "bfloat16", 0.0
    config.data.channels, config.data.separate_channels = "", True
    # Without these two, the model learns a small set's beats by heart.
    config.data.flip, config.loss.stretch = True, 0.15
    # A repair shows the model nothing of a gap.
    config.loss.kept = config.loss.perturbed = 0.0
    config.optimiser.schedule, config.optimiser.warmup_steps = "cosine", 500
    config.optimiser.clip, config.optimiser.weight_decay = 1.0, 0.05
    config.log_every, config.validation_windows = 250, 2048
    config.validate_every = config.checkpoint_every = 2500
    return config
